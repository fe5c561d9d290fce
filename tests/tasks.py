"""Small tasks whose right answers are known, and short cuts for training on them."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm import SGMMQ

both_backends = pytest.mark.parametrize("backend", ["numba", "torch"])


class Quiz(gym.Env):
    """One step: the reward is 1 for the action ``answer(observation)``."""

    def __init__(self, observation_space=None, answer=lambda obs: int(obs.flat[0] > 0), action_space=None, draw=None):
        self.observation_space = observation_space if observation_space is not None else spaces.Box(-1, 1, (2,))
        self.action_space = action_space if action_space is not None else spaces.Discrete(2)
        self.answer, self.draw = answer, draw

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        self.observation = self.draw(self.np_random) if self.draw else self.observation_space.sample()
        return self.observation, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.observation, float(action == self.answer(self.observation)), True, False, {}


class Treadmill(gym.Env):
    """Pays 1 a step, and ends after each: for good, or only by a time limit."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, terminates):
        self.terminates = terminates

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 1).astype(np.float32), {}

    def step(self, action):
        return self.reset()[0], 1.0, self.terminates, not self.terminates, {}


class Doors(gym.Env):
    """Two rooms that alternate until a time limit of five steps. Each forbids one of three doors."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(3)
    MASKS = np.array([[True, True, False], [False, True, True]])
    REWARDS = ((-1.0, -3.0, 0.0), (0.0, -3.0, -2.0))

    def __init__(self, in_info=False):
        self.in_info = in_info
        if not in_info:
            self.action_masks = lambda: self.MASKS[self.room]

    def reset(self, seed=None, options=None):
        self.room = self.steps = 0
        return self._seen()

    def _seen(self):
        return np.array([self.room], np.float32), {
            "action_mask": self.MASKS[self.room].astype(np.int8)
        } if self.in_info else {}

    def step(self, action):
        assert self.MASKS[self.room, action], "a forbidden action was taken"
        reward, self.room, self.steps = self.REWARDS[self.room][action], 1 - self.room, self.steps + 1
        observation, info = self._seen()
        return observation, reward, False, self.steps == 5, info


def accuracy(model, quiz, n_questions=100):
    observations = [quiz.reset(seed=1000 + index)[0] for index in range(n_questions)]
    return np.mean([model.predict(obs, deterministic=True)[0] == quiz.answer(obs) for obs in observations])


def sampled(model, size, gamma):
    """A batch as the model's updates get it."""
    return model._current_replay().sampler(size, model.trainer.state).sample(gamma, None)


def small_model(env="CartPole-v1", policy="MlpPolicy", n_components=12, policy_kwargs=(), **kwargs):
    settings = {"learning_starts": 50, "batch_size": 32, "buffer_size": 2000, "seed": 0, **kwargs}
    return SGMMQ(policy, env, policy_kwargs={"n_components": n_components, **dict(policy_kwargs)}, **settings)


def probes(size=4):
    return np.random.default_rng(0).normal(0, 0.1, (20, size)).astype(np.float32)


def mean_return(model, env, n_episodes=10):
    env = gym.make(env) if isinstance(env, str) else env
    total = 0.0
    for episode in range(n_episodes):
        observation, done = env.reset(seed=5000 + episode)[0], False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(int(model.predict(observation, deterministic=True)[0]))
            total, done = total + reward, terminated or truncated
    return total / n_episodes
