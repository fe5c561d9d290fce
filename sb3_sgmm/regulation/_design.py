"""The stages of ``regulate``, and how they share its steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from sb3_sgmm.common._wording import counted, warn
from sb3_sgmm.evaluation._statistics import paired_gain
from sb3_sgmm.evaluation._targets import Targets
from sb3_sgmm.model._control_law import MAX_READING, ControlLaw
from sb3_sgmm.model._observations import Part
from sb3_sgmm.regulation._base import Base
from sb3_sgmm.regulation._bump_tests import bump_tests, random_play
from sb3_sgmm.regulation._margins import N_TRIALS, margins
from sb3_sgmm.regulation._plant import Plant
from sb3_sgmm.regulation._player import Episode, MakeActor, Player, returns_of
from sb3_sgmm.regulation._regulator import Regulator
from sb3_sgmm.regulation._report import Approach, Report, Stage
from sb3_sgmm.regulation._trim import LearnedTrim, TrimEnv
from sb3_sgmm.regulation._tuning import LawSearch, best_law

#: Shares of the steps. The search for the law, or with a base for the rules, gets what is left.
BUMP_TESTS, SETTINGS = 0.04, 0.06
LEARNING, STRENGTHS, RULES = 0.12, 0.035, 0.09
FINAL_TEST, MARGINS = 0.08, 0.03
#: The share for each time that a controller is played only to see which states it meets.
WATCHING = 0.01
#: Fewer steps than this teach SGMMQ nothing, so the law gets them.
MIN_LEARNING_STEPS = 4000
#: A trim is kept if it gains with this confidence.
CONFIDENCE = 0.95
#: A reading is familiar up to this share of its range in the design's episodes beyond that range.
FAMILIAR_SLACK = 0.5
N_EXAMPLES = 60


@dataclass(frozen=True)
class Problem:
    """
    What the user asked for.

    :param max_move: For each actuator, or None
    :param layout: How an observation is flattened. By default it is a vector
    :param action: An action's shape and type. By default it is a vector of float32
    """

    targets: Targets
    action_names: Sequence[str]
    base: Any = None
    max_move: np.ndarray | None = None
    layout: Sequence[Part] | None = None
    action: Part | None = None


def design(
    plant: Plant,
    problem: Problem,
    n_steps: int,
    rng: np.random.Generator,
    *,
    trim: bool = True,
    progress_bar: bool | None = None,
) -> Regulator:
    """
    :param trim: Whether to learn one. That needs a plant whose steps give their rewards
    :param progress_bar: None shows one on a terminal
    """
    hidden = None if progress_bar is None else not progress_bar
    with tqdm(total=n_steps, unit=" steps", unit_scale=True, disable=hidden) as bar:
        regulator = _Design(plant, problem, n_steps, rng, bar).run(trim and LEARNING * n_steps >= MIN_LEARNING_STEPS)
        bar.total = bar.n
    report = regulator._report
    if report.n_trips or any(approach.n_crossed for approach in report.approaches):
        warn("No regulator was found that keeps the plant safe. " + " ".join(report.limits_text(regulator.axis_names)))
    return regulator


@dataclass(frozen=True)
class _Entry:
    """A stage's result. One without a law is a step on the way, which is scored but cannot be kept."""

    name: str
    law: ControlLaw | None
    make_actor: MakeActor | None = None

    def play(self, player: Player, seeds: list[int]) -> np.ndarray:
        if self.make_actor is not None:
            return player.run(self.make_actor, 1, seeds)[0]
        assert self.law is not None
        return player.play([self.law], seeds)[0]


