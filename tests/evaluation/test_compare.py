"""``compare``, on tasks whose table can be worked out by hand."""

import contextlib
import functools
import pickle
import re
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack

from sb3_sgmm import Log, compare
from tests.evaluation.test_playing import LINEAR, Drift, Ramp, normalized
from tests.tasks import Doors, Quiz

pytestmark = pytest.mark.filterwarnings("error::UserWarning:tests")


class Tank(gym.Env):
    """Four steps, each of which pays the level. It starts at the seed."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Box(-1, 1, (1,))
    axis_names = ("level $x$ (m)",)
    action_names = ("flow (l/s)",)

    def reset(self, *, seed=None, options=None):
        self.level = np.float32([seed or 0])
        self.elapsed = 0
        return self.level, {}

    def step(self, action):
        self.level = self.level + action
        self.elapsed += 1
        return self.level, float(self.level[0]), self.elapsed == 4, False, {}


def cells(result, label):
    line = next(line.strip() for line in str(result).splitlines() if line.strip().startswith(label))
    return re.split(r"\s{3,}", line)[1:]


@pytest.mark.parametrize("env", [Tank(), DummyVecEnv([Tank] * 3)], ids=["single", "vector"])
def test_the_table_has_what_happened(env):
    result = compare({"shut": lambda level: 0, "ramp": Ramp()}, env, n_episodes=5, seed=10)
    shut = 4.0 * np.arange(10, 15)
    np.testing.assert_allclose(result.returns["shut"], shut)
    np.testing.assert_allclose(result.returns["ramp"], shut + 2, rtol=1e-6)
    half_width = stats.ttest_1samp(shut, 0).confidence_interval().high - 48
    assert cells(result, "Return") == [f"48.0 ± {half_width:.1f}", f"50.0 ± {half_width:.1f}"]
    # In pairs the difference is certain, though the returns' intervals overlap.
    difference, doubt = map(float, cells(result, "Difference from shut")[0].split("±"))
    assert difference == pytest.approx(2, abs=1e-4) and doubt < 1e-4
    assert cells(result, "Worst episode") == ["40.00 (no. 0)", "42.00 (no. 0)"]
    assert cells(result, "flow (l/s)") == ["0", "0.100"]
    # The ramp reaches 15 only in the state that ends the last episode.
    assert cells(result, "level") == ["10 to 14", "10.00 to 15.00"]
    assert "cut" not in str(result)


def test_a_cut_and_a_single_episode_are_said():
    printed = str(compare({"ramp": Ramp()}, Tank(), n_episodes=1, max_episode_steps=2))
    assert "1 of ramp's episodes had not ended after 2 steps" in printed and "±" not in printed


def test_each_controller_sees_the_units_that_it_knows():
    env = normalized()
    model = PPO("MlpPolicy", env, **LINEAR)

    def by_hand(observation):
        return model.predict(env.normalize_obs(observation), deterministic=True)[0]

    for given in (env, Drift()):
        result = compare({"model": model, "by hand": by_hand}, given, n_episodes=3)
        np.testing.assert_allclose(*result.returns.values(), atol=1e-6)
        assert float(cells(result, "obs[0]")[0].split()[0]) > 900
    with pytest.warns(UserWarning, match="normalised measurements"):
        compare({"shut": lambda observation: 0}, VecFrameStack(env, 2), n_episodes=2)


def test_masks_choices_and_categories():
    controllers = {"ppo": MaskablePPO("MlpPolicy", Doors(), **LINEAR), "ends": lambda room: 2 * int(room[0])}
    controllers["middle"] = lambda room: 1
    assert cells(compare(controllers, Doors(), 2), "action")[1:] == ["switches 100%", "switches 0%"]
    result = compare({"stick": lambda hand: 0}, "Blackjack-v1")
    assert cells(result, "usable ace") == ["no, yes"]
    assert [label.get_text() for label in result.plot().axes[-1].get_yticklabels()] == ["stick", "hit"]


def test_a_wide_observation_is_shown_in_part():
    result = compare({"first": lambda grid: 0}, Quiz(spaces.Box(0, 255, (84, 84, 3), np.uint8)), n_episodes=2)
    assert "the first 64 of 21,168 measurements" in str(result)


def test_starts_that_differ_are_warned_of():
    class Global(Tank):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=np.random.random())

    class Unseeded(Tank):
        def reset(self, *, seed=None, options=None):
            return super().reset(seed=np.random.default_rng().random())

    controllers = {"shut": lambda level: 0, "noisy": lambda level: 0 * np.random.random()}
    np.testing.assert_array_equal(*compare(controllers, Global(), 3).returns.values())
    with pytest.warns(UserWarning, match="The same seed gave different starts"):
        compare(controllers, Unseeded(), 3)


@pytest.mark.slow
def test_the_plot_has_the_episode_in_the_users_names(tmp_path):
    result = compare({"_shut": lambda level: 0, r"$\ramp$": Ramp()}, Tank(), n_episodes=3, action_names=["valve (%)"])
    figure = result.plot(tmp_path / "trends.png", episode=2, step_seconds=10)
    level, valve = figure.axes
    assert [panel.get_title("left") for panel in figure.axes] == ["level $x$ (m)", "valve (%)"]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_shut", r"$\ramp$"]
    np.testing.assert_allclose(level.lines[1].get_xydata().T, [[0, 10, 20, 30, 40], [2, 2.1, 2.3, 2.6, 3]], rtol=1e-6)
    np.testing.assert_allclose(valve.lines[1].get_ydata(), [0.1, 0.2, 0.3, 0.4, 0.4], rtol=1e-6)
    assert (tmp_path / "trends.png").read_bytes().startswith(b"\x89PNG")
    for arguments, message in [({"path": "a.txt"}, ".png"), ({"episode": 3}, "0 to 2"), ({"step_seconds": 0}, "positive")]:
        with pytest.raises(ValueError, match=message):
            result.plot(**arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controllers": [Ramp()]}, "by name"),
        ({"controllers": {}}, "by name"),
        ({"controllers": {"old": "model.zip"}}, "'old': .*Load a saved model first"),
        ({"controllers": {"old": lambda level: np.nan}}, "'old': .*not a number"),
        ({"n_episodes": 0}, "n_episodes must be"),
        ({"seed": -1}, "seed must be"),
        ({"axis_names": ["a", "b"]}, "1 axis names"),
        ({"step_seconds": 0}, "step_seconds must be"),
        ({"settling_band": 5}, "0.05 for 5%"),
        ({"settling_band": 0.1}, "needs set points"),
        ({"controllers": {"maker": lambda: 0}}, "'maker': .*must make a function"),
        ({"controllers": {"pid": lambda level, dt: 0}}, r"takes \(level, dt\)"),
        ({"controllers": {"pid": SimpleNamespace(predict=abs, reset=lambda level: None)}}, "reset.. is called with no"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"controllers": {"ramp": Ramp()}, "env": Tank(), **changes})


class Lags(gym.Env):
    """Two lags, each with an actuator and a load."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-2, 2, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.errors, self.loads = self.np_random.uniform(-1, 1, (2, 2))
        self.elapsed = 0
        return self.errors.copy(), {}

    def step(self, action):
        self.errors = 0.9 * self.errors + 0.1 * (action + self.loads)
        self.elapsed += 1
        return self.errors.copy(), -float(self.errors @ self.errors), False, self.elapsed == 12, {}

    def cancel_loads(self, errors):
        return -self.loads


