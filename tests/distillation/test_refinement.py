"""``distill(..., refine_steps=N)``."""

import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm import distill
from sb3_sgmm.distillation import _distill as search
from sb3_sgmm.distillation._dagger import Dagger, Teacher
from sb3_sgmm.distillation._distill import Improvement
from sb3_sgmm.distillation._refinement import ACTION_CHANGE, _FreeNumbers, quick_policy
from sb3_sgmm.evaluation._controllers import combine
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import Player, play
from tests.distillation.test_distill import EXAMS, Exam, little_effort  # noqa: F401
from tests.tasks import Doors

pytestmark = pytest.mark.filterwarnings("ignore:The student of")


class Valve(gym.Env):
    """The best opening is half of the first reading. An opening beyond ``bursts_at`` costs without limit."""

    observation_space = spaces.Box(-1, 1, (2,))
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, bursts_at=np.inf):
        self.bursts_at = bursts_at
        self.seeds = []
        self.n_steps = self.n_bursts = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.seeds.append(seed)
        self.left = 6
        return self.read(), {}

    def read(self):
        self.readings = self.np_random.uniform(-1, 1, 2).astype(np.float32)
        return self.readings

    def step(self, action):
        bursts = action[0] > self.bursts_at
        cost = np.inf if bursts else float(action[0] - self.readings[0] / 2) ** 2
        self.left -= 1
        self.n_steps += 1
        self.n_bursts += bursts
        return self.read(), -cost, False, self.left == 0, {}


def timid(readings):
    return readings[0] / 4 - 0.2


def cost(controller):
    return -play(controller, Valve(), 50, seed=0).returns.mean()


@pytest.mark.slow
def test_a_refined_student_beats_its_teacher_within_its_steps_and_leaves_no_trace(empty_folder, tmp_path, capsys):
    unrefined, env = Valve(), Valve()
    student = distill(timid, unrefined, 2, axis_aligned=True, seed=0)
    generator = np.random.get_state()[1].tolist()
    refined = distill(timid, env, 2, axis_aligned=True, seed=0, refine_steps=8000, verbose=0)
    assert cost(refined) < 0.3 * min(cost(timid), cost(student))
    assert refined.is_axis_aligned and refined.used_axes.tolist() == student.used_axes.tolist() == [0]
    # The rest are the episodes that test and score it.
    assert 8000 <= env.n_steps - unrefined.n_steps < 10_000
    assert capsys.readouterr() == ("", "") and not list(tmp_path.iterdir())
    assert np.random.get_state()[1].tolist() == generator


@pytest.mark.slow
def test_both_returns_are_reported_and_a_seed_decides_the_result(capsys):
    first, second = (distill(timid, Valve(), 2, seed=1, refine_steps=2000) for _ in range(2))
    np.testing.assert_array_equal(first.weights, second.weights)
    printed = capsys.readouterr()
    before, after = map(float, re.search(r"from (\S+) to (\S+)\. The refined student is kept", printed.out).groups())
    assert before < after and "Refining: 100%" in printed.err


@pytest.mark.slow
def test_a_search_that_does_harm_is_undone_on_episodes_that_it_never_saw(monkeypatch, capsys):
    refine, env, searched = search.refine, Valve(), set()

    def harmful(attempt, *arguments):
        student = refine(attempt, *arguments) or attempt.student.copy()
        searched.update(env.seeds)
        env.seeds.clear()
        student.parameters["votes"] -= 1
        return student

    monkeypatch.setattr(search, "refine", harmful)
    kept = distill(timid, env, 2, seed=0, refine_steps=500)
    np.testing.assert_array_equal(kept.weights, distill(timid, Valve(), 2, seed=0).weights)
    assert "undone" in capsys.readouterr().out and searched.isdisjoint(env.seeds)


@pytest.mark.slow
def test_candidates_that_blow_the_plant_up_do_not_end_the_search():
    env = Valve(bursts_at=0.35)
    refined = distill(timid, env, 2, seed=0, refine_steps=3000, tolerance=1, verbose=0)
    assert env.n_bursts > 0 and cost(refined) < 1.1 * cost(timid)


@pytest.mark.slow
def test_candidates_obey_masks():
    def wasteful(room, action_masks):
        return np.flatnonzero(action_masks)[0]

    # Doors fails on a forbidden action.
    student = distill(wasteful, Doors(), 2, seed=0, refine_steps=1000, verbose=0)
    assert play(student, Doors(), 1, 0).returns >= play(wasteful, Doors(), 1, 0).returns


@pytest.mark.parametrize(
    ("gains", "is_clear"),
    [
        ([0.1, 0.2] * 25, True),
        ([0.1] * 49 + [1e6], True),
        ([0.1] * 49 + [-4], False),
        ([1.1, -1] * 25, False),
        ([0] * 50, False),
        ([1] * 49 + [-np.inf], False),
    ],
)
def test_only_a_clear_gain_is_kept(gains, is_clear):
    assert Improvement(np.zeros(50), np.array(gains, float)).is_clear() == is_clear


@pytest.mark.slow
def test_a_student_that_cannot_be_bettered_is_returned_as_it_was(capsys):
    exam = Exam(lambda obs: 0)
    refined = distill(exam.answer, exam, 1, seed=0, refine_steps=2000)
    np.testing.assert_array_equal(refined.weights, distill(exam.answer, exam, 1, seed=0).weights)
    assert "found no better student" in capsys.readouterr().out


@pytest.mark.slow
def test_the_first_candidates_act_nearly_as_the_student_does_however_sharp_it_is():
    rng = np.random.default_rng(0)
    with opened(Valve()) as (env, _):
        teacher = Teacher(timid, env, None)
        dagger = Dagger(teacher, Player(env, teacher.actuators, False, 0, 20), False, 2, rng)
        student = dagger.train(2).student
    rows = dagger.features(dagger.demonstrations.observations)
    for narrowing in (1, 4):
        student.parameters["whiteners"] *= narrowing
        numbers, actions = _FreeNumbers(student), student.smooth_actions(rows)
        candidates = rng.normal(numbers.start, numbers.step_sizes(rows), (50, len(numbers.start)))
        changes = [numbers.student(candidate).smooth_actions(rows) - actions for candidate in candidates]
        assert np.std(changes) / actions.std() == pytest.approx(ACTION_CHANGE, rel=0.4)


@pytest.mark.parametrize("name", ["physical units", "two actuators", "odd bounds", "wide", "many categories", "tuple"])
@pytest.mark.slow
def test_the_search_plays_what_is_returned_also_far_from_training(name):
    exam = EXAMS[name]
    with opened(exam) as (env, _):
        teacher = Teacher(exam.answer, env, None)
        dagger = Dagger(teacher, Player(env, teacher.actuators, False, 0, 20), False, 3, np.random.default_rng(0))
        attempt = dagger.train(3)
    observations = combine(np.array, [exam.observation_space.sample() for _ in range(100)])
    for narrowing in (1, 30):
        attempt.student.parameters["whiteners"] *= narrowing
        actions = quick_policy(attempt.student, dagger.features)(observations, None, True)
        np.testing.assert_allclose(actions, dagger.mixture(attempt).predict(observations)[0], rtol=1e-5)
