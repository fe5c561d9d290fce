"""Mixtures, models and environments for the tests of explaining and exporting."""

from functools import cache

import gymnasium as gym
import numpy as np
import torch as th
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ
from sb3_sgmm._plain_mixture import PlainMixture

#: Names that mean something in HTML, C comments, mathtext, templates or legends.
AWKWARD_AXES = ["</script><b>x</b>", "*/ $\\frac{$ /*", "_é ??/", "${title} & 'q\" \\"]
AWKWARD_ACTIONS = ["<img src=x> $a_$", "_hidden <!--"]

SPACES = {
    "matrix": spaces.Box(-1, 1, (2, 2)),
    "image": spaces.Box(0, 255, (2, 3, 1), np.uint8),
    "discrete": spaces.Discrete(4, start=-1),
    "multi_discrete": spaces.MultiDiscrete([2, 3], start=[5, 0]),
    "multi_binary": spaces.MultiBinary(3),
    "dict": spaces.Dict([("speed", spaces.Box(40, 50, (2,))), ("gear", spaces.Discrete(3))]),
}

BOXES = {
    "torque": spaces.Box(-2, 2, (1,)),
    "asymmetric": spaces.Box(np.float32([0, -300, 1e-4]), np.float32([1, -20, 3e-4])),
    "float64": spaces.Box(np.array([-0.1, 1 / 3]), np.array([0.3, 2 / 3]), dtype=np.float64),
    "table": spaces.Box(np.float32([[0, 1], [2, 3]]), np.float32([[4, 4], [4, 4]])),
    "equal bounds": spaces.Box(np.float32([0.7, -1]), np.float32([0.7, 1])),
    "whole numbers": spaces.Box(np.array([0, 3]), np.array([5, 200]), dtype=np.uint8),
    "one number": spaces.Box(0, 9, ()),
}


class RandomEnv(gym.Env):
    """Observations drawn from a space, and a reward that depends on them and on the action."""

    def __init__(self, observation_space, action_space=None):
        self.observation_space = observation_space
        self.action_space = spaces.Discrete(3, start=-1) if action_space is None else action_space

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        self.steps = 0
        self.observation = self.observation_space.sample()
        return self.observation, {}

    def step(self, action):
        reward = float(np.sum(action) * np.sin(spaces.flatten(self.observation_space, self.observation)[0] + 2.5))
        self.steps += 1
        self.observation = self.observation_space.sample()
        return self.observation, reward, False, self.steps == 10, {}


def random_mixture(n_components=5, n_axes=4, n_actions=2, offset=0.0, scale=1.0, ignored=(), **options):
    random = np.random.default_rng(0)
    whiteners = (np.eye(n_axes) + 0.6 * random.normal(size=(n_components, n_axes, n_axes)) / n_axes**0.5) / n_axes**0.5
    whiteners[:, :, list(ignored)] = 0
    means = offset + scale * random.normal(size=(n_components, n_axes))
    return PlainMixture(means, whiteners / scale, 10 * random.normal(size=(n_components, n_actions)), **options)


def student(n_components, axis_aligned=False):
    """Of the lander's size, with Gaussians so wide that a decision needs every exponential."""
    full = random_mixture(n_components, 8, 4)
    weights = full.weights + 100 * np.eye(4)[np.arange(n_components) % 4]
    return PlainMixture(full.means, full.whiteners * (np.eye(8) if axis_aligned else 1), weights, preferences=True)


def random_states(mixture, count, offset=0.0, scale=1.0):
    return (offset + scale * np.random.default_rng(1).normal(size=(count, mixture.n_axes))).astype(np.float32)


def train(env, steps=400, **options):
    is_dict = isinstance(env.observation_space, spaces.Dict | spaces.Tuple)
    options = {"learning_starts": 200, "batch_size": 32, "policy_kwargs": {"n_components": 8}, **options}
    return SGMMQ("MultiInputPolicy" if is_dict else "MlpPolicy", env, seed=0, device="cpu", **options).learn(steps)


@cache
def cartpole_model():
    return train(gym.make("CartPole-v1"), 2000)


@cache
def normalized_model():
    """A model and its VecNormalize, which clips tightly enough to matter."""
    env = VecNormalize(make_vec_env("CartPole-v1", seed=0), clip_obs=1.5)
    return train(env, 1000), env


@cache
def model_for(space_name):
    return train(RandomEnv(SPACES[space_name]))


WHOLE_MODELS = {
    "square": (spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-1, 1, (2,))), "auto"),
    "wide": (spaces.Box(1000, 1001, (30,)), "auto"),
    "categorical": (spaces.Discrete(40, start=5), "auto"),
    "mixed": (spaces.Tuple([spaces.MultiDiscrete([3, 4]), spaces.Box(-1, 1, (3,)), spaces.MultiBinary(2)]), 4),
}


def batch_of(space):
    space.seed(0)
    return concatenate(space, [space.sample() for _ in range(60)], create_empty_array(space, 60))


def shaken_model(env, projection_dim="auto"):
    """A model whose parameters have all moved far from their start, as in long training, and a batch of observations."""
    model = train(env, 130, learning_starts=100, policy_kwargs={"n_components": 6, "projection_dim": projection_dim})
    mixture, projection = model.q_net.mixture, model.q_net.projection
    with th.no_grad():
        mixture.means += 0.5 * th.randn(mixture.means.shape)
        mixture.whiteners += 0.2 / mixture.n_features * th.randn(mixture.whiteners.shape)
        mixture.set_weights(10 * th.randn(mixture.weights.shape))
        if projection is not None:
            projection.matrix += 0.3 * projection.matrix.std(correction=0) * th.randn(projection.matrix.shape)
    return model, batch_of(env.observation_space)


@cache
def whole_model(name):
    """A model whose projection has moved, and a batch of observations. All but the square one have an offset."""
    space, projection_dim = WHOLE_MODELS[name]
    model = train(RandomEnv(space), 600, policy_kwargs={"n_components": 8, "projection_dim": projection_dim})
    batch = batch_of(space)
    with th.no_grad():
        model.q_net.projection.matrix += 0.1 * th.randn_like(model.q_net.projection.matrix)
        # Eight Gaussians on eight observations, each for one action, so that the choice varies.
        states = model.q_net.states(model.policy.as_batch(batch)[0])
        model.q_net.mixture.place(th.arange(8), states[:8], states.std(dim=0) / 2, states.shape[1])
        model.q_net.mixture.set_weights(10 * th.eye(3)[th.arange(8) % 3])
        model.q_net.scaling.value_offset.fill_(0 if name == "square" else 20)
        model.q_net.scaling.value_origin.zero_()
        model.q_net.scaling.compression.zero_()
    return model, batch


def cartpole_states(count):
    return (np.random.default_rng(0).normal(size=(count, 4)) * [0.3, 0.8, 0.1, 1.0]).astype(np.float32)


def assert_same_q(actual, expected, tolerance=1e-4):
    scale = np.abs(expected).max()
    assert scale > 0
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)
