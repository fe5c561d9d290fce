"""``distill`` on small tasks whose right answers are known."""

import copy
import random
import re
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize

from sb3_sgmm import PlainMixture, distill
from sb3_sgmm._loading import load_json
from sb3_sgmm.distillation import _dagger as dagger
from sb3_sgmm.distillation import _distill as search
from sb3_sgmm.distillation._dagger import Teacher
from sb3_sgmm.envs._plants import Mass
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import Episodes, Player
from tests.tasks import Doors, small_model

# With little effort a student misses a question now and then, where its teacher misses none.
pytestmark = pytest.mark.filterwarnings("ignore:The student of")
PLANE = spaces.Box(-1, 1, (2,))


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(dagger.Budget, "for_size", lambda *sizes: dagger.Budget(2, 250, 100))
    monkeypatch.setattr(dagger, "EXTRA_ROUNDS", 0)
    monkeypatch.setattr(search, "N_STEPS", 400)


class Exam(gym.Env):
    """Twenty questions an episode. Each pays 1 for an action near ``answer(observation)``."""

    def __init__(self, answer=lambda obs: int(obs[0] > 0), observation_space=PLANE, action_space=None, length=20):
        self.answer, self.length, self.observation_space = answer, length, copy.deepcopy(observation_space)
        self.action_space = spaces.Discrete(2) if action_space is None else action_space

    def reset(self, seed=None, options=None):
        if seed is not None:
            self.observation_space.seed(seed)
        self.steps, self.question = 0, self.observation_space.sample()
        return self.question, {}

    def step(self, action):
        assert self.action_space.contains(action)
        reward = float(self.is_right(action, self.question))
        self.steps, self.question = self.steps + 1, self.observation_space.sample()
        return self.question, reward, False, self.steps == self.length, {}

    def is_right(self, action, question):
        space = self.action_space
        slack = 0.05 * (space.high - space.low) if isinstance(space, spaces.Box) else 0
        return (np.abs(action - np.asarray(self.answer(question))) <= slack).all()

    def grade(self, student):
        self.observation_space.seed(1)
        questions = [self.observation_space.sample() for _ in range(100)]
        return np.mean([self.is_right(student.predict(question)[0], question) for question in questions])


ODD_BOX = spaces.Box(np.float32([[10, -3, 7]]), np.float32([[500, -2, 7]]))
EXAMS = {
    "physical units": Exam(
        lambda obs: int((obs[0] - 1e5) / 100 > obs[1] * 1e6),
        spaces.Box(np.array([1e5 - 100, -1e-6, 4]), np.array([1e5 + 100, 1e-6, 4]), dtype=np.float64),
    ),
    "actions from 5": Exam(lambda obs: 5 + int(obs[0] > 0), action_space=spaces.Discrete(2, start=5)),
    "two actuators": Exam(lambda obs: (obs > 0) * [1, 2] - [1, 0], action_space=spaces.MultiDiscrete([2, 3], start=[-1, 0])),
    "switches": Exam(lambda obs: obs > 0, action_space=spaces.MultiBinary(2)),
    "odd bounds": Exam(lambda obs: [[255 + 200 * obs[0], -2.5 + 0.4 * obs[1], 7]], action_space=ODD_BOX),
    "wide": Exam(lambda obs: int(obs[7] > 0), spaces.Box(-1, 1, (30,))),
    "categories": Exam(lambda obs: int(obs % 3 == 0), spaces.Discrete(7, start=2)),
    "many categories": Exam(lambda obs: int(obs[1] == 1), spaces.MultiDiscrete([260, 2])),
    "dict": Exam(lambda obs: int(obs["x"][0] > obs["mode"] - 0.5), spaces.Dict(x=PLANE, mode=spaces.Discrete(2))),
    "tuple": Exam(lambda obs: int(obs[0] == 1 and obs[1][0] > 0), spaces.Tuple([spaces.Discrete(2), PLANE])),
    "grid": Exam(lambda obs: int(obs[1, 2, 0] > 127), spaces.Box(0, 255, (3, 3, 1), np.uint8)),
}


