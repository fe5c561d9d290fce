"""DAgger (Ross et al., 2011): the student plays, the teacher labels the states that it meets, and the student is refitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.distillation._features import Features, stacked
from sb3_sgmm.distillation._gaussians import MAX_AXES, choose_gaussians
from sb3_sgmm.distillation._imitation import choose_imitation
from sb3_sgmm.distillation._student import Lessons, Student
from sb3_sgmm.distillation._teachers import Teacher
from sb3_sgmm.evaluation._controllers import combine, select
from sb3_sgmm.evaluation._episodes import Episodes, Player
from sb3_sgmm.model._observations import bounds_of, keyed, layout_of
from sb3_sgmm.model._visited import pick_examples

FIRST_RATE, LATER_RATE = 0.15, 0.06
#: Further rounds for a student that does well in most episodes, but not in all.
EXTRA_ROUNDS = 5
#: How much more the states of such a failed episode are drawn.
FAILURE_WEIGHT = 3.0
#: States far from the teacher's own are mostly beyond saving, and a few Gaussians cannot serve those too.
REMOTE_DISCOUNT = 0.3
#: A round keeps no more states than hold this many numbers.
MAX_NUMBERS = 2**22
#: Far beyond a model's cutoff, since a student's ranking is as good where its Gaussians are faint. Still safe in float32.
CUTOFF = 70.0


class Effort(NamedTuple):
    """How much a student is trained: the rounds, and the environment steps and the updates of each."""

    n_rounds: int
    n_steps: int
    n_updates: int

    @staticmethod
    def for_size(n_components: int, n_features: int, n_columns: int) -> "Effort":
        n_axes = min(n_features, MAX_AXES)
        factor = float(np.clip(n_components * (n_axes * (n_axes + 3) / 2 + n_columns) / 72, 1, 3.5))
        return Effort(round(4 + factor), round(1000 * factor), round(200 * factor))


class Attempt(NamedTuple):
    """A student and the episodes that it played."""

    student: Student
    episodes: Episodes


class Dagger:
    """
    Trains students of one teacher. The teacher's own episodes are played once, and start every student's lessons.

    :param typical_size: The number of Gaussians that sets how many of those episodes there are
    """

    def __init__(
        self, teacher: Teacher, player: Player, axis_aligned: bool, typical_size: int, rng: np.random.Generator
    ) -> None:
        self.teacher, self.rng, space = teacher, rng, player.env.observation_space
        self.features = Features(layout_of(space), bounds_of(space))
        n_steps = Effort.for_size(typical_size, self.features.width, player.actuators.n_columns).n_steps
        self.shown = player.play(teacher, 0, 4, n_steps, record=True, adviser=teacher)
        self.features.take_in(self.shown.observations)
        teacher.test_memory(self.shown, self.features.nearby(self.shown.observations, rng), rng)
        self._next_episode = len(self.shown.returns)
        # A student that dawdles should not fill the lessons with one episode.
        self.player = replace(player, horizon=min(player.horizon, 2 * int(self.shown.lengths.max()) + 20))
        self.gaussians = choose_gaussians(self.features.width, axis_aligned)
        self.imitation = choose_imitation(player.actuators)
        self._first_lessons = self._label(self.shown, np.ones(len(self.shown.returns)))

    def train(self, n_components: int) -> Attempt:
        """The last student whose episodes were as good as the teacher's, or else the one with the best."""
        effort, rng = Effort.for_size(n_components, self.features.width, self.player.actuators.n_columns), self.rng
        lessons = self._first_lessons
        rivals: list[Student] = []
        attempts: list[Attempt] = []
        for index in range(effort.n_rounds + EXTRA_ROUNDS):
            if index < 2 or (index % 2 and not self._is_sound(attempts[-1])):
                # A few Gaussians can be stuck where they started, so new ones get a chance while there are failures.
                rivals += [Student.start(self.gaussians, self.imitation, n_components, lessons, rng) for _ in range(2)]
                rivals = [min(rivals, key=lambda rival: rival.fit(lessons, effort.n_updates // 2, FIRST_RATE, rng))]
            rivals[0].fit(lessons, effort.n_updates, LATER_RATE, rng)
            student = rivals[0].pruned(lessons, rng)
            episodes = self._play(student, effort.n_steps)
            attempts.append(Attempt(student, episodes))
            failed = episodes.returns < self._least_return(1)
            is_hopeless = failed.mean() > 0.5
            if index + 1 >= effort.n_rounds and (is_hopeless or all(map(self._is_sound, attempts[-2:]))):
                break
            added = self._label(episodes, np.where(failed & ~is_hopeless, FAILURE_WEIGHT, 1.0))
            lessons = Lessons(*(stacked(pair) for pair in zip(lessons, added, strict=True)))
        later = attempts[len(attempts) // 2 :]
        good = [attempt for attempt in later if self._is_sound(attempt)]
        return good[-1] if good else max(attempts, key=lambda attempt: attempt.episodes.returns.mean())

    def attempt(self, student: Student) -> Attempt:
        """Play a student that was not trained here, to learn which states it meets."""
        n_steps = Effort.for_size(
            len(student.parameters["votes"]), self.features.width, self.player.actuators.n_columns
        ).n_steps
        return Attempt(student, self._play(student, n_steps))

    def _least_return(self, n_episodes: int) -> float:
        """Below this, a mean of so many episodes is clearly worse than the teacher's."""
        returns = self.shown.returns
        return returns.mean() - 0.03 * abs(returns.mean()) - 3 * returns.std() * np.sqrt(1 / n_episodes + 1 / len(returns))

    def falls_short(self, attempt: Attempt) -> bool:
        return bool(attempt.episodes.returns.mean() < self._least_return(len(attempt.episodes.returns)))

    def _is_sound(self, attempt: Attempt) -> bool:
        """A mean can hide one crash among a dozen episodes."""
        return not self.falls_short(attempt) and attempt.episodes.returns.min() >= self._least_return(1)

    def _play(self, student: Student, n_steps: int) -> Episodes:
        def policy(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            return student.act(self.features(observations), masks)

        adviser = None if self.teacher.is_memoryless else self.teacher
        episodes = self.player.play(policy, self._next_episode, 2, n_steps, record=True, adviser=adviser)
        self._next_episode += len(episodes.returns)
        return episodes

    def _label(self, episodes: Episodes, episode_weights: np.ndarray) -> Lessons:
        """The teacher's targets at the states of the episodes, and at a state near each."""
        self.features.take_in(episodes.observations)
        n_kept = max(1, MAX_NUMBERS // self.features.n_entries)
        kept = self.rng.permutation(episodes.lengths.sum())[:n_kept]
        observations, weights = select(episodes.observations, kept), episode_weights.repeat(episodes.lengths)[kept]
        masks = None if episodes.masks is None else episodes.masks[kept]
        if self.teacher.is_memoryless:
            # These cost no steps, and teach the student to come back from where its errors take it.
            observations = combine(np.concatenate, [observations, self.features.nearby(observations, self.rng)])
            weights, masks = np.tile(weights, 2), None if masks is None else np.tile(masks, (2, 1))
            actions, scores = self.teacher.label(observations, masks)
        else:
            actions, scores = episodes.advice[kept], None  # type: ignore[index]
        rows = self.features(observations)
        targets, importance = self.imitation.targets(actions, scores, masks)
        remoteness = (rows * rows).sum(axis=1) / self.features.n_entries
        return Lessons(rows, targets.astype(np.float32), weights * importance / (1 + REMOTE_DISCOUNT * remoteness))

    def mixture(self, attempt: Attempt) -> PlainMixture:
        """The student in the user's units."""
        parameters = {name: part.astype(np.float64) for name, part in attempt.student.parameters.items()}
        means, whiteners, projection = self.gaussians.geometry(parameters, self.features)
        heights = np.exp(parameters["log_heights"] - parameters["log_heights"].max())
        seen = combine(np.concatenate, [self.shown.observations, attempt.episodes.observations])
        return PlainMixture(
            means,
            whiteners,
            heights[:, None] * self.imitation.weights(parameters["votes"]),
            cutoff=CUTOFF,
            domain=self.features.bounds,
            layout=self.features.layout,
            projection=projection,
            actuators=self.player.actuators,
            use_masking=self.player.use_masking,
            visits=self.features.visits(seen),
            examples=pick_examples(self.features.layout, keyed(seen)),
            preferences=True,
        )
