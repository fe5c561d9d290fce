"""``regulate`` from end to end. Most designs here have too few steps for a trim, which keeps them quick."""

import copy
import itertools
import pickle
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from sb3_sgmm import Log, Regulator, cli, compare, load_json, regulate
from tests.regulation.plants import PI, Lag, play

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]

LOOP = {"level": "set point"}


@pytest.fixture(scope="module")
def designed():
    env = Lag()
    return regulate(env, LOOP, n_steps=30_000), env.n_steps


@pytest.fixture
def regulator(designed):
    designed[0].reset()
    return copy.deepcopy(designed[0])


@pytest.fixture(scope="module")
def trimmed():
    """A proportional controller that is too weak leaves much for a trim."""
    base = lambda observation: 50 + observation[1] - observation[0]  # noqa: E731
    env = Lag()
    return regulate(env, LOOP, base=base, n_steps=35_000), env.n_steps


def test_it_matches_the_best_pi_of_a_grid_within_its_steps(designed):
    regulator, n_steps = designed
    best = max(play(PI(*gains), Lag())[0] for gains in itertools.product((1, 1.5, 2, 3, 4), (0.3, 0.45, 0.6, 0.9)))
    assert play(regulator, Lag())[0] > 1.01 * best
    assert 22_500 < n_steps <= 30_000 and n_steps == regulator._report.n_steps


def test_it_removes_the_offset_of_a_load_that_it_never_met(regulator):
    level, goal, _ = np.array(play(regulator, Lag(length=300, load=4), 3)[1])[:, -1].T
    assert level == pytest.approx(goal, abs=0.01)


def test_it_keeps_integral_action_where_the_reward_would_rather_have_none():
    class Lazy(Lag):
        def reward(self, move):
            return -(move**2)

    regulator = regulate(Lazy(), LOOP, n_steps=10_000)
    level, goal, _ = np.array(play(regulator, Lag(length=2000, load=2), 2)[1])[:, -1].T
    assert level == pytest.approx(goal, abs=0.05)


def test_a_seed_repeats_also_on_global_noise_and_leaves_that_alone(capsys):
    def design(seed, **options):
        env = gym.wrappers.TransformAction(Lag(), lambda action: np.float32(action * np.random.uniform(0.98, 1)), None)
        return regulate(env, {0: 1}, n_steps=10_000, seed=seed, **options)._to_dict()

    np.random.seed(5)
    first = design(1)
    assert np.random.random() == np.random.RandomState(5).random_sample()
    assert not capsys.readouterr().err
    assert design(1, progress_bar=True) == first != design(2)
    assert "Searching the law" in capsys.readouterr().err


def test_no_move_exceeds_max_move_from_the_first_on(regulator):
    def largest_move(controller):
        return np.abs(np.diff(np.array(play(controller, Lag())[1])[:, :, 2])).max()

    limited = regulate(Lag(), LOOP, max_move={"valve": 1.5}, n_steps=10_000)
    assert largest_move(limited) == pytest.approx(1.5, abs=1e-3) and largest_move(regulator) > 3
    assert "valve (%) moves by at most 1.5 in a step" in str(limited)


class FromBelow(Lag):
    def reset(self, seed=None, options=None):
        observation, info = super().reset(seed=seed)
        self.goal = observation[1] = self.goal + 10
        return observation, info


def test_a_limit_comes_before_the_set_point_and_is_called_no_guarantee():
    regulator = regulate(FromBelow(), LOOP, limits={"level": (None, 37)}, n_steps=20_000)
    assert 36 < np.array(play(regulator, FromBelow())[1])[:, :, 0].max() <= 37
    assert re.search(r"level \(cm\) rose to 36\S* \(limit 37\)\.\nThis is no guarantee", str(regulator))


def test_a_limit_that_cannot_be_kept_is_warned_of():
    with pytest.warns(UserWarning, match=r"CROSSED in \d+ of \d+ episodes"):
        regulate(Lag(), LOOP, limits={"level": (None, 22)}, n_steps=10_000)


def test_a_trip_is_no_way_out_of_the_costs():
    regulator = regulate(Lag(trips_above=33), LOOP, n_steps=10_000)
    assert {len(episode) for episode in play(regulator, Lag(trips_above=33))[1]} == {41}


def test_a_time_limit_that_is_reported_as_a_termination_is_no_trip():
    class Sloppy(Lag):
        def step(self, action):
            observation, reward, _, truncated, info = super().step(action)
            return observation, reward, truncated, False, info

    assert "tripped" not in str(regulate(Sloppy(), LOOP, n_steps=10_000))


def test_a_plant_that_runs_away_until_it_overflows_is_stabilised():
    class Runaway(Lag):
        def step(self, action):
            self.level += 0.5 * (self.level - 25)
            if abs(self.level) > 1e3:
                raise OverflowError
            return super().step(action)

    regulator = regulate(Runaway(gain=2, delay=0), LOOP, n_steps=20_000)
    level, goal, _ = np.array(play(regulator, Runaway(gain=2, delay=0))[1])[:, -1].T
    assert level == pytest.approx(goal, abs=0.3)


