import signal

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from sb3_sgmm import SGMMQ
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._mixture import MAX_SHARPNESS, MIN_SHARPNESS
from sb3_sgmm.model._optim import MixtureAdam
from tests.tasks import Quiz, both_backends, probes, small_model


class Glitch(gym.Wrapper):
    """Spoils one part of the result of its 80th step."""

    def __init__(self, part, value, ends=False):
        super().__init__(gym.make("CartPole-v1").unwrapped)
        self.part, self.value, self.ends, self.count = part, value, ends, 0

    def step(self, action):
        result = list(super().step(action))
        self.count += 1
        if self.count == 80:
            result[self.part], result[2] = np.full_like(result[self.part], self.value), self.ends
        return tuple(result)


def assert_usable(model, tmp_path):
    model.save(tmp_path / "model")
    q_values = SGMMQ.load(tmp_path / "model").q_values(probes())
    assert np.isfinite(q_values).all()
    np.testing.assert_array_equal(q_values, model.q_values(probes()))


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize(("part", "ends", "name"), [(0, False, "observation"), (0, True, "observation"), (1, False, "reward")])
def test_a_bad_number_stops_training_before_the_buffer(backend, value, part, ends, name, tmp_path):
    model = small_model(Glitch(part, value, ends), backend=backend)
    with pytest.raises(ValueError, match=f"step 80: .*{name}.* NaN or infinite"):
        model.learn(200)
    assert model.replay_buffer.size() == 79
    assert_usable(model, tmp_path)
    assert model.learn(50, reset_num_timesteps=False).num_timesteps == 130


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("part", "name"), [(0, "observation"), (1, "reward")])
def test_vec_normalize_does_not_hide_an_infinity(part, name):
    env = VecNormalize(make_vec_env(lambda: Glitch(part, np.inf)))
    env.training = False
    with pytest.raises(ValueError, match=f"step 80: .*{name}.* NaN or infinite"):
        small_model(env).learn(200)


def test_a_bad_first_observation_is_caught():
    with pytest.raises(ValueError, match=r"step 0: .*first observation"):
        small_model(Quiz(draw=lambda rng: np.full(2, np.nan))).learn(5)
    with pytest.raises(ValueError, match=r"step 0: .*outside Discrete"):
        small_model(Quiz(spaces.Discrete(3), draw=lambda rng: 3)).learn(5)


@both_backends
def test_a_diverging_update_is_refused(backend, tmp_path):
    for model in (
        small_model(Glitch(1, 3e38), backend=backend, scale_rewards=False, huber_delta=None),
        small_model(backend=backend, learning_rate=lambda left: 1e30 if left <= 0.6 else 1e-3),
    ):
        with pytest.raises(ValueError, match=r"step 80: the update .*diverge"):
            model.learn(200)
        assert_usable(model, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "n_steps"), [("numba", 10_000), ("torch", 1100)])
def test_covariances_stay_bounded_at_a_hundred_times_the_rate(backend, n_steps):
    rate, extremes = 100 * RECIPE.peak_learning_rate, []
    model = small_model(backend=backend, learning_starts=500, learning_rate=rate, sparsity_coef=0)

    def watch(*_):
        extremes.extend(th.linalg.svdvals(model.q_net.mixture.whiteners.detach().double()).aminmax())
        return True

    model.learn(n_steps, callback=watch)
    assert MIN_SHARPNESS / 10 < min(extremes) and max(extremes) < MAX_SHARPNESS * 10


@pytest.mark.parametrize("distance", [1e3, 1e30, 1e308])
def test_far_from_every_gaussian_q_is_zero(distance):
    model = small_model().learn(100)
    observation = np.array([distance, -distance, 0, distance])
    assert not model.q_values(observation).any()
    assert not model.q_net(th.as_tensor(observation[None])).any()
    assert model.predict(observation, deterministic=True)[0] == 0


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (np.zeros(3), "shape"),
        (np.zeros((2, 5)), "shape"),
        (np.zeros((1, 1, 4)), "shape"),
        (np.array([0, np.nan, 0, 0]), "NaN"),
        ((np.zeros(4), {}), "pass obs alone"),
    ],
)
def test_predict_refuses_a_bad_observation(observation, message):
    with pytest.raises(ValueError, match=message):
        small_model().predict(observation)


@pytest.mark.slow
@both_backends
def test_ctrl_c_in_the_middle_of_a_removal_leaves_a_whole_model(backend, tmp_path, monkeypatch):
    replace = MixtureAdam.replace_parameter

    def interrupted(*args):
        signal.raise_signal(signal.SIGINT)
        replace(*args)

    model, handler = small_model(backend=backend, max_components=3), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(MixtureAdam, "replace_parameter", interrupted)
            model.learn(400)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert 3 < model.n_components < 12
    assert_usable(model, tmp_path)
    assert model.learn(100).n_components == 3


class Glitches(gym.Wrapper):
    """Gives one NaN, at the hundredth step or at the first reset."""

    n_steps = 0

    def __init__(self, part):
        super().__init__(Quiz())
        self.part = part

    def reset(self, **kwargs):
        observation, info = self.env.reset(**kwargs)
        if self.part == "first observation":
            self.part = None
            observation = observation * np.nan
        return observation, info

    def step(self, action):
        observation, reward, *_ = self.env.step(action)
        self.n_steps += 1
        faults = {self.part: np.nan} if self.n_steps == 100 else {}
        return observation * faults.get("observation", 1), faults.get("reward", reward), False, False, {}


@pytest.mark.parametrize("is_stacked", [False, True])
@pytest.mark.parametrize("part", ["observation", "reward", "first observation"])
def test_one_nan_leaves_no_trace_in_vec_normalize(part, is_stacked):
    normalizer = VecNormalize(DummyVecEnv([lambda: Glitches(part)]))
    model = small_model(VecFrameStack(normalizer, 2) if is_stacked else normalizer)
    with pytest.raises(ValueError, match=f"the environment's {part}"):
        model.learn(150)
    assert np.isfinite([*normalizer.obs_rms.var, normalizer.ret_rms.var]).all()
    assert normalizer.obs_rms.count == pytest.approx(0 if part == "first observation" else 100, abs=0.01)
    assert model.learn(60).num_timesteps == 60


def test_statistics_that_were_spoiled_elsewhere_are_named():
    normalizer = VecNormalize(DummyVecEnv([lambda: Glitches("first observation")]))
    normalizer.reset()
    with pytest.raises(ValueError, match="statistics of VecNormalize"):
        small_model(normalizer).learn(10)
