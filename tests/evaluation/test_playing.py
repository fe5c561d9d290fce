"""Every controller is played in its context: with its normaliser, its masks and its memory."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from sb3_sgmm import Log, PlainMixture
from sb3_sgmm.evaluation._episodes import play
from tests.tasks import Doors, small_model

LINEAR = {"policy_kwargs": {"net_arch": []}, "seed": 0}


class Drift(gym.Env):
    """A level near 1,000 that the action moves. An episode has from three to five steps."""

    observation_space = spaces.Box(900, 1100, (1,))
    action_space = spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.np_random.uniform(950, 1050, 1).astype(np.float32)
        self.left = self.np_random.integers(3, 6)
        return self.level, {}

    def step(self, action):
        self.level = self.level + action
        self.left -= 1
        return self.level, float(action[0]), False, self.left == 0, {}


class Ramp:
    def reset(self):
        self.count = 0

    def __call__(self, observation):
        self.count += 1
        return self.count / 10


def normalized(mean=1000, **arguments):
    env = VecNormalize(DummyVecEnv([Drift]), **arguments)
    env.obs_rms.mean[:] = mean
    env.obs_rms.var[:] = 900
    return env


def recorded(controller, env):
    """The observations and the actions, by each of the two ways to play."""
    episodes = play(controller, env, 2, 0, record=True)
    yield episodes.observations, episodes.actions
    if isinstance(env, gym.Env):
        log = Log.record(env, controller, 9, seed=0)
        yield log.observations, log.actions


def assert_acts_on(model, seen, env):
    for observations, actions in recorded(model, env):
        np.testing.assert_allclose(actions, model.predict(seen(observations), deterministic=True)[0], atol=1e-6)


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("controller", [Ramp(), lambda observation: (observation - 1000) / 100], ids=["memory", "none"])
def test_episodes_are_those_of_a_plain_loop(controller, n_envs):
    episodes = play(controller, DummyVecEnv([Drift] * n_envs), 4, seed=7, record=True)
    env, seen, returns, last = Drift(), [], np.zeros(4), []
    for index in range(4):
        getattr(controller, "reset", list)()
        observation, is_over = env.reset(seed=7 + index)[0], False
        while not is_over:
            seen.append(observation)
            observation, reward, _, is_over, _ = env.step(np.float32(np.ravel(controller(observation))))
            returns[index] += reward
        last.append(observation)
    np.testing.assert_array_equal(episodes.observations, seen)
    np.testing.assert_array_equal(episodes.last_observations, last)
    np.testing.assert_allclose(episodes.returns, returns, rtol=1e-6)
    assert episodes.n_cut == 0
    assert play(controller, Drift(), 4, seed=7, max_steps=2).n_cut == 4


def test_a_log_resets_its_controller_with_each_episode():
    class Predictor(Ramp):
        def predict(self, observation, deterministic):
            assert observation.shape == (1,)
            return self(observation), None

    for controller in (Ramp(), Predictor()):
        log = Log.record(Drift(), controller, 12, seed=0)
        assert np.isclose(log.actions[1:, 0], 0.1).tolist() == log.episode_ends[:-1].tolist()
        assert log.episode_ends.sum() > 2


def test_a_model_gets_the_normaliser_that_it_was_trained_under(tmp_path):
    own = normalized()
    model = PPO("MlpPolicy", own, **LINEAR)
    assert_acts_on(model, own.normalize_obs, Drift())
    assert_acts_on(model, own.normalize_obs, normalized(mean=0))
    model.save(tmp_path / "model")
    assert_acts_on(PPO.load(tmp_path / "model", Drift()), own.normalize_obs, own)
    assert own.training and own.obs_rms.mean == 1000

    trained_raw = PPO("MlpPolicy", Drift(), n_steps=4, batch_size=4, n_epochs=1, **LINEAR).learn(4)
    assert_acts_on(trained_raw, lambda observations: observations, own)


@pytest.mark.parametrize(
    "make",
    [lambda env: PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1), lambda env: small_model(env, learning_starts=4)],
)
@pytest.mark.slow
def test_a_loaded_model_that_lacks_its_statistics_is_warned_of(make, tmp_path):
    def loaded(env):
        model = make(env).learn(8)
        model.save(tmp_path / "model")
        return type(model).load(tmp_path / "model")

    env = normalized()
    needy, plain = loaded(env), loaded(Drift())
    with pytest.warns(UserWarning, match="does not hold those statistics"):
        Log.record(Drift(), needy, 3)
    with warnings.catch_warnings(action="error", category=UserWarning):
        play(needy, env, 1, 0)
        play(plain, Drift(), 1, 0)


def test_statistics_of_one_frame_are_not_applied_to_a_stack():
    stacked = VecFrameStack(normalized(), 2)
    model = PPO("MlpPolicy", stacked, **LINEAR)
    assert_acts_on(model, lambda observations: observations, stacked)
    with pytest.raises(ValueError, match="Pass a VecEnv with that VecNormalize"):
        play(model, VecFrameStack(DummyVecEnv([Drift]), 2), 1, 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("clip", [10, np.inf])
def test_a_mixture_is_normalised_exactly_once(clip):
    env = normalized(clip_obs=clip)
    model = small_model(env, learning_starts=50).learn(120)
    assert_acts_on(PlainMixture.from_model(model, env), lambda observations: observations, env)
    assert_acts_on(PlainMixture.from_model(model), env.normalize_obs, env)


def test_gymnasiums_statistics_are_frozen_and_missed_if_absent():
    env = gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(Drift()))
    model = PPO("MlpPolicy", env, **LINEAR)
    counts = env.return_rms.count, env.env.obs_rms.count
    with warnings.catch_warnings(action="error", category=UserWarning):
        list(recorded(model, env))
    assert (env.return_rms.count, env.env.obs_rms.count) == counts
    assert env.update_running_mean and env.env.update_running_mean
    with pytest.warns(UserWarning, match="NormalizeObservation, which this environment lacks"):
        play(model, Drift(), 1, 0)


def test_a_recurrent_model_remembers_within_an_episode_only():
    model = RecurrentPPO("MlpLstmPolicy", normalized(), policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    log = Log.record(Drift(), model, 12, seed=0)
    state = None
    for observation, action, is_last in zip(log.observations, log.actions, log.episode_ends, strict=True):
        expected, state = model.predict(model.env.normalize_obs(observation), state, deterministic=True)
        np.testing.assert_allclose(action, expected, rtol=1e-4)
        state = None if is_last else state


@pytest.mark.parametrize("in_info", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: MaskablePPO("MlpPolicy", Doors(), **LINEAR),
        lambda: small_model(Doors(), use_masking=True),
        lambda: lambda observation, action_masks: np.flatnonzero(action_masks)[-1],
        lambda: lambda observation, action_masks=None: np.flatnonzero(action_masks)[-1],
    ],
)
def test_no_forbidden_action_is_played(make, in_info):
    for observations, actions in recorded(make(), Doors(in_info=in_info)):
        assert Doors.MASKS[observations.ravel().astype(int), actions.ravel().astype(int)].all()


def test_a_function_that_can_do_without_masks_needs_none():
    assert play(lambda observation, action_masks=None: 0, "CartPole-v1", 1, 0).returns[0] > 5
