"""Search a controller's numbers directly on the return, with CMA-ES (Hansen and Ostermeier, 2001)."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

#: The share of the steps that tests the search's mean against the best so far.
TEST_SHARE = 0.08
#: There are up to this many tests, if each can have this many episodes.
MAX_TESTS, TEST_EPISODES = 3, 8
#: With steps for fewer generations than the first, each has fewer candidates. Beyond the second, each has more episodes.
MIN_GENERATIONS, MAX_GENERATIONS = 20, 80
MIN_CANDIDATES, MAX_CANDIDATES = 6, 16
#: At the start and at the end: the share of CMA-ES's move that the mean makes, and the largest spread in step sizes.
MEAN_RATES, MAX_SPREADS = (1.1, 0.5), (2.0, 0.6)
#: An episode that came near a limit is no longer replayed once hardly a candidate has crossed in this many generations.
CALM_GENERATIONS = 3
#: With more numbers than this there are too few generations to learn their correlations.
MAX_CORRELATED = 100
#: Stands for a return or a violation that is not finite.
_HUGE = 1e100


class Scores(NamedTuple):
    """
    How P candidates did on S shared episodes.

    :param returns: Shape (P, S). One that is not finite counts as the worst
    :param violations: Shape (P, S): 0, or how badly the episode crossed a limit
    :param n_steps: The steps of the environment that all this took
    """

    returns: np.ndarray
    violations: np.ndarray
    n_steps: int

    def finite(self) -> "Scores":
        is_lost = ~(np.isfinite(self.returns) & np.isfinite(self.violations))
        return Scores(np.where(is_lost, -_HUGE, self.returns), np.where(is_lost, _HUGE, self.violations), self.n_steps)

    def ranks(self) -> np.ndarray:
        """Each candidate's place, from 0 for the best. One that crosses a limit ranks below any that does not."""
        returns, violations, _ = self.finite()
        return np.lexsort((-returns.mean(axis=1), violations.mean(axis=1))).argsort()


#: From P candidates, shape (P, n), and S seeds, to their scores. Every candidate plays the episode of every seed.
Score = Callable[[np.ndarray, list[int]], Scores]


