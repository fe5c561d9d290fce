"""Where episodes end: at limits on single columns, such as a trip level."""

import numpy as np

from sb3_sgmm.simulator._tape import Tape

#: A terminal step with no next row is put down to a limit that it was predicted to come within so many errors of.
TOLERANCE = 3.0
#: But not if so many times as many steps came as near, and went on.
MOST_NEAR_MISSES = 10


class Endings:
    """
    A limit is the furthest that a column went while its episode went on, if terminal steps went further.

    :param predicted: (N, C) each step's next row, as the dynamics predict it
    """

    def __init__(self, tape: Tape, predicted: np.ndarray) -> None:
        # With each column's negative beside it, every limit is an upper one.
        goes_on = _mirrored(tape.following[~tape.terminated])
        furthest = np.maximum(goes_on.max(axis=0), _mirrored(tape.rows).max(axis=0))
        errors = (predicted - tape.following)[tape.has_following].std(axis=0)
        near = furthest - TOLERANCE * np.tile(errors, 2)

        terminal = np.flatnonzero(tape.terminated)
        is_known = tape.has_following[terminal, None]
        ends = np.where(is_known, tape.following[terminal], predicted[terminal])
        explains = _mirrored(ends) > np.where(is_known, furthest, near)
        if not is_known.all():
            explains &= (goes_on > near).sum(axis=0) <= MOST_NEAR_MISSES * explains.sum(axis=0)

        n_columns = len(tape.names)
        self.limits = np.full(2 * n_columns, np.inf)
        is_open = np.ones(len(terminal), bool)
        while explains[is_open].any():
            side = explains[is_open].sum(axis=0).argmax()
            self.limits[side] = furthest[side]
            column = side % n_columns
            sign = 1 if side < n_columns else -1
            # Replaying the logged actions must end the episode where the log did.
            steps = is_open & explains[:, side] & ~is_known[:, 0]
            ends[steps, column] = sign * np.maximum(sign * ends[steps, column], furthest[side] + 1e-3 * errors[column])
            is_open &= ~explains[:, side]
        #: The terminal steps that no limit explains.
        self.n_unexplained = int(is_open.sum())
        #: The tape's next rows, with those of terminal steps filled in.
        self.following = tape.following.copy()
        self.following[terminal] = ends

    def crossed(self, rows: np.ndarray) -> np.ndarray:
        """(n, 2C) which limits each row is beyond: the upper ones, then the lower."""
        return _mirrored(rows) > self.limits


def _mirrored(rows: np.ndarray) -> np.ndarray:
    return np.hstack([rows, -rows])