class Cart(gym.Env):
    """A pole on a cart, which falls under any PID controller of the cart's position."""

    observation_space, action_space = gym.spaces.Box(-np.inf, np.inf, (4,)), gym.spaces.Box(-10, 10, (1,))

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = self.np_random.uniform(-1, 1, 4) * [0.5, 0.05, 0.05, 0.05], 0
        return np.float32(self.state), {}

    def step(self, action):
        (position, speed, angle, spin), force = self.state, action.item()
        self.state = self.state + 0.04 * np.array([speed, force - 0.7 * angle, spin, 15.8 * angle - 1.46 * force])
        self.time += 1
        return np.float32(self.state), -(position**2 + angle**2 + 0.001 * force**2), abs(angle) > 0.4, self.time == 150, {}


def test_a_plant_that_needs_feedback_of_its_whole_state_is_stabilised():
    _, episodes = play(regulate(Cart(), {0: None}, n_steps=20_000), Cart(), 10)
    assert {len(episode) for episode in episodes} == {151}
    assert np.abs(np.array(episodes)[:, -1, 0]).max() < 0.15


def test_a_plant_that_always_trips_is_warned_of_and_has_no_margins():
    class Doomed(Lag):
        def step(self, action):
            observation, reward, *_ = super().step(action)
            return observation, reward, self.time > self.goal, False, {}

    with pytest.warns(UserWarning, match="tripped or ran away"):
        assert "The loop stood" not in str(regulate(Doomed(), LOOP, n_steps=10_000))


def test_an_endless_episode_is_cut_and_that_is_said():
    assert "cut at 83 steps" in str(regulate(Lag(length=None), LOOP, n_steps=10_000))


def test_it_does_well_on_every_variant(regulator):
    harder = {"gain": 1.2, "delay": 3}
    robust = regulate([Lag(), Lag(**harder)], LOOP, n_steps=24_000)
    level, goal, _ = np.array(play(robust, Lag(**harder, length=150))[1])[:, -1].T
    assert level == pytest.approx(goal, abs=0.1)
    assert play(regulator, Lag(**harder))[0] < 3 * play(robust, Lag(**harder))[0]
    assert "worst variant" in str(robust)


def test_the_margins_are_those_of_the_plant(regulator):
    def settles(**changes):
        return np.ptp(np.array(play(regulator, Lag(**changes, length=400), 2)[1])[:, -20:, 0], axis=1).max() < 0.5

    report = regulator._report
    assert settles(gain=0.5 * report.gain_margin) and not settles(gain=1.5 * report.gain_margin)
    assert settles(delay=1 + report.delay_margin) and not settles(delay=4 + 3 * report.delay_margin)


def test_a_dict_observation_and_an_action_of_another_shape_serve():
    numbers = gym.spaces.Box(-np.inf, np.inf, (1,))
    space = gym.spaces.Dict({"goal": numbers, "level": numbers})
    env = gym.wrappers.TransformObservation(Lag(), lambda values: {"goal": values[1:2], "level": values[:1]}, space)
    env = gym.wrappers.TransformAction(env, lambda action: np.float32([action]), gym.spaces.Box(0, 100, (), np.float64))
    regulator = regulate(env, {1: 0}, n_steps=10_000)
    last = play(regulator, env, 1)[1][0][-1]
    assert last["level"] == pytest.approx(last["goal"], abs=0.2) and env.action_space.contains(regulator(last))


def test_a_trim_improves_a_weak_base_within_its_bound(trimmed):
    regulator, n_steps = trimmed
    result = compare({"base": regulator.base, "trimmed": regulator}, Lag(), n_episodes=20)
    assert result.returns["trimmed"].mean() > 0.7 * result.returns["base"].mean()
    rows = np.concatenate(play(regulator, Lag(), 3)[1])
    assert max(abs(regulator(row) - regulator.base(row)) for row in rows) <= 15.001
    assert n_steps <= 35_000
    assert re.search(r"weighted mean of 6 rules, within valve ±.*\n  valve [+-]\S+ where", str(regulator))


def test_a_base_that_is_the_best_is_left_as_it_is():
    class Idle(Lag):
        def reward(self, move):
            return -((self.valve - 50) ** 2)

    regulator = regulate(Idle(), LOOP, base=lambda observation: 50, n_steps=35_000)
    assert play(regulator, Idle())[0] == 0
    assert "dropped" in str(regulator)


def test_a_base_whose_memory_cannot_be_reset_is_warned_of():
    pi = PI()
    with pytest.raises(UserWarning, match="base has a memory"):
        regulate(Lag(), LOOP, base=lambda observation: pi(observation))


