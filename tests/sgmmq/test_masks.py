"""Masks are those that the environment has now, in any shape, and are never asked of an episode that has ended."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnvWrapper, VecNormalize

from sb3_sgmm import SGMMQ
from sb3_sgmm.model._actions import Actuators
from tests.tasks import small_model

FORK = dict(vec_env_cls=SubprocVecEnv, vec_env_kwargs=dict(start_method="fork"))


class Lanes(gym.Env):
    """Two of three lanes are free at each of four steps. The last step pays for the rightmost, and runs out of time."""

    observation_space, action_space = spaces.Box(0, 4, (4,)), spaces.Discrete(3)

    def __init__(self, in_info=False):
        self.in_info, self.free = in_info, np.ones(3, bool)
        if not in_info:
            self.action_masks = self._masks

    def _masks(self):
        assert self.steps < 4, "asked of an episode that has ended"
        return self.free

    def _next(self):
        self.free[:] = np.arange(3) != self.np_random.integers(3)  # One array, changed in place.
        has_mask = self.in_info and self.steps < 4
        return np.float32([*self.free, self.steps]), {"action_mask": self.free} if has_mask else {}

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self._next()

    def step(self, action):
        assert self.free[action], "a forbidden action was taken"
        self.steps += 1
        reward = float(self.steps == 4 and action == np.flatnonzero(self.free)[-1])
        observation, info = self._next()
        return observation, reward, False, self.steps == 4, info


def play(env, n_steps):
    observations = env.reset()
    for _ in range(n_steps):
        observations = env.step(observations[:, :3].argmax(axis=1))[0]


def assert_masks_are_the_observations(buffer):
    np.testing.assert_array_equal(buffer.action_masks[: buffer.pos], buffer.observations[: buffer.pos, :, :3])
    goes_on = buffer.dones[: buffer.pos] == 0
    np.testing.assert_array_equal(
        buffer.next_action_masks[: buffer.pos][goes_on], buffer.next_observations[: buffer.pos][goes_on][:, :3]
    )


@pytest.mark.slow
@pytest.mark.parametrize("in_info", [False, True])
@pytest.mark.parametrize(("n_envs", "options"), [(1, {}), (2, {}), (2, FORK)], ids=["one", "two", "subprocesses"])
def test_the_training_environment_may_be_used_between_calls_and_in_a_callback(n_envs, options, in_info):
    env = make_vec_env(lambda: Lanes(in_info), n_envs, **options)
    model = small_model(env, use_masking=True)
    for index in range(15):
        model.learn(7, lambda *_: model.num_timesteps % 3 or play(env, 2) or True, reset_num_timesteps=False)
        play(env, index % 5)
    env.close()
    assert_masks_are_the_observations(model.replay_buffer)


@pytest.mark.parametrize("in_info", [False, True])
def test_a_subclass_may_collect_with_sb3s_own_loop(in_info):
    subclass = type("Own", (SGMMQ,), {"collect_rollouts": OffPolicyAlgorithm.collect_rollouts})
    buffer = subclass("MlpPolicy", Lanes(in_info), use_masking=True).learn(40).replay_buffer
    assert buffer.dones.sum() == 10
    assert_masks_are_the_observations(buffer)


def test_masks_that_change_without_a_step_are_obeyed():
    lanes = Lanes()

    def block(*_):
        lanes.free[:] = np.arange(3) == np.random.randint(3)
        return True

    assert small_model(lanes, use_masking=True).learn(80, block).replay_buffer.action_masks[1:80].sum() == 79


class Passing(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


class NarrowingCall(Passing):
    def env_method(self, name, *args, **kwargs):
        return [mask & [True, False, True] for mask in self.venv.env_method(name, *args, **kwargs)]


class NarrowingMethod(Passing):
    def action_masks(self):
        return [[True, False, True]] * self.num_envs


@pytest.mark.parametrize("wrapper", [NarrowingCall, NarrowingMethod])
def test_a_wrapper_of_the_vec_env_narrows_the_masks(wrapper):
    model = small_model(VecNormalize(wrapper(make_vec_env(Lanes, 2))), use_masking=True).learn(200)
    assert set(model.replay_buffer.actions[:100].ravel()) == {0, 2}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("options", "in_info"), [({}, False), (FORK, False), ({}, True)], ids=["here", "subprocess", "info"])
def test_the_reward_of_an_episodes_last_step_is_learned(options, in_info, seed):
    env = make_vec_env(lambda: Lanes(in_info), **options)
    model = small_model(env, use_masking=True, gamma=0.5, n_components=24, learning_starts=500, seed=seed).learn(2500)
    env.close()
    free = ~np.eye(3, dtype=bool)
    assert model.predict(np.c_[free, [3, 3, 3]], deterministic=True, action_masks=free)[0].tolist() == [2, 2, 1]


@pytest.mark.parametrize("make", [Lanes, lambda: Lanes(in_info=True), lambda: gym.make("CartPole-v1")])
def test_masks_that_go_unused_get_one_warning(make):
    env = make()
    has_masks = isinstance(env, Lanes)
    forgiving = gym.wrappers.TransformAction(env, lambda action: env.free.argmax() if has_masks else action, env.action_space)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        small_model(forgiving).learn(5).learn(5)
    assert sum("use_masking=True" in str(each.message) for each in caught) == has_masks


SHAPES = {
    "column": (spaces.Discrete(3), [[0], [1], [1]], [0, 1, 1]),
    "int8": (spaces.Discrete(3), np.int8([0, 1, 1]), [0, 1, 1]),
    "tensor": (spaces.Discrete(3), th.tensor([0.0, 1.0, 1.0]), [0, 1, 1]),
    "joined": (spaces.MultiDiscrete([2, 3]), [0, 1, 1, 0, 0], [0, 1, 1, 0, 0]),
    "tuple": (spaces.MultiDiscrete([2, 3]), (np.int8([0, 1]), np.int8([1, 0, 0])), [0, 1, 1, 0, 0]),
    "table": (spaces.MultiDiscrete([3, 3]), np.int8([[0, 1, 0], [1, 0, 1]]), [0, 1, 0, 1, 0, 1]),
    "pairs": (spaces.MultiBinary(3), [[1, 0], [0, 1], [1, 1]], [1, 0, 0, 1, 1, 1]),
    "off, on, either": (spaces.MultiBinary(3), np.int8([0, 1, 2]), [1, 0, 0, 1, 1, 1]),
}


@pytest.mark.parametrize(("space", "mask", "expected"), SHAPES.values(), ids=SHAPES)
def test_every_shape_of_mask_means_the_same(space, mask, expected):
    actuators = Actuators.from_space(space)
    for given, n_states in ((mask, 1), ([mask], 1), ([mask] * 2, 2), ([mask] * 3, 3), (mask, 4), (expected * 2, 2)):
        np.testing.assert_array_equal(actuators.as_masks(given, (n_states, len(expected))), [expected] * n_states)
    env = ActionMasker(gym.wrappers.TransformAction(gym.make("CartPole-v1"), lambda _: 0, space), lambda _: mask)
    buffer = small_model(env, use_masking=True).learn(70).replay_buffer
    assert set((buffer.actions[:70, 0] + actuators.shifts).ravel()) == set(np.flatnonzero(expected))


def test_actuators_masks_in_the_wrong_order_are_refused():
    with pytest.raises(ValueError, match="must be 5 booleans"):
        Actuators.from_space(spaces.MultiDiscrete([2, 3])).as_masks(([1, 0, 0], [0, 1]), (5,))
