"""A fitted plant as a Gymnasium environment, and as a vector of them for training."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from sb3_sgmm.offline._simulator.checks import SimulatorReport
from sb3_sgmm.offline._simulator.plant import Outcome, Plant, Runs
from sb3_sgmm.offline._simulator.regression import N_MEMBERS

#: An episode is as long as the log's usually are, within these bounds.
EPISODE_STEPS = (100, 200)
#: A log has few changes of set point, so this share of the episodes takes the external columns of another time.
OTHER_EXTERNALS_SHARE = 0.7
#: This share starts where a logged episode did, if those need no past.
LOGGED_STARTS_SHARE = 0.5
#: In training a step costs a typical reward for so much disagreement, or so much excess over the logged ranges.
PENALISED_DISAGREEMENT = 1.0
PENALISED_STATE_EXCESS = 0.1
PENALISED_ACTION_EXCESS = 0.3


class Episodes:
    """Draws the starts of episodes, and takes their actions."""

    def __init__(self, plant: Plant, n_runs: int) -> None:
        tape = plant.tape
        self.runs = Runs(plant, n_runs)
        self.n_steps = int(np.clip(np.median(tape.stretch_lengths), *EPISODE_STEPS))
        self.elapsed = np.zeros(n_runs, int)
        self._starts = np.flatnonzero((tape.ages >= plant.dynamics.depth - 1) & ~tape.terminated)
        self._first_starts = self._starts[tape.ages[self._starts] == plant.dynamics.depth - 1]
        if len(self._first_starts) < 10:
            self._first_starts = self._starts

    def start(self, runs: np.ndarray, rng: np.random.Generator) -> None:
        n_runs = len(runs)
        is_first = rng.random(n_runs) < LOGGED_STARTS_SHARE
        steps = np.where(is_first, rng.choice(self._first_starts, n_runs), rng.choice(self._starts, n_runs))
        external_steps = np.where(rng.random(n_runs) < OTHER_EXTERNALS_SHARE, rng.choice(self._starts, n_runs), steps)
        self.runs.start(runs, rng.integers(N_MEMBERS, size=n_runs), steps, external_steps)
        self.elapsed[runs] = 0

    def step(self, actions: Any) -> tuple[Outcome, np.ndarray]:
        """The outcome, and which episodes have timed out."""
        space = self.runs.plant.action_space
        actions = np.asarray(actions, np.float64).reshape(len(self.elapsed), -1)
        if isinstance(space, spaces.Box):
            actions = actions.clip(space.low.ravel(), space.high.ravel())
        outcome = self.runs.step(actions)
        self.elapsed += 1
        return outcome, (self.elapsed >= self.n_steps) & ~outcome.terminated

    def observations(self) -> Any:
        return self.runs.plant.observations(self.runs.rows)


def _one(batch: Any, index: int) -> Any:
    return {key: values[index] for key, values in batch.items()} if isinstance(batch, dict) else batch[index]


class Simulator(gym.Env[Any, Any]):
    """
    A plant that was fitted to a log. Print its ``report``.

    Each episode follows one member of an ensemble from a logged row on, and replays the log's disturbances.
    ``info["disagreement"]`` is the spread of the members' predictions, as a share of a typical step's change.
    """

    def __init__(self, plant: Plant, report: SimulatorReport, names: tuple[Sequence[str], Sequence[str]]) -> None:
        self.observation_space = plant.observation_space
        self.action_space = plant.action_space
        self.report = report
        self.axis_names, self.action_names = names
        self._episodes = Episodes(plant, 1)
        self._has_started = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.start(np.arange(1), self.np_random)
        self._has_started = True
        return _one(self._episodes.observations(), 0), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._has_started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        self._check(action)
        outcome, truncated = self._episodes.step(action)
        info = {"disagreement": float(outcome.disagreement[0])}
        observation = _one(self._episodes.observations(), 0)
        return observation, float(outcome.rewards[0]), bool(outcome.terminated[0]), bool(truncated[0]), info

    def _check(self, action: Any) -> None:
        tape = self._episodes.runs.plant.tape
        values = np.asarray(action, np.float64).ravel()
        is_valid = len(values) == tape.actions.shape[1] and np.isfinite(values).all()
        if not is_valid or not (tape.inputs.is_continuous or tape.inputs(values).sum() == len(values)):
            raise ValueError(f"The action {action!r} is not one of {self.action_space}.")


class TrainingSimulator(VecEnv):
    """
    Many episodes at once, which share one call of the reward function. A step costs extra where the plant is a guess.

    :param caution: The weight of that penalty
    """

    render_mode = None

    def __init__(self, plant: Plant, n_envs: int, caution: float) -> None:
        super().__init__(n_envs, plant.observation_space, plant.action_space)
        self._episodes = Episodes(plant, n_envs)
        rewards = plant.tape.rewards[~plant.tape.terminated]
        typical_reward = np.mean(rewards.max() - rewards) or np.abs(plant.tape.rewards).mean()
        self._penalty = caution * typical_reward
        self._rng = np.random.default_rng()

    def reset(self) -> VecEnvObs:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self._episodes.start(np.arange(self.num_envs), self._rng)
        return self._episodes.observations()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        outcome, truncated = self._episodes.step(self._actions)
        guesswork = (
            outcome.disagreement / PENALISED_DISAGREEMENT
            + outcome.state_excess / PENALISED_STATE_EXCESS
            + outcome.action_excess / PENALISED_ACTION_EXCESS
        )
        rewards = outcome.rewards - self._penalty * guesswork
        dones = outcome.terminated | truncated
        observations = self._episodes.observations()
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": each} for each in truncated.tolist()]
        if dones.any():
            for index in np.flatnonzero(dones):
                infos[index]["terminal_observation"] = _one(observations, index)
            self._episodes.start(np.flatnonzero(dones), self._rng)
            observations = self._episodes.observations()
        return observations, rewards.astype(np.float32), dones, infos

    def close(self) -> None:
        """It holds nothing open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise AttributeError(f"The simulator's episodes have no method {method_name}.")

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
