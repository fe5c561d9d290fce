"""Lone rewards that are so far from all others that they must be faults."""

import dataclasses

import numpy as np

from sb3_sgmm.logs._log import Log

#: A reward is wild if it is so many times as far from the median as any reward that recurs.
_WILD_RATIO = 20.0
#: Rewards recur if there are more of them than two, and than this share of the log.
_RARE_SHARE = 1e-4
WARNING = (
    "outlying rewards, far beyond all others, were taken for faults and replaced by the median: {} in all. "
    "If they are real, log more such events, or make them terminal."
)


def without_wild_rewards(log: Log) -> tuple[Log, int]:
    """The log with the median in their place, and how many there were. A terminal step may earn anything."""
    if log.rewards is None:
        return log, 0
    median = np.median(log.rewards)
    distances = np.abs(log.rewards - median)
    n_rare = max(int(_RARE_SHARE * len(log)), 2)
    usual = np.sort(distances)[-min(n_rare + 1, len(log))]
    # Where nearly all rewards are equal, the few others are all that there is to learn from.
    is_wild = (distances > _WILD_RATIO * usual) & (usual > 0) & ~log.terminated
    if not is_wild.any():
        return log, 0
    return dataclasses.replace(log, rewards=np.where(is_wild, median, log.rewards)), int(is_wild.sum())
