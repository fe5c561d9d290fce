"""DAgger (Ross et al., 2011): the student plays, the teacher labels the states that it meets, and the student is refitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.distillation._gaussians import MAX_AXES, Features, choose_gaussians, stacked
from sb3_sgmm.distillation._student import Lessons, Student, choose_imitation
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, combine, select
from sb3_sgmm.evaluation._episodes import Episodes, Player
from sb3_sgmm.model._capacity import check_spaces
from sb3_sgmm.model._names import task_names
from sb3_sgmm.model._observations import bounds_of, keyed, layout_of
from sb3_sgmm.model._visited import pick_examples
from sb3_sgmm.training._masks import METHOD

FIRST_RATE, LATER_RATE = 0.15, 0.06
#: Further rounds for a student that does well in most episodes, but not in all.
EXTRA_ROUNDS = 5
#: The states of its failed episodes are drawn this many times as often.
FAILURE_WEIGHT = 3.0
#: A state's weight is divided by 1 + this times its mean squared feature. A few Gaussians cannot also fit remote states.
REMOTE_DISCOUNT = 0.3
#: The states that one round adds to the lessons hold at most this many numbers.
MAX_NUMBERS = 2**22
#: Far beyond a model's cutoff, since a student's ranking is as good where its Gaussians are faint. Still safe in float32.
CUTOFF = 70.0
#: A student's familiar ranges cover at least this many episodes of its teacher.
N_RANGE_EPISODES = 20


class Teacher(Controller):
    """A controller that also labels states for a student."""

    role = "teacher"

    def __init__(self, source: ControllerLike, env: VecEnv, normalizer: VecNormalize | None) -> None:
        check_spaces(env.observation_space, env.action_space, 1, flattens=True)
        super().__init__(source, env, normalizer)
        self._layout = layout_of(env.observation_space)
        self._env = env
        #: Whether it acts on the observation alone, and so can be asked later, and about states that never occurred.
        self.is_memoryless = False
        if not self._is_model and not self.actuators.is_continuous and env.has_attr(METHOD):
            # A function may obey the masks without taking them as an argument, but its student must be given them.
            self.use_masking = True

    def test_memory(self, shown: Episodes, nearby: Any, rng: np.random.Generator) -> None:
        """Set ``is_memoryless``. A function has no memory if it repeats its actions when asked again in another order."""
        has_state = self._predict is not None and self._predict.state is not None
        if self._is_model or has_state:
            self.is_memoryless = not has_state
            return
        assert shown.advice is not None
        rows = rng.permutation(len(shown.advice))[:200]
        masks = None if shown.masks is None else shown.masks[rows]
        try:
            self(select(nearby, rows), masks, True)
            self.is_memoryless = np.array_equal(self(select(shown.observations, rows), masks, True), shown.advice[rows])
        except Exception:  # A lookup table may fail on new states. It is then asked only during play.
            self.is_memoryless = False

    def label(self, observations: Any, masks: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """A memoryless teacher's actions, and its Q-values or logits if it has those for discrete actions."""
        actions = self(observations, masks, True)
        has_scores = self._is_model and not self.actuators.is_continuous
        return actions, _scores(self._policy, self._as_trained(observations)) if has_scores else None

    def named(self, student: PlainMixture) -> PlainMixture:
        """The student with the teacher's names, or else those of the environment."""
        axes, actions = (getattr(self.source, name, None) for name in ("axis_names", "action_names"))
        if self._is_model and [part.shape for part in self.own_spaces()[0]] != [part.shape for part in self._layout]:
            axes = None  # They are those of a transposed grid.
        own_axes, own_actions = task_names(self._env, student.n_axes, len(student.action_names))
        # A model that was given no names has numbered ones, which those of the environment replace.
        named = student.with_names(axes, actions)
        return named.with_names(
            own_axes if named.axis_names == student.axis_names else None,
            own_actions if named.action_names == student.action_names else None,
        )


@th.no_grad()
def _scores(policy: Any, observations: Any) -> np.ndarray | None:
    """One column for each choice of each actuator."""
    if hasattr(policy, "q_values"):
        return policy.q_values(observations)
    tensors = policy.obs_to_tensor(observations)[0]
    if hasattr(policy, "q_net"):
        return policy.q_net(tensors).cpu().numpy()
    if hasattr(policy, "quantile_net"):
        return policy.quantile_net(tensors).mean(dim=1).cpu().numpy()
    if not hasattr(policy, "get_distribution"):
        return None
    distribution = policy.get_distribution(tensors)
    parts = getattr(distribution, "distributions", None) or distribution.distribution
    if isinstance(parts, th.distributions.Bernoulli):
        return th.stack([th.zeros_like(parts.logits), parts.logits], dim=-1).flatten(1).cpu().numpy()
    return th.cat([part.logits for part in (parts if isinstance(parts, list) else [parts])], dim=1).cpu().numpy()


