"""The logs of the benchmark: a task, a hand-written controller, and how much chance is mixed into it."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm._log import Log
from sb3_sgmm.envs._plants import Tank, timid_pump

Rule = Callable[[gym.Env, np.ndarray], Any]


def balance(env: gym.Env, observation: np.ndarray) -> int:
    return int(observation @ [0.1, 0.5, 10.0, 2.0] > 0)


def land(env: gym.Env, observation: np.ndarray) -> Any:
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return heuristic(env, observation)


def swing_up(env: gym.Env, observation: np.ndarray) -> np.ndarray:
    """Pump energy in until the pendulum is near the top, and hold it there with a PD rule."""
    cosine, sine, velocity = observation
    if cosine > 0.85:
        return np.array([-10 * np.arctan2(sine, cosine) - 2 * velocity])
    energy = velocity**2 / 2 + 15 * (cosine - 1)
    return np.array([-energy * np.copysign(0.5, velocity)])


def pump(env: gym.Env, observation: np.ndarray) -> np.ndarray:
    return timid_pump(observation)


class Case(NamedTuple):
    """
    One kind of log.

    :param task: A Gymnasium id, or "Tank"
    :param rule: The controller
    :param n_rows: The length of the log
    :param random_share: The share of its actions that are random instead
    :param noise: The standard deviation of the noise on a continuous action, in halves of its range
    :param online_steps: Steps of ``learn`` after the log
    """

    task: str
    rule: Rule
    n_rows: int
    random_share: float = 0.0
    noise: float = 0.0
    online_steps: int = 0

    def make_env(self) -> gym.Env:
        return Tank() if self.task == "Tank" else gym.make(self.task)

    def controller(self, env: gym.Env, seed: int) -> Callable[[np.ndarray], Any]:
        generator, space = np.random.default_rng(seed), env.action_space

        def act(observation: np.ndarray) -> Any:
            if generator.random() < self.random_share:
                return space.sample()
            action = self.rule(env, observation)
            if isinstance(space, spaces.Box):
                noise = generator.normal(0, self.noise, space.shape) * (space.high - space.low) / 2
                action = np.clip(np.clip(action, space.low, space.high) + noise, space.low, space.high)
            return action

        return act

    def record(self, seed: int) -> Log:
        with closing(self.make_env()) as env:
            return Log.record(env, self.controller(env, seed), self.n_rows, seed)


CASES = {
    "cartpole-rule": Case("CartPole-v1", balance, 10_000),
    "cartpole-random": Case("CartPole-v1", balance, 10_000, random_share=1.0),
    "lander-rule": Case("LunarLander-v3", land, 40_000),
    "lander-30%-random": Case("LunarLander-v3", land, 40_000, random_share=0.3),
    "lander-random": Case("LunarLander-v3", land, 40_000, random_share=1.0),
    "continuous-lander-rule": Case("LunarLanderContinuous-v3", land, 40_000),
    "continuous-lander-noisy": Case("LunarLanderContinuous-v3", land, 40_000, noise=0.6),
    "pendulum-noisy": Case("Pendulum-v1", swing_up, 10_000, noise=0.6),
    "tank-timid-noisy": Case("Tank", pump, 10_000, noise=0.3),
    "lander-warm-start": Case("LunarLander-v3", land, 5_000, online_steps=20_000),
}
