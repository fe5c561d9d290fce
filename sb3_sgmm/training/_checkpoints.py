"""The best parameters of a call of ``learn``, to roll back to if it ends far below them."""

import copy
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training._environments import NormalizerStatistics
from sb3_sgmm.training._returns import MIN_EPISODES, Collapse, find_collapse, is_clearly_better
from sb3_sgmm.training._settings import Settings
from sb3_sgmm.training._state import NEVER, TrainingState

#: A call is divided into at most this many intervals, each with at least this many episodes and steps.
_N_INTERVALS = 25
_MIN_INTERVAL_EPISODES = 3
_MIN_INTERVAL_STEPS = 200


class Checkpoint(NamedTuple):
    step: int
    #: The returns of the training episodes around it, which ended after ``returns_start``.
    returns: list[float]
    returns_start: int
    epsilon: float
    n_components: int
    imitates: bool
    #: The policy's state dict and the statistics of ``VecNormalize``. None if ``keep_best`` could not use them.
    contents: tuple[dict[str, Any], NormalizerStatistics] | None

    @property
    def mean_return(self) -> float:
        return float(np.mean(self.returns))


class BestCheckpoint:
    """
    Takes checkpoints during one call of ``learn``, and scores each by the training episodes just before and after it.

    Q-learning lowers the TD error, and not the return. A model that has mastered a task sees few of the states that it
    avoids, so it can forget why it avoids them. And the best fit of a few Gaussians need not be their best policy.

    :param earlier_returns: The last returns that these parameters earned before this call, if any are known
    """

    def __init__(
        self, policy: SGMMQPolicy, settings: Settings, state: TrainingState, env: Any, earlier_returns: list[float]
    ) -> None:
        self._policy = policy
        self._state = state
        self.env = env
        self._earlier_returns = earlier_returns
        self._first_returns: list[float] = []
        self._interval_start = state.step
        self._newest: Checkpoint | None = None
        #: The best checkpoint, and the best of those that have their contents.
        self._peak: Checkpoint | None = None
        self._best: Checkpoint | None = None
        is_worth_keeping = state.n_updates and state.plan.end - state.step >= 2 * _MIN_INTERVAL_STEPS
        self._initial = self._take(settings, [], state.step) if is_worth_keeping else None

    def _take(self, settings: Settings, returns: list[float], returns_start: int) -> Checkpoint:
        state = self._state
        n_components = self._policy.q_net.mixture.n_components
        contents = None
        if settings.keep_best and settings.allows(n_components):
            contents = copy.deepcopy(self._policy.state_dict()), NormalizerStatistics(self.env)
        return Checkpoint(state.step, returns, returns_start, state.exploration.rate, n_components, state.imitates, contents)

    def update(self, settings: Settings) -> None:
        """If the present interval is long enough, score the checkpoint at its start and take one at its end."""
        state = self._state
        n_steps = state.plan.n_steps if state.plan.end < NEVER else state.step - state.plan.start
        if state.step - self._interval_start < max(n_steps / _N_INTERVALS, _MIN_INTERVAL_STEPS):
            return
        returns = state.returns.after(self._interval_start)
        if len(returns) < _MIN_INTERVAL_EPISODES:
            return
        if self._initial is not None and not self._initial.returns:
            self._first_returns = list(returns)
            # Only the first episodes speak for it: the later ones may already belong to the collapse.
            self._initial.returns.extend(returns[:_MIN_INTERVAL_EPISODES])
        if self._newest is not None:
            self._newest.returns.extend(returns)
            self._peak = _better(self._newest, self._peak)
            if self._newest.contents is not None:
                self._best = _better(self._newest, self._best)
        self._newest = self._take(settings, returns, self._interval_start)
        self._interval_start = state.step

    def collapses(self, settings: Settings) -> list[tuple[Checkpoint, Collapse]]:
        """The checkpoints that the call has ended far below, the best first."""
        state = self._state
        last = state.returns.last(state.plan.start, state.step)
        usual_z_score = RECIPE.rollback_z_score[0]
        candidates = [
            (self._best, RECIPE.rollback_z_score[settings.max_components is not None]),
            (self._peak, usual_z_score),
            (self._scored_initial(last), usual_z_score),
        ]
        found = []
        for checkpoint, z_score in candidates:
            # More exploration explains a lower return.
            if checkpoint is not None and state.exploration.rate <= checkpoint.epsilon:
                if collapse := find_collapse(state.returns, checkpoint.returns, checkpoint.returns_start, last, z_score):
                    found.append((checkpoint, collapse))
        return sorted(found, key=lambda pair: -pair[1].peak)

    def _scored_initial(self, last: list[float]) -> Checkpoint | None:
        """
        The model that the call began with.

        If it collapsed within its first episodes, only the previous call shows what it was worth. But the task may have
        changed since, so those returns count only if this call has gained nothing that a rollback would throw away.
        """
        initial = self._initial
        if initial is None or not initial.returns or len(self._earlier_returns) < MIN_EPISODES or len(last) < MIN_EPISODES:
            return initial
        earlier, first = np.mean(self._earlier_returns), np.mean(self._first_returns)
        has_gained = np.mean(last) - first > RECIPE.rollback_min_drop * (earlier - first)
        if earlier <= initial.mean_return or has_gained or is_clearly_better(last, self._first_returns):
            return initial
        return initial._replace(returns=self._earlier_returns)

    def restore(self, checkpoint: Checkpoint) -> None:
        assert checkpoint.contents is not None
        parameters, statistics = checkpoint.contents
        with uninterrupted():
            self._policy.load_state_dict(parameters)
            self._policy.optimizer.reset_state()
            statistics.restore()


def _better(new: Checkpoint, old: Checkpoint | None) -> Checkpoint:
    return new if old is None or new.mean_return >= old.mean_return else old
