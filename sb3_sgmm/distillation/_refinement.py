"""Search a student's few numbers directly on the return, with CMA-ES (Hansen and Ostermeier, 2001)."""

import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from sb3_sgmm.common._guards import own_randomness
from sb3_sgmm.distillation._dagger import CUTOFF
from sb3_sgmm.distillation._gaussians import Features
from sb3_sgmm.distillation._student import Student
from sb3_sgmm.evaluation._controllers import Policy
from sb3_sgmm.evaluation._episodes import DivergedError, Player
from sb3_sgmm.model._observations import flatten_batch, keyed

#: The first step size. A student's numbers are in standardised units, whatever the plant's are.
STEP_SIZE = 0.1
N_CANDIDATES = 16
#: Each generation tries its mean from so many new starts, and ranks its candidates on a few of those.
N_SCOUTED_STARTS = 8
N_RANKING_STARTS = 2
#: With more numbers than this there are too few generations to learn their correlations.
MAX_CORRELATED = 100
#: The share of the steps that chooses among the finalists.
FINAL_SHARE = 0.1
N_FINALISTS = 4
#: Stands for a return that is not finite.
_WORST = -1e100


def refine(
    student: Student, features: Features, player: Player, n_steps: int, rng: np.random.Generator, show: bool
) -> Student:
    """
    The best student that about ``n_steps`` of the environment find. It may be worse than the one given.

    :param player: Its episodes from 0 on must serve nothing else
    :param show: Show a progress bar
    """
    with tqdm(total=n_steps, desc="Refining", unit=" steps", unit_scale=True, disable=not show) as bar:
        if not bar.disable and not bar.fp.isatty():
            # A log file gets a few redrawings.
            bar.mininterval = 10
        trials = _Trials(student, features, player, bar)
        path = _search(trials, (1 - FINAL_SHARE) * n_steps, rng)
        # Each generation's mean is noisy, so a finalist is the average of a stretch of the search's second half.
        second_half = np.array(path[len(path) // 2 :])
        stretches = np.array_split(second_half, min(N_FINALISTS, len(second_half)))
        finalists = [stretch.mean(axis=0) for stretch in stretches]
        totals = np.zeros(len(finalists))
        while trials.n_steps < n_steps:
            starts = trials.new_starts(1)
            totals += [trials.returns(finalist, starts)[0] for finalist in finalists]
    # Of equals, the latest.
    return trials.student_at(finalists[::-1][totals[::-1].argmax()])


class _Trials:
    """Plays variants of a student, each given as a vector, and counts their steps."""

    def __init__(self, student: Student, features: Features, player: Player, bar: tqdm) -> None:
        self._student = student
        self._features = features
        self._player = player
        self.bar = bar
        self.n_steps = 0
        self._n_starts = 0
        # What pruning has dropped stays out.
        prunable = student.gaussians.effects(student.parameters)
        self._is_free = {name: (part != 0) | (name not in prunable) for name, part in student.parameters.items()}
        self.origin = np.concatenate([student.parameters[name][free] for name, free in self._is_free.items()], dtype=float)

    def student_at(self, vector: np.ndarray) -> Student:
        student = self._student.copy()
        ends = np.cumsum([free.sum() for free in self._is_free.values()])
        for (name, free), values in zip(self._is_free.items(), np.split(vector, ends[:-1]), strict=True):
            student.parameters[name][free] = values
        return student

    def new_starts(self, count: int) -> np.ndarray:
        self._n_starts += count
        return np.arange(self._n_starts - count, self._n_starts)

    def returns(self, vector: np.ndarray, starts: np.ndarray) -> np.ndarray:
        policy = quick_policy(self.student_at(vector), self._features)

        def counted(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            self.n_steps += 1
            return policy(observations, masks, is_start)

        returns = np.array([self._return(counted, start) for start in starts.tolist()])
        self.bar.update(min(self.n_steps, self.bar.total) - self.bar.n)
        return returns

    def _return(self, policy: Policy, start: int) -> float:
        """A variant that makes the plant run away, until its numbers overflow, is only the worst of its generation."""
        with own_randomness(self._player.first_seed + start), np.errstate(over="ignore", invalid="ignore"):
            try:
                return float(self._player.play(policy, start, 1).returns[0])
            except (DivergedError, OverflowError):
                return _WORST


def _search(trials: _Trials, n_steps: float, rng: np.random.Generator) -> list[np.ndarray]:
    """The mean of the candidates' distribution, after each generation."""
    strategy = _strategy(trials.origin, rng)
    path: list[np.ndarray] = []
    while trials.n_steps < n_steps and strategy.stds.max() > 1e-6:
        starts = trials.new_starts(N_SCOUTED_STARTS)
        scouted = trials.returns(strategy.mean, starts)
        trials.bar.set_postfix_str(f"recent return {scouted.mean():.4g}", refresh=False)
        starts = _harder_starts(starts, scouted, rng)
        with warnings.catch_warnings(action="ignore"):
            candidates = strategy.ask()
        costs = [-trials.returns(candidate, starts).mean() for candidate in candidates]
        if min(costs) < max(costs):
            with warnings.catch_warnings(action="ignore"):
                strategy.tell(candidates, costs)
        path.append(strategy.mean.copy())
    return path


def _harder_starts(starts: np.ndarray, returns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Ranks hide how much is at stake, so a rare runaway would count for little. Draw starts by what they lose instead."""
    losses = returns.max() - returns
    weights = losses + (1e-3 * losses.mean() or 1.0)
    return rng.choice(starts, N_RANKING_STARTS, replace=False, p=weights / weights.sum())


def _strategy(origin: np.ndarray, rng: np.random.Generator) -> Any:
    options = {
        "popsize": N_CANDIDATES,
        "CMA_mirrors": 0.5,
        "CMA_diagonal": len(origin) > MAX_CORRELATED,
        "maxstd": 10 * STEP_SIZE,
        # Our generator, and no seeding of NumPy's.
        "randn": lambda *shape: rng.standard_normal(shape),
        "seed": np.nan,
        # No printing, and no files written or read.
        "verbose": -9,
        "verb_log": 0,
        "signals_filename": "",
    }
    # Importing it loads Matplotlib or warns of its absence, and adds filters for warnings.
    with warnings.catch_warnings(action="ignore"):
        import cma

        return cma.CMAEvolutionStrategy(origin, STEP_SIZE, options)


def quick_policy(student: Student, features: Features) -> Policy:
    """Acts as the student's ``PlainMixture`` does, cutoff included, in a third of the time."""
    parameters = {name: part.astype(np.float64) for name, part in student.parameters.items()}
    means, whiteners, projection = student.gaussians.geometry(parameters, features)
    n_components, n_axes = means.shape
    whitening = whiteners.reshape(-1, n_axes).T.copy()
    shifts = (whiteners @ means[:, :, None]).ravel()
    summing = np.eye(n_components).repeat(n_axes, axis=0)
    heights = np.exp(parameters["log_heights"] - parameters["log_heights"].max())
    # The last column sums the heights.
    votes = heights[:, None] * np.hstack([parameters["votes"], np.ones((n_components, 1))])

    def act(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
        states = flatten_batch(features.layout, keyed(observations))
        if projection is not None:
            states = states @ projection.T
        whitened = states.dot(whitening) - shifts
        exponents = (whitened * whitened).dot(summing)
        sums = np.where(exponents < CUTOFF, np.exp(-exponents), 0.0).dot(votes).T
        return student.imitation.actions(sums[:-1] / (sums[-1] + 1e-300), masks)

    return act
