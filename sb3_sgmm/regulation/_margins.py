"""How much more gain and dead time a loop stands, found by playing it with them."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence

import numpy as np

from sb3_sgmm.model._control_law import ControlLaw
from sb3_sgmm.regulation._player import Actor, Player
from sb3_sgmm.regulation._report import DELAYS, GAINS, MAX_ERROR_GROWTH, MAX_TRAVEL_GROWTH

#: Bisecting each of the two lists takes three trials.
N_TRIALS = 6


def margins(
    player: Player, law: ControlLaw, echoes: np.ndarray, seeds: Sequence[int], nominal: np.ndarray
) -> tuple[float, int]:
    """
    The largest of ``GAINS`` and of ``DELAYS`` that the loop stands, or 1 and 0.

    :param echoes: Shape (A, N): how far each reading that repeats an output moves with it
    :param nominal: The law's episodes on these seeds, shape (seeds, variants)
    """
    usual = _strain(law, nominal)

    def fails(gain: float, delay: int) -> bool:
        def make_actor(rows: np.ndarray) -> Actor:
            return _disturbed(player.actor(law, len(rows)), law, echoes, gain, delay)

        trips, errors, travel = _strain(law, player.run(make_actor, 1, seeds)[0])
        has_grown = (errors > MAX_ERROR_GROWTH * usual[1]).any() or (travel > MAX_TRAVEL_GROWTH * gain * usual[2]).any()
        return bool((trips > usual[0]).any() or has_grown)

    n_gains = bisect_left(GAINS, True, key=lambda gain: fails(gain, 0))
    n_delays = bisect_left(DELAYS, True, key=lambda delay: fails(1.0, delay))
    return (1.0, *GAINS)[n_gains], (0, *DELAYS)[n_delays]


def _strain(law: ControlLaw, episodes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each variant: its trips, each loop's mean error, and the mean move of its actuators as shares of their ranges."""
    ranges = np.where(law.high > law.low, law.high - law.low, 1.0)
    trips, errors, travel = [], [], []
    for played in episodes.T:
        trips.append(sum(each.has_tripped for each in played))
        errors.append(np.abs(np.concatenate([each.readings for each in played]) @ law.error_matrix).mean(axis=0))
        moves = np.concatenate([np.diff(each.actions, axis=0) for each in played])
        travel.append(np.abs(moves / ranges).sum() / max(len(moves), 1))
    return np.array(trips), np.array(errors), np.array(travel)


def _disturbed(act: Actor, law: ControlLaw, echoes: np.ndarray, gain: float, delay: int) -> Actor:
    """The plant gets the output late, and further from the first one. Readings that repeat it do not show that."""
    waiting: deque[np.ndarray] = deque()
    first, unseen = None, 0.0

    def act_disturbed(readings: np.ndarray) -> np.ndarray:
        nonlocal first, unseen
        output = act(readings + unseen)
        if first is None:
            first = (
                output if law.has_base else np.clip(law.start + (readings - law.center) @ law.start_gains.T, law.low, law.high)
            )
            waiting.extend([first] * delay)
        waiting.append(output)
        applied = np.clip(first + gain * (waiting.popleft() - first), law.low, law.high)
        unseen = (output - applied) @ echoes
        return applied

    return act_disturbed