class Budget(NamedTuple):
    """How much a student is trained: the rounds, and the environment steps and the updates of each."""

    n_rounds: int
    n_steps: int
    n_updates: int

    @staticmethod
    def for_size(n_components: int, n_features: int, n_columns: int) -> "Budget":
        n_axes = min(n_features, MAX_AXES)
        factor = float(np.clip(n_components * (n_axes * (n_axes + 3) / 2 + n_columns) / 72, 1, 3.5))
        return Budget(round(4 + factor), round(1000 * factor), round(200 * factor))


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
        n_steps = Budget.for_size(typical_size, self.features.width, player.actuators.n_columns).n_steps
        self.demonstrations = player.play(teacher, 0, 4, n_steps, record=True, adviser=teacher)
        self.features.update(self.demonstrations.observations)
        teacher.test_memory(self.demonstrations, self.features.perturbed(self.demonstrations.observations, rng), rng)
        self._next_episode = len(self.demonstrations.returns)
        # A student that never finishes should not fill the lessons with one episode.
        self.player = replace(player, horizon=min(player.horizon, 2 * int(self.demonstrations.lengths.max()) + 20))
        self.gaussians = choose_gaussians(self.features.width, axis_aligned)
        self.imitation = choose_imitation(player.actuators)
        self._first_lessons = self._label(self.demonstrations, np.ones(len(self.demonstrations.returns)))

    def train(self, n_components: int) -> Attempt:
        """The last student whose episodes were as good as the teacher's, or else the one with the best."""
        budget, rng = Budget.for_size(n_components, self.features.width, self.player.actuators.n_columns), self.rng
        lessons = self._first_lessons
        candidates: list[Student] = []
        attempts: list[Attempt] = []
        for index in range(budget.n_rounds + EXTRA_ROUNDS):
            if index < 2 or (index % 2 and not self._matches_teacher(attempts[-1])):
                # A few Gaussians easily stick in a local minimum, so restarts compete with them while episodes fail.
                candidates += [Student.start(self.gaussians, self.imitation, n_components, lessons, rng) for _ in range(2)]
                candidates = [
                    min(candidates, key=lambda candidate: candidate.fit(lessons, budget.n_updates // 2, FIRST_RATE, rng))
                ]
            candidates[0].fit(lessons, budget.n_updates, LATER_RATE, rng)
            student = candidates[0].pruned(lessons, rng)
            episodes = self._play(student, budget.n_steps)
            attempts.append(Attempt(student, episodes))
            failed = episodes.returns < self._least_return(1)
            mostly_failed = failed.mean() > 0.5
            if index + 1 >= budget.n_rounds and (mostly_failed or all(map(self._matches_teacher, attempts[-2:]))):
                break
            added = self._label(episodes, np.where(failed & ~mostly_failed, FAILURE_WEIGHT, 1.0))
            lessons = Lessons(*(stacked(pair) for pair in zip(lessons, added, strict=True)))
        later = attempts[len(attempts) // 2 :]
        good = [attempt for attempt in later if self._matches_teacher(attempt)]
        return good[-1] if good else max(attempts, key=lambda attempt: attempt.episodes.returns.mean())

    def attempt(self, student: Student) -> Attempt:
        """Play a student that was not trained here, to learn which states it meets."""
        n_steps = Budget.for_size(
            len(student.parameters["votes"]), self.features.width, self.player.actuators.n_columns
        ).n_steps
        return Attempt(student, self._play(student, n_steps))

    def widen_ranges(self, student: PlainMixture) -> None:
        """
        Make all that the teacher meets familiar to the student, and play more of its episodes for that if they are few.

        A good regulator is near its set point in most steps, so quantiles alone would call a step of the set point unusual.
        """
        assert student.visits is not None
        summaries = [self.features.visits(self.demonstrations.observations)]
        # A few episodes at a time, since wide observations of all of them might not fit in memory.
        n_at_once = self.player.env.num_envs
        for index in range(len(self.demonstrations.returns), N_RANGE_EPISODES, n_at_once):
            observations = self.player.play(self.teacher, self._next_episode + index, n_at_once, record=True).observations
            self.features.update(observations)
            summaries.append(self.features.visits(observations))
        low, high = np.min([each.low for each in summaries], axis=0), np.max([each.high for each in summaries], axis=0)
        student.visits = student.visits._replace(
            low=np.minimum(student.visits.low, low),
            usual_low=np.minimum(student.visits.usual_low, low),
            usual_high=np.maximum(student.visits.usual_high, high),
            high=np.maximum(student.visits.high, high),
        )

    def _least_return(self, n_episodes: int) -> float:
        """A mean return over ``n_episodes`` that is below this is clearly worse than the teacher's."""
        returns = self.demonstrations.returns
        return returns.mean() - 0.03 * abs(returns.mean()) - 3 * returns.std() * np.sqrt(1 / n_episodes + 1 / len(returns))

    def falls_short(self, attempt: Attempt) -> bool:
        return bool(attempt.episodes.returns.mean() < self._least_return(len(attempt.episodes.returns)))

    def _matches_teacher(self, attempt: Attempt) -> bool:
        """Both the mean and the worst episode must do, since a mean can hide one crash among a dozen episodes."""
        return not self.falls_short(attempt) and attempt.episodes.returns.min() >= self._least_return(1)

    def _play(self, student: Student, n_steps: int) -> Episodes:
        def policy(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            return student.act(self.features(observations), masks)

        adviser = None if self.teacher.is_memoryless else self.teacher
        episodes = self.player.play(policy, self._next_episode, 2, n_steps, record=True, adviser=adviser)
        self._next_episode += len(episodes.returns)
        return episodes

    def _label(self, episodes: Episodes, episode_weights: np.ndarray) -> Lessons:
        """The teacher's targets at the states of the episodes, and at a perturbed copy of each."""
        self.features.update(episodes.observations)
        n_kept = max(1, MAX_NUMBERS // self.features.n_entries)
        kept = self.rng.permutation(episodes.lengths.sum())[:n_kept]
        observations, weights = select(episodes.observations, kept), episode_weights.repeat(episodes.lengths)[kept]
        masks = None if episodes.masks is None else episodes.masks[kept]
        if self.teacher.is_memoryless:
            # Perturbed states cost no steps, and teach the student to recover from its own errors.
            observations = combine(np.concatenate, [observations, self.features.perturbed(observations, self.rng)])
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
        seen = combine(np.concatenate, [self.demonstrations.observations, attempt.episodes.observations])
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
