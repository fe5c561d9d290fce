"""``distill``: a student of a given size, or the smallest that keeps its teacher's return."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._guards import own_randomness, single_threaded
from sb3_sgmm.common._hyperparameters import ALGORITHM_CHECKS
from sb3_sgmm.common._wording import counted
from sb3_sgmm.distillation._dagger import Attempt, Dagger, Teacher
from sb3_sgmm.distillation._gaussians import MAX_AXES
from sb3_sgmm.distillation._refinement import quick_policy, refine
from sb3_sgmm.distillation._student import BATCH_SIZE
from sb3_sgmm.evaluation._controllers import ControllerLike, ModelPolicy, Policy, random_policy
from sb3_sgmm.evaluation._environments import inner_normalizer, opened
from sb3_sgmm.evaluation._episodes import DivergedError, Episodes, Player
from sb3_sgmm.evaluation._statistics import paired_gain
from sb3_sgmm.model._capacity import MAX_BYTES, MAX_FEATURES
from sb3_sgmm.model._observations import layout_of

SIZES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
#: By default a student may lose no more than this share of what the teacher gains over random play.
TOLERANCE = 0.03
MAX_EPISODE_STEPS = 2000
#: A comparison has at least this many episodes of the teacher, and this many steps.
N_EPISODES, N_STEPS = 20, 10_000
#: A refinement is tested on at least this many episodes, and on this share of its own steps.
_N_TEST_EPISODES = 50
_TEST_SHARE = 0.03
#: The number of the first episode that serves each purpose. Training starts at 0.
_CHOOSING, _SCORING, _TESTING, _REFINING = range(10**8, 5 * 10**8, 10**8)

_Say = Callable[[str], Any]
#: The most that a student may lose, as a share of :func:`return_size`.
RETURN_TOLERANCE = 0.05
#: Rewards with more distinct values than this are taken as dense. Fewer mark events, such as a crash.
_MAX_EVENT_REWARDS = 10


class Comparison(NamedTuple):
    """A teacher's and a student's returns from the same starts, and the loss that is tolerated."""

    teacher: Episodes
    student: Episodes
    tolerance: float

    def _losses(self) -> np.ndarray:
        return self.teacher.returns[: len(self.student.returns)] - self.student.returns

    @property
    def loss(self) -> float:
        return float(self._losses().mean())

    @property
    def standard_error(self) -> float:
        return float(self._losses().std(ddof=1) / np.sqrt(len(self.student.returns)))

    def __str__(self) -> str:
        cut = max(self.teacher.n_cut, self.student.n_cut)
        longest = max(self.teacher.lengths.max(), self.student.lengths.max())
        return (
            f"Mean return over {len(self.student.returns)} fresh episodes{f', cut at {longest} steps' if cut else ''}: "
            f"student {self.student.returns.mean():.4g}, teacher {self.teacher.returns.mean():.4g} "
            f"(difference {0.0 - self.loss:+.3g} ± {self.standard_error:.2g}, where {0.0 - self.tolerance:.3g} will do)."
        )


def distill(
    teacher: ControllerLike,
    env: gym.Env | VecEnv | str,
    max_components: int | None = None,
    axis_aligned: bool = False,
    seed: int | None = None,
    *,
    tolerance: float | None = None,
    refine_steps: int = 0,
    max_episode_steps: int = MAX_EPISODE_STEPS,
    verbose: int | None = None,
) -> PlainMixture:
    """
    Compress a policy into a few Gaussians, by imitating it in the states that the student reaches.

    A student that loses return is still returned, with a warning.

    :param teacher: An SB3 model, a ``PlainMixture``, or a function from one observation to one action.
        A function gets the action mask too if it has a parameter named ``action_masks``
    :param env: The environment, its id, or a VecEnv. It is reset and stepped, and left open.
        The student takes raw observations, also where the teacher needs ``VecNormalize``
    :param max_components: The student's number of Gaussians. None finds the fewest that keep the teacher's return
    :param axis_aligned: Give each Gaussian a range for each measurement, so that it reads as a rule. This takes more of them
    :param seed: The same seed gives the same student
    :param tolerance: How much mean return the student may lose, in the task's units. By default 3% of what the teacher
        gains over random play, and at most 5% of the teacher's own cost or return
    :param refine_steps: Spend about this many steps of the environment on searching the student's numbers for a higher
        return. The result is kept only if it is clearly better on fresh episodes
    :param max_episode_steps: An episode that lasts this long is scored as it stands
    :param verbose: 1 prints both returns from fresh episodes, and 2 also each size that is tried.
        By default 1 when searching or refining, and 0 otherwise, where those episodes can take longer than the distilling
    :return: The student. Its outputs are preferences: they rank the actions, and estimate no return
    """
    size = None if max_components is None else whole(1)("max_components", max_components)
    horizon = whole(1)("max_episode_steps", max_episode_steps)
    refine_steps = whole(0)("refine_steps", refine_steps)
    if verbose is None:
        verbose = size is None or refine_steps > 0
    verbose = ALGORITHM_CHECKS["verbose"]("verbose", verbose)
    if axis_aligned not in (True, False):
        raise ValueError(f"axis_aligned must be True or False, but is {axis_aligned!r}.")
    if tolerance is not None and (isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and tolerance >= 0)):
        raise ValueError(f"tolerance must be the return that a student may lose, 0 or more, but is {tolerance!r}.")
    rng = np.random.default_rng(None if seed is None else whole(0)("seed", seed))
    with opened(env) as (vec_env, normalizer), own_randomness(int(rng.integers(2**32))), single_threaded():
        expert = Teacher(teacher, vec_env, normalizer)
        _check_memory(size or 1, vec_env, expert.actuators.n_columns, axis_aligned)
        _warn_of_inner_normalizer(vec_env)
        with expert.borrowed():
            player = Player(vec_env, expert.actuators, expert.use_masking, int(rng.integers(2**30)), horizon)
            dagger = Dagger(expert, player, axis_aligned, size or 4, rng)
            evaluator = _Evaluator(expert, player, tolerance, rng)
            if size is None:
                attempt, warning = _smallest(dagger, evaluator, print if verbose > 1 else _say_nothing)
            else:
                attempt, warning = _of_size(dagger, size)
            if refine_steps and (refined := _refined(attempt, dagger, player, refine_steps, bool(verbose))):
                attempt = refined
                warning = ""
            student = dagger.mixture(attempt)
            dagger.widen_ranges(student)
            if verbose or size is None or refine_steps or tolerance is not None:
                warning = _report(student, evaluator, warning if size is None else "", print if verbose else _say_nothing)
        student = expert.named(student)
    if warning:
        warnings.warn(warning, stacklevel=2)
    return student


def _say_nothing(line: str) -> None:
    pass


def _check_memory(size: int, env: VecEnv, n_columns: int, axis_aligned: bool) -> None:
    width = sum(part.width for part in layout_of(env.observation_space))
    n_axes = min(width, MAX_FEATURES if axis_aligned else MAX_AXES)
    n_parameters = n_axes * n_axes + n_columns + (2 * width if axis_aligned else n_axes)
    # Copies of the parameters for Adam and for each round, and the temporaries of the largest batch, in float32.
    bytes_each = 4 * (20 * n_parameters + 4 * BATCH_SIZE * (2 * min(width, MAX_AXES) + 6))
    if size * bytes_each > MAX_BYTES:
        raise ValueError(
            f"A student of {size:,} Gaussians would take {size * bytes_each / 2**30:.1f} GiB of memory, and the limit is "
            f"{MAX_BYTES // 2**30} GiB. Use a max_components of {MAX_BYTES // bytes_each:,} or fewer."
        )


def _warn_of_inner_normalizer(env: VecEnv) -> None:
    if name := inner_normalizer(env):
        warnings.warn(
            f"{name} cannot be taken off this environment, so the student takes normalised observations, as the teacher "
            "does. For a student of raw ones, train with VecNormalize as the outermost wrapper.",
            stacklevel=3,
        )


class _Evaluator:
    """Compares students with the teacher on episodes that training never sees."""

    def __init__(self, teacher: Policy, player: Player, tolerance: float | None, rng: np.random.Generator) -> None:
        self._teacher = teacher
        self._player = player
        self._tolerance = tolerance
        self._random = random_policy(player.actuators, rng.spawn(1)[0])
        self._references: dict[int, tuple[Episodes, float]] = {}

    def _reference(self, first: int) -> tuple[Episodes, float]:
        if first not in self._references:
            teacher = self._player.play(self._teacher, first, N_EPISODES, N_STEPS)
            tolerance = self._default_tolerance(teacher, first) if self._tolerance is None else self._tolerance
            self._references[first] = teacher, tolerance
        return self._references[first]

    def _default_tolerance(self, teacher: Episodes, first: int) -> float:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                random = self._player.play(self._random, first, N_EPISODES // 4, N_STEPS // 4)
        except DivergedError:
            return RETURN_TOLERANCE * return_size(teacher, teacher)
        return min(
            TOLERANCE * abs(teacher.returns.mean() - random.returns.mean()), RETURN_TOLERANCE * return_size(teacher, random)
        )

    def compare(self, student: PlainMixture, first: int, share: float = 1.0) -> Comparison:
        teacher, tolerance = self._reference(first)
        return Comparison(
            teacher, self._player.play(ModelPolicy(student), first, int(share * len(teacher.returns))), tolerance
        )


def _smallest(dagger: Dagger, evaluator: _Evaluator, say: _Say) -> tuple[Attempt, str]:
    tried = []
    for size in SIZES:
        attempt = dagger.train(size)
        student = dagger.mixture(attempt)
        # A few episodes are enough to see that a student is far off.
        comparison = evaluator.compare(student, _CHOOSING, share=0.2)
        if comparison.loss <= comparison.tolerance + 2 * comparison.standard_error:
            comparison = evaluator.compare(student, _CHOOSING)
        say(f"{counted(size, 'Gaussian')}: {0.0 - comparison.loss:+.3g} in return, where {-comparison.tolerance:.3g} will do.")
        if comparison.loss <= comparison.tolerance:
            return attempt, ""
        tried.append((comparison.loss, size, attempt))
    _, best_size, best = min(tried)
    return best, (
        f"No student of up to {SIZES[-1]} Gaussians keeps the teacher's return. This is the best of them, with "
        f"{best_size}. Try a larger max_components or tolerance, and check that the teacher acts on the observation alone."
    )


def _of_size(dagger: Dagger, size: int) -> tuple[Attempt, str]:
    attempt = dagger.train(size)
    return attempt, _shortfall(size, attempt.episodes, dagger.demonstrations) if dagger.falls_short(attempt) else ""


def _refined(attempt: Attempt, dagger: Dagger, player: Player, n_steps: int, is_verbose: bool) -> Attempt | None:
    """The refined student, if it is clearly better on episodes that the search never saw."""
    searcher = replace(player, first_seed=player.first_seed + _REFINING)
    refined = refine(attempt, dagger.features, searcher, n_steps, dagger.rng, is_verbose)
    if refined is None:
        if is_verbose:
            print("Refining found no better student. More refine_steps may find one.")
        return None
    n_test_steps = math.ceil(_TEST_SHARE * n_steps)
    before = player.play(quick_policy(attempt.student, dagger.features), _TESTING, _N_TEST_EPISODES, n_test_steps).returns
    try:
        after = player.play(quick_policy(refined, dagger.features), _TESTING, len(before)).returns
    except DivergedError:
        after = np.full(len(before), -np.inf)
    improvement = Improvement(before, after)
    if is_verbose:
        print(improvement)
    return dagger.attempt(refined) if improvement.is_clear() else None


def _report(student: PlainMixture, evaluator: _Evaluator, warning: str, say: _Say) -> str:
    """Score the student on episodes that played no part in choosing it. Return the warning for the user, if any."""
    comparison = evaluator.compare(student, _SCORING)
    say(f"{counted(student.n_components, 'Gaussian')}, {student.n_parameters} parameters. {comparison}")
    # One runaway episode makes the standard error as large as the loss, so the allowance for chance is capped.
    doubt = min(comparison.standard_error, comparison.tolerance)
    if warning or comparison.loss <= comparison.tolerance + doubt:
        return warning
    return _shortfall(student.n_components, comparison.student, comparison.teacher)


def _shortfall(size: int, student: Episodes, teacher: Episodes) -> str:
    return (
        f"The student of {counted(size, 'Gaussian')} does not keep the teacher's return: it scored "
        f"{student.returns.mean():.4g} in {len(student.returns)} episodes, against {teacher.returns.mean():.4g}. "
        "Try a larger max_components, or refine_steps."
    )


def return_size(teacher: Episodes, random: Episodes) -> float:
    """
    The size of the teacher's return. For a regulator that is its cost, which random play may exceed a thousandfold.

    Where episodes only time out, adding a constant to the rewards changes nothing, so the cost counts from the best one.
    """
    assert teacher.rewards is not None
    only_time_out = np.ptp(np.concatenate([teacher.lengths, random.lengths])) == 0
    if only_time_out and len(np.unique(teacher.rewards)) > _MAX_EVENT_REWARDS:
        return float(teacher.rewards.max() * teacher.lengths[0] - teacher.returns.mean())
    return float(abs(teacher.returns.mean()))


class Improvement(NamedTuple):
    """The returns of a student before and after refining, from the same starts."""

    before: np.ndarray
    after: np.ndarray

    def is_clear(self) -> bool:
        return paired_gain(self.after, self.before).is_better

    def __str__(self) -> str:
        decision = "The refined student is kept" if self.is_clear() else "That is no clear gain, so it is undone"
        return (
            f"Refining took the mean return of {len(self.before)} fresh episodes from {self.before.mean():.4g} "
            f"to {self.after.mean():.4g}. {decision}."
        )
