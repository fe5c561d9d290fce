"""Whether a plant's state still runs away at the end of training."""

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer

#: The newest episodes that are looked at, and the most steps.
N_EPISODES = 10
N_STEPS = 5_000
#: A state has run away if it ends so many times further from the usual start than the starts lie, and is still leaving.
FACTOR = 30.0


def runaway_factor(buffer: ReplayBuffer) -> float:
    """How far the state typically went, if it ran away in a third of the last episodes of one of SB3's buffers. Else 0."""
    rows = (buffer.pos - np.arange(min(buffer.size() - 1, N_STEPS), 0, -1)) % buffer.buffer_size
    parts = buffer.observations.values() if isinstance(buffer.observations, dict) else [buffer.observations]
    if not len(rows):
        return 0.0
    states = np.hstack([part[rows, 0].reshape(len(rows), -1) for part in parts]).astype(np.float64)
    rewards = buffer.rewards[rows, 0]
    ends = np.flatnonzero(buffer.dones[rows, 0])[-N_EPISODES - 1 :]
    # A run without episodes is taken as one.
    episodes = list(zip(ends[:-1] + 1, ends[1:], strict=True)) if len(ends) > 1 else [(0, len(rows) - 1)]
    early = np.vstack([states[first : first + max((last - first) // 20, 1)] for first, last in episodes])
    center = np.median(early, axis=0)
    spreads = np.abs(early - center).max(axis=0)
    factors = []
    for first, last in episodes:
        middle = (first + last) // 2
        halfway, reached = np.abs(states[[middle, last]] - center) / np.where(spreads > 0, spreads, np.inf)
        factor = np.max(reached, where=reached > 3 * halfway, initial=0.0)
        # A clock or a distance travelled grows too, but more slowly, and costs nothing.
        if (
            factor > FACTOR
            and rewards[last] < rewards[middle] < rewards[first]
            and not buffer.dones[rows[last], 0] > buffer.timeouts[rows[last], 0]
        ):
            factors.append(factor)
    return float(np.median(factors)) if 3 * len(factors) >= len(episodes) else 0.0