def test_it_prints_its_gains_on_one_screen(regulator):
    text = str(regulator)
    assert len(text.splitlines()) <= 30 and max(map(len, text.splitlines())) <= 100
    assert text.startswith("level (cm) follows set point.")
    gains = map(float, re.findall(r"^  (?:error of level|sum of that|set point).* (\S+)$", text, flags=re.MULTILINE))
    # At rest, a step of the set point meets these gains alone.
    assert regulator(np.float32([25, 25.1, 50])) - 50 == pytest.approx(0.1 * sum(gains), rel=0.02)
    assert re.search(r"fresh episodes.*\n  PID from bump tests .*\n  searched law .*\n\nThe loop stood", text)


def test_it_takes_over_holds_and_follows_the_operator(regulator):
    regulator.reset(action=32)
    assert (regulator([22, 28, 32]), regulator.status) == (32, 0)
    assert (regulator([np.nan, 28, 32]), regulator.status) == (32, 1)
    assert (regulator([22, 28, 32], manual=70), regulator.status) == (70, 4)
    assert regulator([22, 28, 70]) == 70
    assert (regulator([5, 28, 70]) > 70, regulator.status) == (True, 2)
    # The rate of so large a jump can push either way, until its filter has settled.
    assert ([regulator([-500, 28, 70]) for _ in range(5)][-1], regulator.status) == (100, 2)


@pytest.mark.parametrize("name", ["designed", "trimmed"])
def test_it_round_trips_through_json_and_pickle(name, request, tmp_path):
    regulator = request.getfixturevalue(name)[0]
    regulator.export(tmp_path / "loop.json")
    loaded = load_json(tmp_path / "loop.json")
    if regulator.base:
        with pytest.raises(ValueError, match=r"Set regulator\.base"):
            loaded([22, 28, 50])
        loaded.base = regulator.base
    assert isinstance(loaded, Regulator) and str(loaded) == str(regulator)
    assert play(loaded, Lag(), 2)[0] == play(regulator, Lag(), 2)[0]
    # A pickle also holds the state.
    assert pickle.loads(pickle.dumps(regulator))([22, 28, 50]) == regulator([22, 28, 50])


def test_a_loaded_regulator_acts_without_torch(regulator, tmp_path):
    regulator.export(tmp_path / "loop.json")
    code = "import sys, sb3_sgmm; print(sb3_sgmm.load_json('loop.json')([22, 28, 50]).item(), 'torch' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    regulator.reset()
    assert printed == f"{regulator([22, 28, 50]).item()} False\n"


def test_a_log_records_it_from_a_fresh_state_in_each_episode(regulator):
    log = Log.record(Lag(), regulator, 120, seed=0)
    for start in (0, 40, 80):
        regulator.reset()
        assert log.actions[start] == pytest.approx(regulator(log.observations[start]))


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (Lag(), {"set_points": {"levle": "set point"}}, "Did you mean 'level'"),
        (Lag(), {"set_points": {}}, "needs a measurement and its set point"),
        ("CartPole-v1", {"set_points": {0: None}}, "continuous actions"),
        (Lag(), {"n_steps": 500}, "too few.*10,000 or more"),
        (Lag(), {"n_steps": 20_000, "base": PI}, "too few.*35,000 or more"),
        ([Lag(), "Pendulum-v1"], {}, "must share their spaces"),
        ([], {}, "env must be"),
        (Lag(), {"max_move": [1, 2]}, "max_move must be"),
        (Lag(), {"max_move": np.nan}, "max_move must be"),
        (Lag(), {"max_move": {"vlave": 1}}, "No actuator is called"),
        (Lag(), {"base": 3}, "base must be your controller"),
        (Lag(), {"base": lambda observation: observation}, "base must return a number"),
        (Lag(), {"set_points": {"set point": "level"}, "n_steps": 10_000}, "No actuator moves.*set point"),
    ],
)
def test_bad_input_is_refused_with_its_cause(env, options, message):
    with pytest.raises(ValueError, match=message):
        regulate(env, **{"set_points": LOOP, **options})


def test_the_command_designs_and_writes_each_file(empty_folder, capsys):
    flags = "--set-point y=r --axis-names y r u --variant delay:2 --max-move 5 --limit y=:45 -n 20000 -o loop.json loop.h"
    cli.main(["regulate", "tests.regulation.plants:Lag", *flags.split()])
    printed, regulator = capsys.readouterr().out, load_json("loop.json")
    assert printed == f"{regulator}\n\nWrote loop.json\nWrote loop.h\n"
    assert all(words in printed for words in ("y follows r", "worst variant", "at most 5 in a step", "(limit 45)"))
    assert play(regulator, Lag())[0] > play(PI(1, 0.1), Lag())[0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--set-point"),
        ("--set-point 0=1 -o a.onnx", "cannot be written"),
        ("--set-point 0=1 --reward r", "--reward does not"),
    ],
)
def test_the_command_refuses_before_it_designs(flags, message, empty_folder, capsys):
    with pytest.raises(SystemExit):
        cli.main(["regulate", "tests.regulation.plants:Lag", *flags.split()])
    assert message in capsys.readouterr().err
