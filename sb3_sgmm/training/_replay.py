"""A replay buffer as the trainer sees it: batches for updates, and surveys for upkeep."""

import functools
import math

from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.training._buffers import n_transitions
from sb3_sgmm.training._sampling import Sampler
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import TrainingState


class Replay:
    """
    :param normalizer: What turns the buffer's raw numbers into those that the policy sees
    :param first_action: The start of a ``Discrete`` action space
    :param includes_newest: Whether every batch has the newest transition
    """

    def __init__(
        self,
        buffer: ReplayBuffer,
        normalizer: VecNormalize | None,
        settings: Settings,
        first_action: int,
        includes_newest: bool = True,
    ) -> None:
        self.buffer = buffer
        self.normalizer = normalizer
        self._new_sampler = functools.partial(
            Sampler,
            buffer,
            first_action=first_action,
            use_masking=settings.use_masking,
            follows_trail=settings.n_steps is None,
            most_at_once=settings.batch_size,
        )
        self.surveyor = self._new_sampler(RECIPE.survey_size)
        self._includes_newest = includes_newest
        self._sampler: Sampler | None = None

    def sampler(self, batch_size: int) -> Sampler:
        if self._sampler is None or self._sampler.batch_size != batch_size:
            self._sampler = self._new_sampler(batch_size, includes_newest=self._includes_newest)
        return self._sampler

    def restrict(self, sampler: Sampler, state: TrainingState) -> None:
        sampler.window = self.window(state)
        sampler.reward_limits = state.task.reward_limits or (-math.inf, math.inf)

    def window(self, state: TrainingState) -> int | None:
        """How many of the newest transitions to draw from. What users put in counts until the model's own fill the window."""
        window = state.replay_window
        return window if window is not None and state.n_collected >= window else None

    def share_remembered(self, state: TrainingState) -> float:
        """How much there is to draw from of what there would be, had no load emptied the buffer. Little is a poor guide."""
        capacity = self.window(state) or self.buffer.buffer_size * self.buffer.n_envs
        return 1.0 if self.buffer.full else min(n_transitions(self.buffer) / max(min(state.n_collected, capacity), 1), 1.0)