def search(
    score: Score,
    start: np.ndarray,
    step_sizes: ArrayLike,
    n_steps: float,
    episode_steps: float,
    seeds: Iterator[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """
    The best numbers that at most ``n_steps`` of the environment find. They are ``start`` if a paired test finds them worse.

    :param step_sizes: How far the first candidates lie from ``start``: one spread, or one for each number
    :param episode_steps: The steps that ``score`` takes for one candidate and one seed.
        If an episode takes more, ``n_steps`` can be exceeded by what one generation adds
    :param seeds: Gives the seeds of new episodes, such as ``itertools.count(first)``
    """
    run = _Search(score, np.array(start, float), np.asarray(step_sizes, float), n_steps, episode_steps, seeds, rng)
    n_tests = int(np.clip(TEST_SHARE * n_steps / (2 * TEST_EPISODES * episode_steps), 1, MAX_TESTS))
    for index in range(1, n_tests + 1):
        end = n_steps * index / n_tests
        test_steps = max(TEST_SHARE * n_steps / n_tests, 4 * run.episode_steps)
        while run.n_steps + run.generation_steps + test_steps <= end and not run.has_converged():
            run.evolve(run.n_steps / n_steps)
        run.test(min(test_steps, n_steps - run.n_steps))
    return run.numbers(run.best)


class _Search:
    """Works on offsets from the start, in step sizes."""

    def __init__(
        self,
        score: Score,
        start: np.ndarray,
        step_sizes: np.ndarray,
        n_steps: float,
        episode_steps: float,
        seeds: Iterator[int],
        rng: np.random.Generator,
    ) -> None:
        self._score, self._start, self._step_sizes, self._seeds, self._rng = score, start, step_sizes, seeds, rng
        self.episode_steps = episode_steps
        self.n_steps = 0
        self.best = np.zeros_like(start)
        n_affordable = n_steps / episode_steps
        n_pairs = min(math.ceil(2 + 1.5 * math.log(len(start))), int(n_affordable / MIN_GENERATIONS / 2))
        self._n_candidates = int(np.clip(2 * n_pairs, MIN_CANDIDATES, MAX_CANDIDATES))
        self._n_episodes = max(1, round(n_affordable / (MAX_GENERATIONS * self._n_candidates)))
        self._strategy = self._new_strategy(1.0)
        self._means: list[np.ndarray] = []
        # Few episodes may come near a limit, so the last one that did is played in every generation.
        self._critical_seeds: list[int] = []
        self._n_calm = 0

    @property
    def generation_steps(self) -> float:
        return self._n_candidates * (self._n_episodes + len(self._critical_seeds)) * self.episode_steps

    def numbers(self, offsets: np.ndarray) -> np.ndarray:
        return self._start + self._step_sizes * offsets

    def has_converged(self) -> bool:
        return bool(self._strategy.stds.max() < 1e-6)

    def _play(self, offsets: np.ndarray, seeds: list[int]) -> Scores:
        scores = self._score(self.numbers(offsets), seeds).finite()
        self.n_steps += scores.n_steps
        self.episode_steps = max(self.episode_steps, scores.n_steps / scores.returns.size)
        return scores

    def evolve(self, progress: float) -> None:
        with warnings.catch_warnings(action="ignore"):
            candidates = self._strategy.ask()
        seeds = self._critical_seeds + [next(self._seeds) for _ in range(self._n_episodes)]
        scores = self._play(np.array(candidates), seeds)
        self._note_critical(scores, seeds)
        if np.ptp(scores.returns, axis=0).any() or np.ptp(scores.violations, axis=0).any():
            strategy, before = self._strategy, self._strategy.mean.copy()
            with warnings.catch_warnings(action="ignore"):
                strategy.tell(candidates, scores.ranks().astype(float).tolist())
            # Each generation has other episodes, and so another optimum. Left alone, the search would never settle.
            strategy.mean = before + np.interp(progress, (0, 1), MEAN_RATES) * (strategy.mean - before)
            strategy.sigma *= min(1, np.interp(progress, (0, 1), MAX_SPREADS) / np.sqrt(np.mean(strategy.stds**2)))
        self._means.append(self._strategy.mean.copy())

    def _note_critical(self, scores: Scores, seeds: list[int]) -> None:
        """An episode in which only wild candidates cross a limit says nothing, and nor does one in which all do alike."""
        severity = np.median(scores.violations, axis=0) * (np.ptp(scores.violations, axis=0) > 0)
        if severity.any():
            self._critical_seeds, self._n_calm = [seeds[severity.argmax()]], 0
        elif self._critical_seeds:
            self._n_calm = self._n_calm + 1 if np.mean(scores.violations[:, 0] > 0) < 0.15 else 0
            if self._n_calm >= CALM_GENERATIONS:
                self._critical_seeds = []

    def test(self, n_steps: float) -> None:
        """Keep the recent mean unless it is worse than the best so far. Then go back to that, with smaller steps."""
        n_episodes = int(n_steps / (2 * self.episode_steps))
        if not self._means or n_episodes < 1:
            return
        # One generation's mean is noisy.
        challenger = np.mean(self._means[-math.ceil(len(self._means) / 4) :], axis=0)
        seeds = (self._critical_seeds + [next(self._seeds) for _ in range(n_episodes)])[:n_episodes]
        scores = self._play(np.array([self.best, challenger]), seeds)
        self._means = []
        gains = scores.returns[1] - scores.returns[0]
        before, after = scores.violations.mean(axis=1)
        # The generations are evidence too, so a loss that is within the noise does not overrule them.
        is_worse = gains.mean() < -gains.std() / math.sqrt(max(n_episodes - 1, 1))
        if after < before or (after == before and not is_worse):
            self.best = challenger
        else:
            self._strategy = self._new_strategy(min(self._strategy.sigma, 1.0) / 2)

    def _new_strategy(self, step_size: float) -> Any:
        options = {
            "popsize": self._n_candidates,
            "CMA_mirrors": 0.5,
            "CMA_diagonal": len(self.best) > MAX_CORRELATED,
            # Our generator, and no seeding of NumPy's.
            "randn": lambda *shape: self._rng.standard_normal(shape),
            "seed": np.nan,
            # No printing, and no files written or read.
            "verbose": -9,
            "verb_log": 0,
            "signals_filename": "",
        }
        # Importing it loads Matplotlib or warns of its absence, and adds filters for warnings.
        with warnings.catch_warnings(action="ignore"):
            import cma

            return cma.CMAEvolutionStrategy(self.best, step_size, options)
