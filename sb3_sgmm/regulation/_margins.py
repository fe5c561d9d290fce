"""How much more gain and dead time a loop stands, found by playing it with them."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_sgmm.model._control_law import ControlLaw
from sb3_sgmm.regulation._player import Actor, Player
from sb3_sgmm.regulation._report import DELAYS, GAINS

#: Bisecting each of the two lists takes three trials.
N_TRIALS = 6
#: A loop has failed once its error or its travel exceeds this many times the usual, plus half the whole episode's mean.
MAX_GROWTH = 2


def margins(
    player: Player, law: ControlLaw, echoes: np.ndarray, seeds: Sequence[int], nominal: np.ndarray
) -> tuple[float, int]:
    """
    The largest of ``GAINS`` and of ``DELAYS`` that the loop stands, or 1 and 0.

    :param echoes: Shape (A, N): how far each reading that repeats an output moves with it
    :param nominal: The law's episodes on these seeds, shape (seeds, variants)
    """
    whole, late = _strain(law, nominal, 0.0), _strain(law, nominal, 0.5)

    def fails(gain: float, delay: int) -> bool:
        """Only the second half of each episode counts, so that a slower start is not taken for a loop that oscillates."""

        def make_actor(rows: np.ndarray) -> Actor:
            return _disturbed(player.actor(law, len(rows)), law, echoes, gain, delay)

        strain = _strain(law, player.run(make_actor, 1, seeds)[0], 0.5)
        errors_grew = strain.errors > MAX_GROWTH * late.errors + whole.errors / 2
        travel_grew = strain.travel > gain * (MAX_GROWTH * late.travel + whole.travel / 2)
        return bool((strain.trips > whole.trips).any() or errors_grew.any() or travel_grew.any())

    n_gains = bisect_left(GAINS, True, key=lambda gain: fails(gain, 0))
    n_delays = bisect_left(DELAYS, True, key=lambda delay: fails(1.0, delay))
    return (1.0, *GAINS)[n_gains], (0, *DELAYS)[n_delays]


class _Strain(NamedTuple):
    """For each variant: its trips, each loop's mean absolute error, and the mean move as a share of the actuators' ranges."""

    trips: np.ndarray
    errors: np.ndarray
    travel: np.ndarray


def _strain(law: ControlLaw, episodes: np.ndarray, skipped_share: float) -> _Strain:
    def kept(arrays: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([rows[int(skipped_share * len(rows)) :] for rows in arrays])

    ranges = np.where(law.high > law.low, law.high - law.low, 1.0)
    trips, errors, travel = [], [], []
    for played in episodes.T:
        trips.append(sum(each.has_tripped for each in played))
        errors.append(np.abs(kept([each.readings for each in played]) @ law.error_matrix).mean(axis=0))
        moves = kept([np.diff(each.actions, axis=0) for each in played])
        travel.append(np.abs(moves / ranges).sum() / max(len(moves), 1))
    return _Strain(np.array(trips), np.array(errors), np.array(travel))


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