@pytest.mark.parametrize("axis_aligned", [False, True])
@pytest.mark.parametrize("name", EXAMS)
@pytest.mark.slow
def test_a_student_learns_a_function_on_every_kind_of_space(name, axis_aligned, tmp_path):
    exam = EXAMS[name]
    distill(exam.answer, exam, 5, axis_aligned, seed=0).export(tmp_path / "student.json")
    student = load_json(tmp_path / "student.json")
    assert (student.preferences, student.n_components, student.is_axis_aligned) == (True, 5, axis_aligned)
    assert exam.grade(student) >= 0.9
    assert ((student.visits.low <= student.examples) & (student.examples <= student.visits.high)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_rules_leave_out_what_does_not_matter(seed):
    exam = Exam(lambda obs: int(obs[2] > 0.3), spaces.Box(-1, 1, (5,)))
    assert distill(exam.answer, exam, 2, axis_aligned=True, seed=seed).used_axes.tolist() == [2]


def as_exam(model, normalizer=None):
    seen = (lambda obs: obs) if normalizer is None else normalizer.normalize_obs
    return Exam(lambda obs: model.predict(seen(obs), deterministic=True)[0], model.observation_space, model.action_space)


@pytest.mark.parametrize(
    ("algorithm", "action_space"),
    [
        (DQN, spaces.Discrete(3)),
        (QRDQN, spaces.Discrete(3)),
        (PPO, spaces.MultiDiscrete([2, 3])),
        (PPO, spaces.MultiBinary(2)),
        (SAC, spaces.Box(2, 6, (1,))),
    ],
)
@pytest.mark.slow
def test_a_student_acts_as_an_sb3_model_does(algorithm, action_space):
    env = Exam(lambda obs: 0, action_space=action_space)
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0)
    with th.no_grad():
        for name, parameter in model.policy.named_parameters():
            parameter *= "bias" not in name  # Or one action might always win.
    assert as_exam(model).grade(distill(model, env, 4, seed=0)) >= 0.9


@pytest.mark.parametrize("given", ["raw", "normalised", "monitored"])
@pytest.mark.slow
def test_a_student_takes_raw_observations_where_its_teacher_takes_normalised_ones(given):
    raw = Exam(observation_space=spaces.Box(900, 1100, (2,)))
    normalizer = VecNormalize(DummyVecEnv([lambda: copy.deepcopy(raw)] * 3))
    normalizer.obs_rms.mean[:], normalizer.obs_rms.var[:] = 1000, 3000
    model = PPO("MlpPolicy", normalizer, policy_kwargs={"net_arch": []}, seed=0)
    student = distill(model, {"raw": raw, "normalised": normalizer, "monitored": VecMonitor(normalizer)}[given], 2, seed=0)
    assert as_exam(model, normalizer).grade(student) >= 0.9
    assert as_exam(model).grade(student) < 0.7
    assert normalizer.training and (normalizer.obs_rms.mean == 1000).all()


@pytest.mark.slow
def test_statistics_under_a_frame_stack_stay_as_they_were_and_the_user_is_told():
    normalizer = VecNormalize(DummyVecEnv([Exam]))
    with pytest.warns(UserWarning, match="takes normalised observations"):
        distill(lambda obs: int(obs[2] > 0), VecFrameStack(normalizer, 2), 2, seed=0)
    assert normalizer.training and normalizer.norm_reward and not normalizer.obs_rms.mean.any()


@pytest.mark.parametrize(
    "make",
    [
        lambda: (small_model(Doors(in_info=True), use_masking=True), Doors(in_info=True)),
        lambda: (MaskablePPO("MlpPolicy", Doors(), policy_kwargs={"net_arch": []}, seed=0), Doors()),
        lambda: (lambda obs, action_masks: np.flatnonzero(action_masks)[-1], Doors(in_info=True)),
        lambda: (lambda obs: 2 * int(obs[0]), Doors()),
    ],
    ids=["SGMMQ", "MaskablePPO", "a function of the mask", "a function"],
)
@pytest.mark.slow
def test_masks_are_obeyed(make):
    teacher, env = make()
    student = distill(teacher, env, 2, seed=0)
    with opened(env) as (vec_env, _):
        expected = Teacher(teacher, vec_env, None)(np.float32([[0], [1]]), Doors.MASKS, True)
    assert student.use_masking
    assert student.predict([[0], [1]], action_masks=Doors.MASKS)[0].tolist() == expected.tolist()


