"""``distill``: a student of a given size, or the smallest that keeps its teacher's return."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm._rollout import Episodes, Player, Policy, opened, random_policy
from sb3_sgmm._rollout.environments import inner_normalizer
from sb3_sgmm.common.arguments import ALGORITHM_CHECKS, whole
from sb3_sgmm.common.guards import own_randomness, single_threaded
from sb3_sgmm.distillation.dagger import Dagger
from sb3_sgmm.distillation.episodes import policy_of
from sb3_sgmm.distillation.teachers import Teacher, TeacherLike
from sb3_sgmm.portable.plain import PlainMixture

SIZES = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32)
#: A student keeps the return if it loses no more than this share of what the teacher gains over random play.
TOLERANCE = 0.03
MAX_EPISODE_STEPS = 2000
#: A comparison has at least so many episodes of the teacher, and so many steps.
N_EPISODES, N_STEPS = 20, 10_000
#: The numbers of the first episodes that choose a student and that score it. Training starts at 0.
_CHOOSING, _SCORING = 10**8, 2 * 10**8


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
            f"(difference {0.0 - self.loss:+.3g} ± {self.standard_error:.2g})."
        )


def distill(
    teacher: TeacherLike,
    env: gym.Env | VecEnv | str,
    max_components: int | None = None,
    axis_aligned: bool = False,
    seed: int | None = None,
    *,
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
    :param max_episode_steps: An episode that lasts this long is scored as it stands
    :param verbose: 1 prints both returns from fresh episodes, and 2 also each size that is tried.
        By default 1 when searching, and 0 for a given size, where those episodes can take longer than the distilling
    :return: The student. Its outputs are preferences: they rank the actions, and estimate no return
    """
    size = None if max_components is None else whole(1)("max_components", max_components)
    horizon = whole(1)("max_episode_steps", max_episode_steps)
    verbose = ALGORITHM_CHECKS["verbose"]("verbose", size is None if verbose is None else verbose)
    if axis_aligned not in (True, False):
        raise ValueError(f"axis_aligned must be True or False, but is {axis_aligned!r}.")
    rng = np.random.default_rng(None if seed is None else whole(0)("seed", seed))
    with opened(env) as (vec_env, normalizer), own_randomness(int(rng.integers(2**32))), single_threaded():
        expert = Teacher(teacher, vec_env, normalizer)
        _warn_of_inner_normalizer(vec_env)
        with expert.borrowed():
            player = Player(vec_env, expert.actuators, expert.use_masking, int(rng.integers(2**30)), horizon)
            dagger = Dagger(expert, player, axis_aligned, size or 4, rng)
            judge = _Judge(expert, player, rng)
            if size is None:
                student, complaint = _smallest(dagger, judge, print if verbose > 1 else lambda line: None)
            else:
                student, complaint = _of_size(dagger, size)
            if verbose or (size is None and not complaint):
                complaint = _report(student, judge, complaint if size is None else "", print if verbose else lambda line: None)
    if complaint:
        warnings.warn(complaint, stacklevel=2)
    return expert.named(student)


def _warn_of_inner_normalizer(env: VecEnv) -> None:
    if name := inner_normalizer(env):
        warnings.warn(
            f"{name} cannot be taken off this environment, so the student takes normalised observations, as the teacher "
            "does. For a student of raw ones, train with VecNormalize as the outermost wrapper.",
            stacklevel=3,
        )


class _Judge:
    """Compares students with the teacher on episodes that training never sees."""

    def __init__(self, teacher: Policy, player: Player, rng: np.random.Generator) -> None:
        self._teacher, self._player = teacher, player
        self._random = random_policy(player.actuators, rng.spawn(1)[0])
        self._standards: dict[int, tuple[Episodes, float]] = {}

    def _standard(self, first: int) -> tuple[Episodes, float]:
        if first not in self._standards:
            teacher = self._player.play(self._teacher, first, N_EPISODES, N_STEPS)
            floor = self._player.play(self._random, first, N_EPISODES // 4, N_STEPS // 4)
            self._standards[first] = teacher, TOLERANCE * abs(teacher.returns.mean() - floor.returns.mean())
        return self._standards[first]

    def compare(self, student: PlainMixture, first: int, share: float = 1.0) -> Comparison:
        teacher, tolerance = self._standard(first)
        return Comparison(teacher, self._player.play(policy_of(student), first, int(share * len(teacher.returns))), tolerance)


def _smallest(dagger: Dagger, judge: _Judge, say: Callable[[str], Any]) -> tuple[PlainMixture, str]:
    tried = []
    for size in SIZES:
        attempt = dagger.train(size)
        student = dagger.mixture(attempt)
        # A few episodes are enough to see that a student is far off.
        comparison = judge.compare(student, _CHOOSING, share=0.2)
        if comparison.loss <= comparison.tolerance + 2 * comparison.standard_error:
            comparison = judge.compare(student, _CHOOSING)
        say(f"{_counted(size)}: {0.0 - comparison.loss:+.3g} in return, where {-comparison.tolerance:.3g} will do.")
        if comparison.loss <= comparison.tolerance:
            return student, ""
        tried.append((comparison.loss, student))
    best = min(tried, key=lambda pair: pair[0])[1]
    return best, (
        f"No student of up to {SIZES[-1]} Gaussians keeps the teacher's return. This is the best of them, with "
        f"{best.n_components}. Try a larger max_components, and check that the teacher acts on the observation alone."
    )


def _of_size(dagger: Dagger, size: int) -> tuple[PlainMixture, str]:
    attempt = dagger.train(size)
    if not dagger.falls_short(attempt):
        return dagger.mixture(attempt), ""
    return dagger.mixture(attempt), _shortfall(size, attempt.episodes, dagger.shown)


def _report(student: PlainMixture, judge: _Judge, complaint: str, say: Callable[[str], Any]) -> str:
    """Score the student on episodes that did not choose it. Return what the user must be warned of, if anything."""
    comparison = judge.compare(student, _SCORING)
    say(f"{_counted(student.n_components)}, {student.n_parameters} parameters. {comparison}")
    if complaint or comparison.loss <= comparison.tolerance + comparison.standard_error:
        return complaint
    return _shortfall(student.n_components, comparison.student, comparison.teacher)


def _shortfall(size: int, student: Episodes, teacher: Episodes) -> str:
    return (
        f"The student of {_counted(size)} does not keep the teacher's return: it scored {student.returns.mean():.4g} in "
        f"{len(student.returns)} episodes, against {teacher.returns.mean():.4g}. Try a larger max_components."
    )


def _counted(size: int) -> str:
    return f"{size} Gaussian{'s' * (size != 1)}"
