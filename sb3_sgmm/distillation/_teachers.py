"""Any model or function as a teacher: what it would do, and how much it minds the other actions."""

from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, Predictor, select
from sb3_sgmm.evaluation._episodes import Episodes
from sb3_sgmm.model._capacity import check_spaces
from sb3_sgmm.model._names import env_id_of
from sb3_sgmm.model._observations import layout_of
from sb3_sgmm.training._masks import METHOD

__all__ = ["Predictor", "Teacher", "TeacherLike"]

TeacherLike = ControllerLike


class Teacher(Controller):
    """A controller that also labels states for a student."""

    role = "teacher"

    def __init__(self, source: TeacherLike, env: VecEnv, normalizer: VecNormalize | None) -> None:
        check_spaces(env.observation_space, env.action_space, 1, flattens=True)
        super().__init__(source, env, normalizer)
        self._layout = layout_of(env.observation_space)
        self._env_id = env_id_of(env)
        #: Whether it acts on the observation alone, and so can be asked later, and about states that never occurred.
        self.is_memoryless = False
        if not self._is_model and not self.actuators.is_continuous and env.has_attr(METHOD):
            # A function may keep to the masks without reading them. Its student needs them.
            self.use_masking = True

    def test_memory(self, shown: Episodes, nearby: Any, rng: np.random.Generator) -> None:
        """Find out ``is_memoryless``. A function is asked about its own states again, out of order, and about some nearby."""
        has_state = self._predict is not None and self._predict.state is not None
        if self._is_model or has_state:
            self.is_memoryless = not has_state
            return
        assert shown.advice is not None
        rows = rng.permutation(len(shown.advice))[:200]
        masks = None if shown.masks is None else shown.masks[rows]
        try:
            self(select(nearby, rows), masks, True)
            self.is_memoryless = np.array_equal(self(select(shown.observations, rows), masks, True), shown.advice[rows])
        except Exception:  # A table of the states that occur, say. It is then asked only about those, as they occur.
            self.is_memoryless = False

    def label(self, observations: Any, masks: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """A memoryless teacher's actions, and its Q-values or logits if it has those for discrete actions."""
        actions = self(observations, masks, True)
        has_scores = self._is_model and not self.actuators.is_continuous
        return actions, _scores(self._policy, self._as_trained(observations)) if has_scores else None

    def named(self, student: PlainMixture) -> PlainMixture:
        """The student with the teacher's names, or else those of a known task."""
        axes, actions = (getattr(self.source, name, None) for name in ("axis_names", "action_names"))
        if self._is_model and [part.shape for part in self.own_spaces()[0]] != [part.shape for part in self._layout]:
            axes = None  # They are those of a transposed grid.
        return student.with_names(axes, actions).with_names(env_id=self._env_id)


@th.no_grad()
def _scores(policy: Any, observations: Any) -> np.ndarray | None:
    """One column for each choice of each actuator."""
    if hasattr(policy, "q_values"):
        return policy.q_values(observations)
    tensors = policy.obs_to_tensor(observations)[0]
    if hasattr(policy, "q_net"):
        return policy.q_net(tensors).cpu().numpy()
    if hasattr(policy, "quantile_net"):
        return policy.quantile_net(tensors).mean(dim=1).cpu().numpy()
    if not hasattr(policy, "get_distribution"):
        return None
    distribution = policy.get_distribution(tensors)
    parts = getattr(distribution, "distributions", None) or distribution.distribution
    if isinstance(parts, th.distributions.Bernoulli):
        return th.stack([th.zeros_like(parts.logits), parts.logits], dim=-1).flatten(1).cpu().numpy()
    return th.cat([part.logits for part in (parts if isinstance(parts, list) else [parts])], dim=1).cpu().numpy()
