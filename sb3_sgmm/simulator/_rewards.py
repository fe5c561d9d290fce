"""
The rewards of steps that were never logged: from the user's function where it can give them, and else from a fit.

Both take a *window*: (n, depth + 1, C) rows with the next one first, and (n, depth, H) actions with the newest first.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from sb3_sgmm.logs._data import LogData
from sb3_sgmm.simulator._data import SimulatorData
from sb3_sgmm.simulator._regression import N_MEMBERS, Regression, spread, with_constant

#: The rows that a reward function is shown, up to the step's own. The second is tried if the first does not reproduce the log.
FUNCTION_DEPTHS = (2, 32)
MAX_TERMS = 30
#: The most numbers in the table of candidate terms.
MAX_CELLS = 8_000_000
#: The quantiles of a signal at which a term may bend.
KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
#: The spread of a weight before the log is seen, in standardised units: of a chosen term, and of a cost of effort.
PRIOR_SPREADS = (3.0, 0.3)


def window(data: SimulatorData, steps: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    past = data.past(steps, depth)
    return np.concatenate([data.following[steps, None], data.rows[past]], axis=1), data.actions[past]


class FunctionRewards:
    """The user's function. All windows go into one table, since a call costs far more than a row does."""

    explained = 1.0

    def __init__(self, log: LogData, data: SimulatorData, depth: int) -> None:
        assert log._reward_function is not None
        self.depth = depth
        self._function = log._reward_function
        self._names = (*data.names, *log.action_columns)
        self._worst = data.rewards.min()

    def __call__(self, rows: np.ndarray, actions: np.ndarray, members: np.ndarray) -> np.ndarray:
        # The next row's action is not known yet, so the newest stands in.
        actions = np.concatenate([actions[:, :1], actions], axis=1)
        table = np.concatenate([rows, actions], axis=2)[:, ::-1].reshape(-1, len(self._names))
        with np.errstate(all="ignore"):
            rewards = self._function(dict(zip(self._names, table.T, strict=True))).reshape(len(rows), -1)[:, -2]
        return np.where(np.isfinite(rewards), rewards, self._worst)

    def reproduces(self, data: SimulatorData) -> bool:
        """False if the function reads what a window lacks: another column, a later action, or the whole table."""
        steps = np.flatnonzero(data.has_following & (data.ages >= self.depth - 1))
        if not len(steps):
            return False
        steps = np.random.default_rng(0).choice(steps, 2000)
        for batch in (steps, *steps[:3, None]):
            try:
                rewards = self(*window(data, batch, self.depth), batch)
            except Exception:  # The function is the user's, and a missing column may raise anything.
                return False
            if np.isclose(rewards, data.rewards[batch], rtol=1e-4, atol=1e-6 * data.rewards.std()).mean() < 0.995:
                return False
        return True


Shape = Callable[[np.ndarray, np.ndarray, float], np.ndarray]
#: Functions of two values and a knot. For a term of one value, the other is zero.
SHAPES: dict[str, Shape] = {
    "difference": lambda a, b, knot: a - b,
    "square": lambda a, b, knot: (a - b) ** 2,
    "product": lambda a, b, knot: a * b,
    "above": lambda a, b, knot: np.maximum(a - b - knot, 0),
    "above, squared": lambda a, b, knot: np.maximum(a - b - knot, 0) ** 2,
    "below": lambda a, b, knot: np.maximum(b - a + knot, 0),
    "below, squared": lambda a, b, knot: np.maximum(b - a + knot, 0) ** 2,
    "outside": lambda a, b, knot: np.maximum(np.abs(a - b) - abs(knot), 0),
    "within": lambda a, b, knot: 1.0 * (np.abs(a - b) <= abs(knot)),
}
BENT_SHAPES = ("above", "above, squared", "below", "below, squared", "outside", "within")
#: The place of the value that is always zero.
ZERO = -1


class Term(NamedTuple):
    shape: str
    first: int
    second: int = ZERO
    knot: float = 0.0


def _evaluate(terms: Sequence[Term], values: np.ndarray) -> np.ndarray:
    table = np.empty((len(terms), len(values)))
    for row, term in zip(table, terms, strict=True):
        row[:] = SHAPES[term.shape](values[:, term.first], values[:, term.second], term.knot)
    return table.T


