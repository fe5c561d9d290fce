"""Any model or function as a teacher: what it would do, and how much it minds the other actions."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import torch as th
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_sgmm.distillation.episodes import Episodes, count, select
from sb3_sgmm.model.actions import Actuators, BoxActuators
from sb3_sgmm.model.limits import check_spaces
from sb3_sgmm.model.observations import Part, keyed, layout_of
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.portable.names import env_id_of
from sb3_sgmm.portable.plain import PlainMixture
from sb3_sgmm.training.masks import METHOD


class Predictor(Protocol):
    """An SB3 model or policy, a ``PlainMixture``, or whatever else ``evaluate_policy`` takes."""

    def predict(self, observation: Any, *args: Any, **kwargs: Any) -> tuple[np.ndarray, Any]: ...


TeacherLike = Predictor | Callable[..., Any]


class Teacher:
    """
    A ``Policy`` on raw observations.

    :param source: What the user gave
    :param env: The environment, without its VecNormalize
    :param normalizer: That VecNormalize. By default a model's own is used.
    """

    def __init__(self, source: TeacherLike, env: VecEnv, normalizer: VecNormalize | None) -> None:
        if isinstance(source, type) or not (hasattr(source, "predict") or callable(source)):
            raise ValueError(
                "The teacher must be a trained model, a PlainMixture or a function from an observation to an action, "
                f"not {source!r:.80}. Load a saved model first, as in PPO.load(path)."
            )
        check_spaces(env.observation_space, env.action_space, 1, flattens=True)
        self.actuators, self._layout = Actuators.from_space(env.action_space), layout_of(env.observation_space)
        self._source, self._env_id = source, env_id_of(env)
        self._policy: Any = getattr(source, "policy", source)
        self._is_model = isinstance(self._policy, BasePolicy | PlainMixture)
        self._normalizer = _normalizer_of(source, env, normalizer)
        self._state: Any = None
        #: Whether it acts on the observation alone, and so can be asked later, and about states that never occurred.
        self.is_memoryless = False
        self._takes_masks = "action_masks" in _parameters(getattr(source, "predict", source))
        if self._is_model:
            self._check_fits(env)
            # MaskablePPO always needs masks. SGMMQ takes them too, and says whether it needs them.
            self.use_masking = getattr(source, "use_masking", self._takes_masks and not isinstance(source, SGMMQPolicy))
        else:
            self.use_masking = not self.actuators.is_continuous and (self._takes_masks or env.has_attr(METHOD))

    def _own_spaces(self) -> tuple[tuple[Part, ...], Actuators]:
        policy = self._policy
        if isinstance(policy, PlainMixture):
            return policy.layout, policy.actuators
        return layout_of(policy.observation_space), Actuators.from_space(policy.action_space)

    def _check_fits(self, env: VecEnv) -> None:
        layout, actuators = self._own_spaces()
        if _sizes(layout) != _sizes(self._layout) or actuators != self.actuators:
            shapes = {part.name: part.shape for part in layout}
            raise ValueError(
                f"The teacher takes observations of shape {shapes} and acts in "
                f"{getattr(self._policy, 'action_space', actuators)}, but the environment has {env.observation_space} and "
                f"{env.action_space}. Use the environment that it was trained on, with the same arguments and wrappers."
            )

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """``predict`` leaves a policy in evaluation mode. Put it back as it was."""
        modules = list(self._policy.modules()) if isinstance(self._policy, th.nn.Module) else []
        modes = [module.training for module in modules]
        try:
            yield
        finally:
            for module, mode in zip(modules, modes, strict=True):
                module.training = mode

    def _as_trained(self, observations: Any) -> Any:
        if self._is_model:
            observations = keyed(observations)
        return observations if self._normalizer is None else self._normalizer.normalize_obs(observations)

    def __call__(self, observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        observations, masks = self._as_trained(observations), masks if self._takes_masks else None
        if not hasattr(self._source, "predict"):
            return np.array([self._ask(observations, masks, row) for row in range(count(observations))])
        options: dict[str, Any] = {} if masks is None else {"action_masks": masks}
        if self._state is not None and not is_start:
            options |= {"state": self._state, "episode_start": np.zeros(count(observations), bool)}
        actions, self._state = self._source.predict(observations, deterministic=True, **options)
        return actions

    def _ask(self, observations: Any, masks: np.ndarray | None, row: int) -> np.ndarray:
        """One action of a function, as the environment takes it."""
        actuators, options = self.actuators, {} if masks is None else {"action_masks": masks[row].copy()}
        # Indexing by a list copies, in case the function writes to its argument.
        answer = self._source(select(select(observations, [row]), 0), **options)  # type: ignore[operator]
        try:
            action = np.asarray(answer, np.float64).reshape(actuators.action_shape)
            if isinstance(actuators, BoxActuators):
                action = np.clip(action, *actuators.limits.reshape(2, *action.shape))
                action = action.round() if actuators.is_whole else action
                if np.isnan(action).any():
                    raise ValueError("It is not a number.")
            else:
                actuators.column_weights(action.ravel())
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The teacher must return one action of the environment, of shape {actuators.action_shape}, "
                f"but returned {answer!r:.80}. {error}"
            ) from error
        return action.astype(actuators.dtype)

    def test_memory(self, shown: Episodes, nearby: Any, rng: np.random.Generator) -> None:
        """Find out ``is_memoryless``. A function is asked about its own states again, out of order, and about some nearby."""
        if self._is_model or self._state is not None:
            self.is_memoryless = self._state is None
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
        axes, actions = (getattr(self._source, name, None) for name in ("axis_names", "action_names"))
        if self._is_model and [part.shape for part in self._own_spaces()[0]] != [part.shape for part in self._layout]:
            axes = None  # They are those of a transposed grid.
        return student.with_names(axes, actions).with_names(env_id=self._env_id)


def _normalizer_of(source: TeacherLike, env: VecEnv, taken_off: VecNormalize | None) -> VecNormalize | None:
    """What must be applied to the observations of ``env`` before ``source`` sees them."""
    if isinstance(source, PlainMixture) and (source.preferences or np.isfinite(source.clip).any()):
        return None  # It has the statistics folded in.
    if taken_off is not None or unwrap_vec_normalize(env) is not None:
        return taken_off
    return source.get_vec_normalize_env() if hasattr(source, "get_vec_normalize_env") else None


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


def _parameters(function: Any) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # Some built-in functions have no signature.
        return []


def _sizes(layout: tuple[Part, ...]) -> dict[str | None, tuple]:
    """In any order of a grid's sides, since models transpose grids for themselves."""
    return {part.key: (sorted(part.shape), part.categories) for part in layout}
