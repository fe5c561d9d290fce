"""The best parameters of a call of ``learn``, to go back to if it ends far below them."""

import copy
import math
from typing import Any, NamedTuple

from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training._progress import Returns
from sb3_sgmm.training._state import TrainingState

#: A call has at most so many checkpoints, each after at least so many episodes and steps.
_N_CHECKPOINTS = 25
_FEWEST_EPISODES = 3
_FEWEST_STEPS = 200


class Checkpoint(NamedTuple):
    stretch_start: int
    step: int
    parameters: dict[str, Any]
    #: ``VecNormalize``'s statistics of the observations, by which the parameters are read.
    statistics: Any
    n_components: int
    epsilon: float
    #: The returns of the stretch of training episodes before it, and in the end also of the stretch after it.
    returns: list[float]


class Fall(NamedTuple):
    step: int
    best_return: float
    last_return: float


class Keeper:
    """
    Judges checkpoints by the training episodes around them, which costs no step of the environment.

    Q-learning lowers the TD error, and not the return. A model that has mastered a task sees few of the states that it
    avoids, so it can forget why it does. And the best fit of a few Gaussians need not be their best policy.
    """

    def __init__(self, policy: SGMMQPolicy, state: TrainingState) -> None:
        self._policy = policy
        self._state = state
        self._stretch_start = state.step
        self._newest: Checkpoint | None = None
        self.best: Checkpoint | None = None

    def look(self, is_within_limit: bool, normalizer: VecNormalize | None) -> None:
        """End the stretch if it is long enough, and take a checkpoint there."""
        state = self._state
        if state.step - self._stretch_start < max((state.plan.end - state.plan.start) / _N_CHECKPOINTS, _FEWEST_STEPS):
            return
        returns = state.episodes.returns_after(self._stretch_start)
        if len(returns) < _FEWEST_EPISODES:
            return
        start, self._stretch_start = self._stretch_start, state.step
        if self._newest is not None:
            self._newest.returns.extend(returns)
            if self.best is None or Returns.of(self._newest.returns).mean >= Returns.of(self.best.returns).mean:
                self.best = self._newest
        self._newest = None
        if is_within_limit:
            parameters, statistics = copy.deepcopy((self._policy.state_dict(), getattr(normalizer, "obs_rms", None)))
            n_components = self._policy.q_net.mixture.n_components
            self._newest = Checkpoint(start, state.step, parameters, statistics, n_components, state.exploration.rate, returns)

    def fall(self, max_components: int | None) -> Fall | None:
        """How the call has ended far below its best checkpoint, if it has."""
        state = self._state
        if self.best is None or self.best.n_components > (max_components or math.inf):
            return None
        # A callback that stops the call has chosen its model, and more exploration explains a lower return.
        if state.step < state.plan.end or state.exploration.rate > self.best.epsilon:
            return None
        best = Returns.of(self.best.returns)
        last = Returns.of(state.episodes.last_returns(state.plan.start, state.plan.end))
        # The spread is that of all episodes since, as if nothing had changed. A stretch of easy starts has too small a one.
        since = Returns.of(state.episodes.returns_after(self.best.stretch_start))
        error = math.sqrt(since.variance * (1 / best.n + 1 / last.n))
        random = state.episodes.random_play()
        scale = abs(best.mean) if random is None else min(abs(best.mean), abs(best.mean - random.mean))
        doubt = RECIPE.fall_doubt[max_components is not None]
        if best.mean - last.mean > max(doubt * error, RECIPE.tolerated_fall * scale):
            return Fall(self.best.step, best.mean, last.mean)
        return None

    def go_back(self, normalizer: VecNormalize | None) -> None:
        assert self.best is not None
        with uninterrupted():
            self._policy.load_state_dict(self.best.parameters)
            self._policy.optimizer.reset_state()
            if normalizer is not None and self.best.statistics is not None:
                normalizer.obs_rms = self.best.statistics
        self._state.episodes.forget_after(self.best.step)