class ForgetfulPI:
    total = 0.0

    def update(self, errors, dt=1.0):
        self.total = self.total + dt * errors
        return -3 * errors - 0.3 * self.total


class PI(ForgetfulPI):
    def reset(self):
        self.total = 0.0

    __call__ = ForgetfulPI.update


def by_hand(act_for_episode, n_episodes=3):
    env, returns = Lags(), np.zeros(n_episodes)
    for index in range(n_episodes):
        act, errors = act_for_episode(env), env.reset(seed=index)[0]
        for _ in range(12):
            errors, reward, *_ = env.step(np.float32(np.clip(act(errors), -2, 2)))
            returns[index] += reward
    return returns


def assert_scores(controller, expected):
    for env in (Lags(), DummyVecEnv([Lags] * 2)):
        np.testing.assert_allclose(compare({"own": controller}, env, 3).returns["own"], expected, rtol=1e-5)
    np.testing.assert_allclose(Log.record(Lags(), controller, 12, seed=0).episode_returns, expected[:1], rtol=1e-5)


def decorated(function):
    return functools.wraps(function)(lambda errors: function(errors))


@pytest.mark.parametrize(
    "controller",
    [
        PI().update,
        functools.partial(PI(), dt=1),
        functools.partial(PI().update, dt=1),
        functools.partial(PI.update, PI()),
        decorated(PI().update),
        lambda: ForgetfulPI().update,
    ],
    ids=["method", "partial", "partial of a method", "partial of an unbound method", "decorator", "maker"],
)
def test_the_object_behind_a_function_is_reset(controller):
    assert_scores(controller, by_hand(lambda env: PI()))


def test_a_method_of_the_plant_does_not_reset_the_plant():
    env = Lags()
    np.testing.assert_allclose(compare({"a": env.cancel_loads}, env, 3).returns["a"], by_hand(lambda env: env.cancel_loads))


