"""Small plants whose right answers are known."""

import threading
from collections import deque

import gymnasium as gym
import numpy as np


class Lag(gym.Env):
    """A lag with dead time, which starts at rest away from its set point. It counts its steps, and cannot be copied."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,))
    action_space = gym.spaces.Box(0, 100, (1,))
    axis_names = ("level (cm)", "set point (cm)", "last valve (%)")
    action_names = ("valve (%)",)

    def __init__(self, gain=0.5, delay=1, length=40, load=0.0, trips_above=np.inf):
        self.gain, self.delay, self.length, self.load, self.trips_above = gain, delay, length, load, trips_above
        self.n_steps, self.lock = 0, threading.Lock()

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.goal = self.np_random.uniform(20, 30, 2)
        self.valve, self.time = 50 + (self.level - 25) / self.gain, 0
        self.pipe = deque([self.valve] * self.delay)
        return np.float32([self.level, self.goal, self.valve]), {}

    def step(self, action):
        assert self.action_space.contains(action)
        move, self.valve = action.item() - self.valve, action.item()
        self.pipe.append(self.valve)
        self.level += 0.2 * (25 + self.load + self.gain * (self.pipe.popleft() - 50) - self.level)
        self.time, self.n_steps = self.time + 1, self.n_steps + 1
        observation = np.float32([self.level, self.goal, self.valve])
        return observation, self.reward(move), self.level > self.trips_above, self.time == self.length, {}

    def reward(self, move):
        return -((self.goal - self.level) ** 2) - 0.02 * move**2


class PI:
    def __init__(self, gain=2.0, integral_gain=0.4):
        self.gain, self.integral_gain = gain, integral_gain
        self.reset()

    def reset(self):
        self.integral = None

    def __call__(self, observation):
        level, goal, valve = observation
        self.integral = (valve if self.integral is None else self.integral) + self.integral_gain * (goal - level)
        return np.float32([np.clip(self.integral + self.gain * (goal - level), 0, 100)])


def play(controller, env, n_episodes=20):
    """The mean return, and each episode's observations."""
    total, episodes = 0.0, []
    for seed in range(n_episodes):
        controller.reset()
        observations, is_over = [env.reset(seed=seed)[0]], False
        while not is_over:
            observation, reward, terminated, truncated, _ = env.step(controller(observations[-1]))
            observations.append(observation)
            total, is_over = total + reward, terminated or truncated
        episodes.append(observations)
    return total / n_episodes, episodes
