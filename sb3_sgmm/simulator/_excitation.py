"""
What moved the logged actions. A fit shows what an action does only if something that has no other effect moved it:
a set point, noise, or an operator's step. Under feedback alone it finds the controller's inverse as readily as the plant.
And if the controller answered a disturbance that the log lacks, the action takes the blame for that disturbance.
"""

import numpy as np

from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._regression import least_squares, with_constant

#: The rows from which the controller's next action is predicted.
DEPTH = 4
#: An action follows a set point if that explains this share of what the other signals leave.
MIN_SET_POINT_SHARE = 0.05
#: A smooth action ignores the measurements unless they explain this share of what its own last rows leave.
MIN_FEEDBACK_SHARE = 0.3
OWN_DEPTH = 24
#: It is smooth if those rows leave less than this share of its moves. Each corner of a ramp is a surprise.
MAX_SURPRISE_SHARE = 0.3
#: It has moves of its own if this share of its moves cannot be predicted.
MIN_OWN_SHARE = 0.1
#: Those are noise if the next step undoes this share of them. The answer to a disturbance lasts.
MIN_UNDONE_SHARE = 0.5
#: They are an operator's steps or a switch's if it stands still on this share of the rows.
MIN_STILL_SHARE = 0.5
#: A set point moves the plant only through the action. If it lowers the error by this share, it hides a missing column.
MAX_SET_POINT_GAIN = 0.1


def check_excitation(plant: FittedPlant) -> tuple[list[str], list[str]]:
    """Faults, for which the simulator is too poor to use, and doubts, for which it cannot vouch for a policy."""
    faults = []
    doubts = []
    for actuator, name in enumerate(plant.action_names):
        moves = _Moves(plant, actuator)
        if moves.follow_a_set_point() or moves.are_a_test_signal():
            continue
        if not moves.are_its_own():
            faults.append(f"'{name}' only ever follows the measurements. Log steps of it, or of a set point")
        elif not (moves.are_steps() or moves.are_noise()):
            doubts.append(
                f"the log does not show what moved '{name}'. If it was a disturbance, the simulator is wrong. "
                "Observe all that the controller saw, or log steps of a set point"
            )
    columns = plant.columns
    has_leak = plant.is_rewarded[columns.measured] & (plant.narx.set_point_gains > MAX_SET_POINT_GAIN)
    # The rewards may also depend on a column that does move the plant, such as a feed. No state follows that.
    if has_leak.any() and columns.tracking[plant.is_set_point].any():
        faults.append("the controller seems to answer a disturbance that is not observed. Add that column")
    return faults, doubts


class _Moves:
    """One actuator's changes from step to step, and how much of them other signals leave unexplained."""

    def __init__(self, plant: FittedPlant, actuator: int) -> None:
        self._data = plant.data
        self._signals = plant.narx.logged
        n_states = plant.narx.n_states
        n_inputs = plant.narx.n_inputs
        self._is_set_point = np.concatenate([np.zeros(n_states, bool), plant.is_set_point, np.zeros(n_inputs, bool)])
        self._is_input = np.arange(len(self._is_set_point)) >= len(self._is_set_point) - n_inputs
        self._actions = self._signals[:, self._is_input][:, self._data.inputs.actuators == actuator]
        self._moves = self._actions - self._actions[self._data.past(np.arange(len(self._data)), 2)[:, 1]]

    def _residuals(self, depth: int, uses_set_points: bool) -> tuple[np.ndarray, np.ndarray]:
        """The steps that have so long a past, and what a linear controller with that memory misses of their actions."""
        data = self._data
        is_used = ~self._is_set_point | uses_set_points
        steps = np.flatnonzero(data.ages >= min(depth - 1, np.median(data.ages)))
        past = self._signals[data.past(steps, depth)]
        features = with_constant(past[:, 0, is_used & ~self._is_input], past[:, 1:, is_used].reshape(len(steps), -1))
        return steps, self._actions[steps] - features @ least_squares(features, self._actions[steps])

    def _unexplained(self, depth: int, uses_set_points: bool) -> float:
        return float(np.square(self._residuals(depth, uses_set_points)[1]).sum(axis=1).mean()) + 1e-9

    def follow_a_set_point(self) -> bool:
        shares = [1 - self._unexplained(depth, True) / self._unexplained(depth, False) for depth in (1, DEPTH)]
        return max(shares) > MIN_SET_POINT_SHARE

    def _mean_square(self) -> float:
        return float(np.square(self._moves[self._data.ages > 0]).sum(axis=1).mean())

    def are_its_own(self) -> bool:
        return self._unexplained(DEPTH, False) > MIN_OWN_SHARE * self._mean_square()

    def are_a_test_signal(self) -> bool:
        """Ramps or sines can be predicted as well as a controller can, but from their own past, without the measurements."""
        depth = int(min(OWN_DEPTH, np.median(self._data.ages), len(self._data) / 10))
        steps = np.flatnonzero(self._data.ages >= depth)
        past = self._signals[self._data.past(steps, depth + 1)]
        own, measured = past[:, 1:, self._is_input], past[:, :DEPTH, ~self._is_input]

        def unexplained(*blocks: np.ndarray) -> float:
            features = with_constant(*(block.reshape(len(steps), -1) for block in blocks))
            errors = self._actions[steps] - features @ least_squares(features, self._actions[steps])
            return float(np.square(errors).sum(axis=1).mean()) + 1e-6 * self._mean_square()

        # Without any noise, the action of a feedback loop follows from its own past too.
        if unexplained(measured[:, 0]) < 1e-3 * self._mean_square():
            return False
        is_smooth = unexplained(own) < MAX_SURPRISE_SHARE * self._mean_square()
        return is_smooth and unexplained(own, measured) > (1 - MIN_FEEDBACK_SHARE) * unexplained(own)

    def are_steps(self) -> bool:
        is_at_limit = (self._actions == self._actions.min(axis=0)) | (self._actions == self._actions.max(axis=0))
        is_free = ~is_at_limit.all(axis=1)
        is_still = ~self._moves.any(axis=1)
        return bool(is_still[is_free].sum() >= MIN_STILL_SHARE * is_free.sum())

    def are_noise(self) -> bool:
        steps, surprises = self._residuals(DEPTH, True)
        next_moves = np.roll(self._moves, -1, axis=0)[steps]
        return bool(-(surprises * next_moves).sum() > MIN_UNDONE_SHARE * np.square(surprises).sum())