@pytest.mark.slow
def test_a_function_that_reads_the_environment_is_asked_as_it_plays():
    exam = Exam()
    assert exam.grade(distill(lambda obs: exam.answer(exam.question), exam, 2, seed=0)) >= 0.9


def test_a_recurrent_teacher_keeps_its_state_within_an_episode():
    model = RecurrentPPO("MlpLstmPolicy", Exam(action_space=PLANE), policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    with opened(Exam(action_space=PLANE, length=3)) as (env, _):
        teacher = Teacher(model, env, None)
        demonstrations = Player(env, teacher.actuators, False, 0, 10).play(teacher, 0, 2, record=True, adviser=teacher)
    state = None
    for step, (observation, advice) in enumerate(zip(demonstrations.observations, demonstrations.advice, strict=True)):
        action, state = model.predict(observation, state, np.array([step == 3]), deterministic=True)
        np.testing.assert_allclose(advice, action, rtol=1e-4)
    teacher.test_memory(demonstrations, demonstrations.observations, np.random.default_rng(0))
    assert not teacher.is_memoryless


@pytest.mark.slow
def test_the_teacher_and_the_generators_stay_and_a_seed_decides_the_student():
    model = small_model(Exam()).learn(100)
    model.axis_names, model.action_names = ["level (m)", "flow"], ["shut", "open"]
    model.policy.set_training_mode(True)

    def state():
        arrays = model.policy.parameters_to_vector(), np.random.get_state()[1], th.get_rng_state().numpy()
        return random.getstate(), np.random.get_state()[2], model.policy.training, [array.tolist() for array in arrays]

    noisy = gym.wrappers.TransformObservation(Exam(), lambda obs: obs * random.random() * np.random.rand(), PLANE)
    before, first = state(), distill(model, noisy, 2, seed=3)
    assert state() == before
    np.random.seed(99)
    np.testing.assert_array_equal(distill(model, noisy, 2, seed=3).means, first.means)
    assert not np.array_equal(distill(model, noisy, 2, seed=4).means, first.means)
    assert (first.axis_names, first.action_names) == (("level (m)", "flow"), ("shut", "open"))
    assert distill(PlainMixture.from_model(model), Exam(), 2, seed=0).axis_names == first.axis_names


@pytest.mark.filterwarnings("error:.*student")
@pytest.mark.slow
def test_the_search_stops_at_the_smallest_size_and_scores_it_on_other_episodes(capsys):
    class Logged(Exam):
        def reset(self, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed)

    seeds = []
    student = distill(Exam().answer, Logged(), seed=0)
    assert student.n_components == 2
    found = re.search(r"(\d+) fresh episodes: student ([\d.]+), teacher 20 ", capsys.readouterr().out)
    count = int(found[1])
    # The last episodes are the teacher's, some of random play, and the student's.
    fresh = seeds[-count:]
    assert set(fresh).isdisjoint(seeds[: seeds.index(fresh[0])]) and min(map(seeds.count, fresh)) == 2
    exam, total = Exam(), 0
    for seed in fresh:
        observation = exam.reset(seed)[0]
        for _ in range(20):
            observation, reward, *_ = exam.step(student.predict(observation)[0])
            total += reward
    assert float(found[2]) == pytest.approx(total / count, abs=0.01)


@pytest.mark.slow
def test_a_student_that_loses_return_comes_with_a_warning(monkeypatch, capsys):
    monkeypatch.setattr(search, "SIZES", (1, 2))
    stripes = Exam(lambda obs: int(obs[0] * 5) % 2)
    with pytest.warns(UserWarning, match="No student of up to 2 Gaussians keeps"):
        distill(stripes.answer, stripes, seed=0)
    assert "teacher 20 " in capsys.readouterr().out
    with pytest.warns(UserWarning, match="1 Gaussian does not keep"):
        distill(stripes.answer, stripes, 1, seed=0)


@pytest.mark.parametrize("shift", [0, 5, -5])
@pytest.mark.slow
def test_a_costly_student_is_not_excused_by_how_bad_random_play_is(shift, capsys):
    plant = Mass(max_force=100, n_steps=40)
    env = gym.wrappers.TransformReward(plant, lambda reward: reward + shift)
    with pytest.warns(UserWarning, match="1 Gaussian does not keep"):
        distill(plant.reference(), env, 1, seed=0, verbose=1)
    teacher, allowed = map(float, re.search(r"teacher (\S+) .* where (\S+) will do", capsys.readouterr().out).groups())
    assert allowed == pytest.approx(0.05 * (teacher - 40 * shift), rel=0.03)


@pytest.mark.filterwarnings("error:.*student")
@pytest.mark.slow
def test_a_tolerance_decides_the_size_and_the_warning(capsys):
    exam = Exam()
    # One Gaussian has one answer, which is right half of the time.
    assert distill(exam.answer, exam, seed=0, tolerance=15).n_components == 1
    assert "where -15 will do" in capsys.readouterr().out
    distill(exam.answer, exam, 1, seed=0, tolerance=15)
    with pytest.warns(UserWarning, match="does not keep"):
        distill(exam.answer, exam, 1, seed=0, tolerance=5)


def test_one_runaway_among_fresh_episodes_is_warned_of():
    def episodes(returns):
        return Episodes(np.array(returns), np.ones(len(returns)), 0)

    def complaint(returns):
        comparison = search.Comparison(episodes([-3.0] * 20), episodes(returns), 0.15)
        student = PlainMixture([[0]], [[[1]]], [[0, 1]])
        return search._report(student, SimpleNamespace(compare=lambda *_: comparison), "", str)

    assert complaint([-3.0] * 19 + [-3e4]) and not complaint([-2.7, -3.7] * 10)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_a_student_is_familiar_with_ordinary_starts_of_a_long_episode_and_not_with_wild_ones(seed):
    # The mass rests at the origin in most steps, and training sees few starts.
    plant = Mass(n_steps=400)
    student = distill(plant.reference(), plant, 2, seed=seed)
    starts = np.array([plant.reset(seed=1000 + index)[0] for index in range(100)])
    assert student.explain(starts).familiar.all()
    assert not student.explain([[2.5, 0], [0, -2.5]]).familiar.any()


@pytest.mark.slow
def test_a_student_takes_the_environments_names_unless_its_teacher_has_some():
    plant = Mass(n_steps=20)
    student = distill(plant.reference(), plant, 2, seed=0)
    assert (student.axis_names, student.action_names) == (plant.axis_names, plant.action_names)
    second = distill(student.with_names(axes=["x", "v"]), plant, 2, seed=0)
    assert (second.axis_names, second.action_names) == (("x", "v"), plant.action_names)


@pytest.mark.slow
def test_an_endless_episode_is_cut(capsys):
    exam = Exam(length=None)
    assert exam.grade(distill(exam.answer, exam, 2, seed=0, max_episode_steps=30, verbose=1)) >= 0.9
    assert "cut at 30 steps" in capsys.readouterr().out


@pytest.mark.slow
def test_an_id_gives_the_tasks_names():
    student = distill(lambda obs: int(obs[2] + 0.5 * obs[3] > 0), "CartPole-v1", 2, seed=0, max_episode_steps=50)
    assert student.action_names == ("push left", "push right")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"teacher": "model.zip"}, "Load a saved model first"),
        ({"teacher": lambda obs: 2}, "must return one action.*returned 2"),
        ({"teacher": lambda obs: (1, None)}, "must return one action"),
        ({"teacher": lambda obs: [np.nan, 0], "env": Exam(action_space=PLANE)}, "not a number"),
        ({"teacher": PlainMixture(np.zeros((1, 3)), [np.eye(3)], [[0, 1]])}, "the environment that it was trained on"),
        ({"env": "NoSuchTask-v0"}, "Cannot make"),
        ({"env": None}, "env must be"),
        ({"env": gym.wrappers.TransformObservation(Exam(), lambda obs: obs * np.nan, PLANE)}, "NaN"),
        ({"max_components": 0}, "max_components must be"),
        ({"axis_aligned": "no"}, "axis_aligned must be"),
        ({"max_components": 10**8}, "GiB of memory"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": np.nan}, "tolerance must be"),
        ({"tolerance": "3%"}, "tolerance must be"),
        ({"refine_steps": -1}, "refine_steps must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        distill(**{"teacher": Exam().answer, "env": Exam(), "max_components": 2, **changes})
