"""What is kept of one controller's episodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_sgmm.evaluation._episodes import Episodes
from sb3_sgmm.evaluation._signals import Trend
from sb3_sgmm.model._observations import Part, keyed

#: A wider observation is a grid or a picture, which nobody reads as a table.
MAX_MEASUREMENTS = 64


@dataclass(frozen=True)
class Outcome:
    """:param n_cut: How many episodes were stopped before their end"""

    returns: np.ndarray
    trends: Sequence[Trend]
    n_cut: int

    @classmethod
    def of(cls, groups: Iterable[Episodes], layout: Sequence[Part]) -> "Outcome":
        """Takes in one group of episodes at a time, so that wide observations need not all be held."""
        returns: list[float] = []
        trends = []
        n_cut = 0
        for episodes in groups:
            returns += episodes.returns.tolist()
            n_cut += episodes.n_cut
            assert episodes.actions is not None
            ends = np.cumsum(episodes.lengths)[:-1]
            seen = np.split(_measurements(layout, episodes.observations), ends)
            done = np.split(episodes.actions.reshape(len(episodes.actions), -1).astype(np.float64), ends)
            last = _measurements(layout, episodes.last_observations)
            trends += [Trend(np.vstack([seen[index], last[index]]), done[index]) for index in range(len(last))]
        return cls(np.array(returns), trends, n_cut)

    def lengths(self) -> np.ndarray:
        return np.array([len(trend.actions) for trend in self.trends])

    def starts(self) -> np.ndarray:
        return np.array([trend.measurements[0] for trend in self.trends])

    def measurements(self) -> np.ndarray:
        """A row for each state of every episode, with the one that it ended in."""
        return np.vstack([trend.measurements for trend in self.trends])

    def moves(self) -> np.ndarray:
        """The size of each actuator's change from each step to the next, within episodes."""
        return np.vstack([np.abs(np.diff(trend.actions, axis=0)) for trend in self.trends])


def _measurements(layout: Sequence[Part], observations: Any) -> np.ndarray:
    parts = [part.entries(observations if part.key is None else keyed(observations)[part.key]) for part in layout]
    return np.hstack(parts)[:, :MAX_MEASUREMENTS]