@pytest.mark.parametrize("env", [Lags(), DummyVecEnv([Lags] * 4)], ids=["single", "vector"])
def test_memory_that_cannot_be_reset_is_warned_of(env):
    pid = PI()

    def closure(errors):
        return pid(errors)

    for controller in (closure, ForgetfulPI().update):
        with pytest.warns(UserWarning, match="'own' acted differently.*reset"):
            compare({"own": controller}, env, 3)
    closure.reset = pid.reset
    harmless = {"reset": closure, "sampled": lambda _: env.action_space.sample(), "noise": lambda _: np.random.random(2)}
    assert compare(harmless, env, 3).returns["reset"] == pytest.approx(by_hand(lambda env: PI()), rel=1e-5)


def test_a_plant_that_does_not_repeat_itself_is_not_blamed_on_the_controller():
    class Gusty(Lags):
        def step(self, action):
            return super().step(action + np.random.default_rng().random())

    assert len(compare({"P": lambda errors: -errors}, Gusty(), 2).returns["P"]) == 2


@pytest.mark.parametrize(
    "predict",
    [
        lambda errors, deterministic=True: (-9 * errors[::-1], None),
        lambda errors: -9 * errors[::-1],
        lambda errors: (-9 * errors[1], -9 * errors[0]),
        lambda errors, state=None, episode_start=None, deterministic=False: (-9 * errors[:, ::-1], None),
    ],
    ids=["one observation", "no state", "a pair of actions", "only batches"],
)
def test_a_users_own_predict_is_played_as_it_was_written(predict):
    assert_scores(SimpleNamespace(predict=predict), by_hand(lambda env: lambda errors: -9 * errors[::-1]))


def test_a_users_own_predict_gets_its_state_back():
    def predict(errors, state=None, episode_start=None, deterministic=False):
        assert (state is None) == episode_start[0]
        total = errors if state is None else state + errors
        return -3 * errors - 0.3 * total, total

    assert_scores(SimpleNamespace(predict=predict), by_hand(lambda env: PI()))


def test_a_controller_that_holds_a_policy_is_no_model():
    controller = PI()
    controller.policy = PPO("MlpPolicy", Drift(), **LINEAR).policy
    assert_scores(controller, by_hand(lambda env: PI()))


def test_returns_under_normalize_reward_are_the_plants():
    env = gym.wrappers.NormalizeReward(Lags())
    env.return_rms.var = 100.0
    assert compare({"PI": PI()}, env, 3).returns["PI"] == pytest.approx(by_hand(lambda env: PI()))
    assert env.return_rms.var == 100
    with pytest.warns(UserWarning, match="returns are normalised"):
        clipped = compare({"PI": PI()}, gym.wrappers.ClipReward(env, -10, 10), 3)
    assert clipped.returns["PI"] == pytest.approx(by_hand(lambda env: PI()) / 10)


@pytest.mark.slow
def test_normalize_reward_is_taken_off_in_another_process_too():
    def make():
        env = gym.wrappers.NormalizeReward(Lags())
        env.return_rms.var = 100.0
        return env

    with contextlib.closing(SubprocVecEnv([make], start_method="fork")) as env:
        assert compare({"PI": PI()}, env, 3).returns["PI"] == pytest.approx(by_hand(lambda env: PI()))
        assert env.get_attr("return_rms")[0].var == 100


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_broken_reading_is_named_and_left_out(bad):
    env = gym.wrappers.TransformObservation(Tank(), lambda level: np.where(level == 2, bad, level), None)
    with pytest.warns(UserWarning, match=r"NaN or infinity in 2 readings of level \$x"):
        result = compare({"fill": lambda level: 1}, env, 2, set_points={0: None})
    assert cells(result, "level $x$ (m)  ") == ["0 to 5"] and "nan" not in str(result)
    assert result.metrics["fill"]["level $x$ (m)"]["integrated_error"] == (0 + 1 + 3 + 1 + 3 + 4) / 2


def test_a_nan_action_is_traced_to_its_reading():
    env = gym.wrappers.TransformObservation(Tank(), lambda level: level * np.nan, None)
    with pytest.raises(ValueError, match="The observation had a NaN"):
        compare({"P": lambda level: -level}, env, 2)


def test_a_result_survives_pickling():
    result = compare({"PI": PI()}, Lags(), 2, set_points={0: None}, limits={1: (-0.5, 0.5)}, step_seconds=2)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.slow
def test_the_manual_shows_the_table_that_its_example_prints(capsys, empty_folder):
    page = (Path(__file__).parents[2] / "docs/compare.md").read_text(encoding="utf-8")
    example, shown = re.search(r"```python\n(class PI.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    exec(example, {"gym": gym, "compare": compare})
    assert capsys.readouterr().out == shown