class FittedRewards:
    """A short sum of the terms that costs are made of, such as a squared error or an excess over a limit."""

    depth = 2

    def __init__(self, data: SimulatorData, external: Sequence[int]) -> None:
        self._inputs = data.inputs
        steps = np.flatnonzero(~data.terminated)
        # Rewards are clipped near the logged range: a policy would seek out any that are overestimated.
        self._best = data.rewards[steps].max()
        self._worst = self._best - 2 * np.ptp(data.rewards[steps])
        values = self._values(*window(data, steps, self.depth))
        self._mean = data.rewards[steps].mean()
        self._unit = float(spread(data.rewards[steps]))
        targets = (data.rewards[steps] - self._mean) / self._unit

        n_columns = len(data.names)
        n_inputs = len(data.inputs.actuators)
        inputs = range(2 * n_columns, 2 * n_columns + n_inputs)
        chosen = _select(list(_candidates(values, n_columns, inputs, external)), values, targets)
        # Effort may cost too little to show under a gentle controller. These terms make the members disagree on large moves.
        effort = [Term("square", each, other) for each in inputs for other in (ZERO, each + n_inputs)]
        self._terms = chosen + [term for term in effort if term not in chosen]
        table = _evaluate(self._terms, values)
        self._term_means = table.mean(axis=0)
        self._term_units = spread(table)

        regression = Regression(self._features(values), targets[:, None], data.folds[steps])
        spreads = np.where(np.arange(len(self._terms) + 1) <= len(chosen), *PRIOR_SPREADS)
        noise = float(regression.errors(1e-6 / spreads**2)[0]) + 1e-9
        #: The share of the rewards' variance that it explains on held-back steps.
        self.explained = 1 - noise
        self._weights, _ = regression.fit(noise / spreads**2, 0, noise, np.random.default_rng(0))

    def _values(self, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The next row, this one, the action, the last action, and a zero."""
        actions = actions if self._inputs.is_continuous else self._inputs(actions)
        return np.hstack([rows[:, 0], rows[:, 1], actions[:, 0], actions[:, 1], np.zeros((len(rows), 1))])

    def _features(self, values: np.ndarray) -> np.ndarray:
        return with_constant((_evaluate(self._terms, values) - self._term_means) / self._term_units)

    def __call__(self, rows: np.ndarray, actions: np.ndarray, members: np.ndarray) -> np.ndarray:
        standardised = (self._features(self._values(rows, actions)) * self._weights[members]).sum(axis=1)
        return (self._mean + self._unit * standardised).clip(self._worst, self._best)


def _candidates(values: np.ndarray, n_columns: int, inputs: range, external: Sequence[int]) -> Iterator[Term]:
    """Terms of the measurements come first, and so win a tie with those of an action that the controller made from them."""
    columns = range(2 * n_columns)
    pairs = [(each, ZERO) for each in columns] + list(combinations(columns, 2))
    pairs += [(each, other) for each in inputs for other in (ZERO, each + len(inputs))]
    pairs += product(inputs, range(n_columns, 2 * n_columns))
    for first, second in pairs:
        yield from (Term(shape, first, second) for shape in ("difference", "square", "product", "outside"))
        is_error = (
            second in columns and first in columns and (first % n_columns in external) != (second % n_columns in external)
        )
        if second == ZERO or is_error:
            knots = np.unique([0.0, *np.quantile(values[:, first] - values[:, second], KNOTS)])
            yield from (Term(shape, first, second, knot) for shape in BENT_SHAPES for knot in knots)


def _select(candidates: list[Term], values: np.ndarray, targets: np.ndarray) -> list[Term]:
    """Forward selection by orthogonal least squares, on a sample that includes the rare extremes."""
    n_rows = min(MAX_CELLS // len(candidates), 5000)
    extremes = np.argsort(-np.abs(targets))[: n_rows // 10]
    sample = np.union1d(extremes, np.random.default_rng(0).permutation(len(targets))[:n_rows])
    table = _evaluate(candidates, values[sample])
    table -= table.mean(axis=0)
    table /= np.linalg.norm(table, axis=0).clip(min=1e-100)
    residuals = targets[sample] - targets[sample].mean()
    # A term that bends could match anything a little better, so it must be clearly better.
    preferences = np.linspace(1, 0.999, len(candidates)) * [0.9 if term.knot else 1.0 for term in candidates]
    novelties = np.ones(len(candidates))
    basis = np.empty((len(sample), 0))
    chosen: list[Term] = []
    while len(chosen) < MAX_TERMS and np.square(residuals).mean() > 1e-10:
        gains = np.square(residuals @ table) / novelties.clip(min=1e-7)
        best = int((gains * preferences).argmax())
        # Stop when the best term explains little more than the best of as many random ones would.
        if gains[best] < 4 * np.log(len(candidates)) * np.square(residuals).mean():
            break
        direction = table[:, best] - basis @ (basis.T @ table[:, best])
        direction /= np.linalg.norm(direction)
        basis = np.column_stack([basis, direction])
        residuals -= direction * (direction @ residuals)
        novelties -= np.square(direction @ table)
        chosen.append(candidates[best])
    return chosen


Rewards = FunctionRewards | FittedRewards


def make_rewards(log: LogData, data: SimulatorData, external: Sequence[int]) -> Rewards:
    if log._reward_function is not None:
        for depth in FUNCTION_DEPTHS:
            rewards = FunctionRewards(log, data, depth)
            if rewards.reproduces(data):
                return rewards
    return FittedRewards(data, external)


def logged_rewards(rewards: Rewards, data: SimulatorData) -> np.ndarray:
    """(members, N) what each member makes of the logged steps."""
    rows, actions = window(data, np.arange(len(data)), rewards.depth)
    n_different = N_MEMBERS if isinstance(rewards, FittedRewards) else 1
    each = [rewards(rows, actions, np.full(len(data), member)) for member in range(n_different)]
    return np.resize(each, (N_MEMBERS, len(data)))


def depends_on(rewards: Rewards, data: SimulatorData, column: int) -> bool:
    """Whether shuffling a column changes the rewards by more than 2% of their spread."""
    steps = np.random.default_rng(0).integers(len(data), size=1000)
    rows, actions = window(data, steps, rewards.depth)
    members = np.zeros(len(steps), int)
    before = rewards(rows, actions, members)
    rows[:, :, column] = rows[::-1, :, column].copy()
    return bool(np.abs(rewards(rows, actions, members) - before).mean() > 0.02 * np.abs(before - np.median(before)).mean())
