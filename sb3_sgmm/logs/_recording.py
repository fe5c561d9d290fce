"""Steps from an environment under a controller, and from a Minari data set."""

from typing import Any

import gymnasium as gym
import numpy as np

from sb3_sgmm.evaluation._controllers import ActionError, Controller, is_model
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import steps
from sb3_sgmm.logs._entries import to_entries
from sb3_sgmm.logs._minari import read_minari
from sb3_sgmm.model._observations import layout_of

#: Observations, actions, rewards, next observations, terminal flags and episode ends.
Steps = tuple[np.ndarray, ...]


class _AskedSingly:
    """A user's own class with ``predict``, as a function: it may not know batches."""

    def __init__(self, predictor: Any) -> None:
        self._predictor = predictor

    def reset(self) -> None:
        if hasattr(self._predictor, "reset"):
            self._predictor.reset()

    def __call__(self, observation: Any) -> Any:
        return self._predictor.predict(observation, deterministic=True)[0]


def record_steps(env: gym.Env, controller: Any, n_steps: int, seed: int | None) -> Steps:
    if hasattr(controller, "predict") and not (is_model(controller) or isinstance(controller, type)):
        controller = _AskedSingly(controller)
    layout = layout_of(env.observation_space)
    observations, following = np.empty((2, n_steps, sum(part.n_entries for part in layout)))
    rewards = np.empty(n_steps)
    terminals, ends = np.zeros((2, n_steps), bool)
    if seed is not None:
        env.action_space.seed(seed)
    with opened(env) as (raw_env, normalizer):
        policy = Controller(controller, raw_env, normalizer)
        actions = np.empty((n_steps, len(policy.actuators.counts)))
        row = 0

        def act(seen: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            try:
                chosen = policy(seen, masks, is_start)
            except ActionError as error:
                raise ValueError(
                    f"At step {row} the controller chose {error.answer!r:.80}, "
                    f"which is not in the action space {env.action_space}."
                ) from error
            # Kept before the step, since an environment may write to its action.
            actions[row] = np.ravel(chosen)
            return chosen

        with policy.borrowed():
            while row < n_steps:
                for step in steps(act, raw_env, seed if row == 0 else None, n_steps - row, policy.use_masking):
                    observations[row] = to_entries(layout, step.observations)
                    following[row] = to_entries(layout, step.next_observations)
                    rewards[row] = step.rewards[0]
                    terminals[row] = step.is_terminal(0)
                    row += 1
                ends[row - 1] = True
    return observations, actions, rewards, following, terminals, ends


def minari_steps(dataset: Any) -> Steps:
    return read_minari(dataset)
