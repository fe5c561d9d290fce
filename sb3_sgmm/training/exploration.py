"""Epsilon-greedy acting, with an epsilon that goes on from one call of ``learn`` to the next."""

from typing import Any

import numpy as np
from stable_baselines3.common.type_aliases import Schedule

from sb3_sgmm.training.assembly import AssembledAlgorithm

#: Changing one of these starts exploration again.
_RESTARTING = ("exploration_initial_eps", "exploration_fraction")


class ExploringAlgorithm(AssembledAlgorithm):
    exploration_initial_eps: float
    exploration_final_eps: float
    exploration_fraction: float | None
    #: Assign a function of the progress remaining to set epsilon by it, as in DQN.
    exploration_schedule: Schedule | None = None
    _exploration_progress = 0.0
    _exploration_start = 0
    _explored_with: list[float | None] | None = None
    #: The actions that ``_explore`` was last given.
    _greedy_choice: Any = None

    def _after_load(self, saved: dict[str, Any], given: dict[str, Any]) -> None:
        super()._after_load(saved, given)
        if self._explored_with is None:
            self._explored_with = [saved.get(name, getattr(self, name)) for name in _RESTARTING]

    def _start_exploring(self) -> None:
        settings = [getattr(self, name) for name in _RESTARTING]
        if self._explored_with not in (None, settings):
            self._exploration_progress, self._exploration_start = 0.0, self.num_timesteps
        self._explored_with, self._exploration_start = settings, min(self._exploration_start, self.num_timesteps)
        self._update_exploration_rate()

    def _explore_less(self) -> None:
        if self._exploration_progress < 1:
            fraction = self.exploration_fraction
            if fraction is None:
                duration = self._upkeep.plan.exploration_steps(self.policy.n_pairs)
            else:
                duration = fraction and fraction * (self._total_timesteps - self._exploration_start)
            self._exploration_progress = min(self._exploration_progress + self.n_envs / max(duration, 1), 1.0)
        self._update_exploration_rate()

    def _update_exploration_rate(self) -> None:
        if self.exploration_schedule is None:
            span = self.exploration_initial_eps - self.exploration_final_eps
            self.exploration_rate = self.exploration_final_eps + span * (1 - self._exploration_progress)
        else:
            self.exploration_rate = self.exploration_schedule(max(1 - self.num_timesteps / max(self._total_timesteps, 1), 0.0))
        self._logger.record("rollout/exploration_rate", self.exploration_rate)

    def _explore(self, actions: np.ndarray, masks: Any) -> None:
        """Toss a coin for each action, and replace it with a random one that its mask allows."""
        self._greedy_choice = actions.tolist()
        if not self.exploration_rate > 0:
            return
        actuators = self.policy.actuators
        n_actions = actions.size // len(actuators.counts)
        for index in range(n_actions):
            if np.random.random() < self.exploration_rate:
                allowed = None if masks is None else actuators.as_masks(masks, (n_actions, actuators.n_columns))
                actions.reshape(n_actions, -1)[index] = self._random_action(allowed, index)

    def _random_action(self, masks: np.ndarray | None, index: int) -> Any:
        return self.action_space.sample() if masks is None else self.policy.actuators.random(masks[index])