class _Design:
    def __init__(self, plant: Plant, problem: Problem, n_steps: int, rng: np.random.Generator, bar: tqdm) -> None:
        self._problem, self._n_steps, self._rng, self._bar = problem, n_steps, rng, bar
        base = None if problem.base is None else Base(problem.base, len(plant.low))
        self._player = Player(plant, problem.targets, base, n_steps, int(rng.integers(2**20, 2**30)), bar.update)
        measured, set_points = zip(*problem.targets.loops, strict=True)
        columns = [-1 if column is None else column for column in set_points]
        idle = ControlLaw.idle(len(problem.targets.names), measured, columns, plant.low, plant.high)
        max_move = idle.max_move if problem.max_move is None else np.minimum(problem.max_move, idle.max_move)
        self._idle = replace(idle, max_move=max_move, has_base=base is not None)
        self._seen: list[Episode] = []

    def _steps(self, share: float) -> float:
        return share * self._n_steps

    def _n_episodes(self, share: float, most: int) -> int:
        return int(np.clip(self._steps(share) / self._player.episode_steps, 1, most))

    def _steps_to_spare(self, share: float = 0.0) -> float:
        """Those that neither the final checks nor this further share will need."""
        episode_steps = self._player.episode_steps
        reserved = max(self._steps(FINAL_TEST), 12 * episode_steps) + max(self._steps(MARGINS), N_TRIALS * episode_steps)
        return self._player.n_steps_left - reserved - self._steps(share)

    def _watch(self, law: ControlLaw) -> list[Episode]:
        episodes = list(self._player.play([law], self._player.new_seeds(self._n_episodes(WATCHING, most=30) + 1)).flat)
        self._seen += episodes
        return episodes

    def run(self, wants_trim: bool) -> Regulator:
        player, rng = self._player, self._rng
        self._bar.set_description("Testing the plant")
        survey = random_play(player, self._idle, self._steps(BUMP_TESTS / 4), rng)
        if player.base is not None:
            if player.base.has_hidden_memory([player.plant.observations(row[None])[0] for row in survey.readings[:10]]):
                warn(
                    "base has a memory, or is random, and no reset() clears that. Each episode then starts with what the "
                    "last one left. Give it a reset(), or pass a class or a function of no arguments that makes a new one."
                )
            entries = [_Entry("your controller", self._idle), *self._trims(self._idle, self._watch(self._idle))]
            return self._finish(entries, survey.echoes)

        findings = bump_tests(player, survey, self._steps(BUMP_TESTS * 3 / 4), rng)
        self._bar.set_description("Searching the law")
        search = LawSearch(player, findings, self._steps(SETTINGS), self._watch, rng)
        first = _Entry("PID from bump tests", search.law)
        search.run(self._steps_to_spare((LEARNING + 3 * WATCHING + STRENGTHS + RULES) * wants_trim))
        trims = self._trims(search.law, self._watch(search.law)) if wants_trim else []
        if len(trims) == 1:
            self._bar.set_description("Searching the law")
            search.run(self._steps_to_spare())
        return self._finish([first, _Entry("searched law", search.law), *trims], survey.echoes)

    def _trims(self, law: ControlLaw, episodes: list[Episode]) -> list[_Entry]:
        """SGMMQ's trim and its rules. If these show no promise, and a law can use their steps, only the first."""
        player, rng = self._player, self._rng
        self._bar.set_description("Learning the trim")
        learned = LearnedTrim(TrimEnv(player, law, episodes), self._steps(2 * LEARNING if law.has_base else LEARNING), rng)
        entries = [_Entry(f"SGMMQ's trim, {counted(learned.n_components, 'Gaussian')}", None, learned.actor)]
        self._bar.set_description("Shrinking the trim")
        rules = learned.shrunk(self._n_episodes(WATCHING, most=30), rng)
        strengths = (0.0, 0.5, 1.0)
        strength = strengths[best_law(player, [rules.law(each) for each in strengths], self._steps(STRENGTHS))]
        if not strength:
            if not law.has_base:
                return entries
            # A base cannot be searched further, but rules on its errors can still change its gains.
            rules, strength = rules.on_errors(), 1.0
        tuned = rules.tuned(strength, self._steps_to_spare(), rng)
        assert tuned.trim is not None
        return [*entries, _Entry(f"trim of {len(tuned.trim.votes)} rules", tuned)]

    def _finish(self, entries: list[_Entry], echoes: np.ndarray) -> Regulator:
        """Play every stage on the same fresh episodes, keep those that win, and measure the result."""
        player = self._player
        self._bar.set_description("Checking")
        n_margin_seeds = self._n_episodes(MARGINS / N_TRIALS, most=10)
        n_seeds = (player.n_steps_left / player.episode_steps - N_TRIALS * n_margin_seeds) / len(entries)
        seeds = player.new_seeds(int(np.clip(n_seeds, 1, 200)))
        played = [entry.play(player, seeds) for entry in entries]
        best, stages = 0, []
        for index, (entry, episodes) in enumerate(zip(entries, played, strict=True)):
            verdict = ""
            if index and entry.law:
                # Gaussians have to prove their worth. One law is as simple as another.
                is_kept = self._wins(episodes, played[best], must_be_clear=entry.law.trim is not None)
                best, verdict = (index, "kept") if is_kept else (best, "dropped: no clear gain")
            n_crossed = sum(player.violation(episode) > 0 for episode in episodes.flat)
            stages.append(Stage(entry.name, returns_of(episodes).mean(axis=0).tolist(), n_crossed, verdict))
        law, episodes = entries[best].law, played[best]
        assert law is not None
        law = replace(law, familiar=_familiar([*self._seen, *episodes.flat]))
        gain, delay = margins(player, law, echoes, seeds[:n_margin_seeds], episodes[:n_margin_seeds])
        n_trips, cut_at = sum(int(each.has_tripped) for each in episodes.flat), player.horizon if player.was_cut else None
        report = Report(stages, self._approaches(episodes), n_trips, gain, delay, episodes.size, cut_at, player.n_steps)
        problem, examples = self._problem, episodes[0, 0].readings[:N_EXAMPLES]
        forms = {"layout": problem.layout, "action": problem.action, "base": problem.base}
        return Regulator(law, problem.targets.names, problem.action_names, examples, report, **forms)

    def _wins(self, new: np.ndarray, old: np.ndarray, must_be_clear: bool) -> bool:
        """Crossing limits less often wins. Else the return must be higher, and clearly lower on no variant."""
        returns, violations, _ = self._player.scores(np.array([new, old]))
        new_count, old_count = np.count_nonzero(violations, axis=1)
        if new_count != old_count:
            # A trim that avoids one more crossing by luck must not cost much return.
            is_luck = must_be_clear and old_count - new_count < 3 and paired_gain(returns[0], returns[1], CONFIDENCE).is_worse
            return bool(new_count < old_count) and not is_luck
        if 2 * old_count > violations.shape[1] and violations[0].sum() != violations[1].sum():
            # Where most episodes fail, an earlier trip can have the higher return.
            return bool(violations[0].sum() < violations[1].sum())
        gain = paired_gain(returns[0], returns[1], CONFIDENCE)
        if not must_be_clear:
            return gain.mean > 0
        on_variants = zip(returns_of(new).T, returns_of(old).T, strict=True)
        return gain.is_better and not any(paired_gain(*pair, CONFIDENCE).is_worse for pair in on_variants)

    def _approaches(self, episodes: np.ndarray) -> list[Approach]:
        approaches = []
        for column, low, high in self._problem.targets.limits:
            values = [episode.readings[1:, column] for episode in episodes.flat]
            lowest, highest = np.array([[each.min(), each.max()] for each in values]).T
            lower, upper = (bound if math.isfinite(bound) else None for bound in (low, high))
            n_crossed = int(np.sum((lowest < low) | (highest > high)))
            approaches.append(Approach(column, lower, upper, float(lowest.min()), float(highest.max()), n_crossed))
        return approaches


def _familiar(episodes: list[Episode]) -> np.ndarray:
    readings = np.concatenate(
        [episode.readings for episode in [each for each in episodes if not each.has_tripped] or episodes]
    )
    low, high = readings.min(axis=0), readings.max(axis=0)
    slack = FAMILIAR_SLACK * (high - low) + 1e-5 * np.abs(high)
    return np.clip([low - slack, high + slack], -MAX_READING, MAX_READING)
