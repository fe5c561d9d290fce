"""A fitted plant as a Gymnasium environment, and as a vector of them."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvObs, VecEnvStepReturn

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.logs._data import LogData
from sb3_sgmm.simulator._data import names_of
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._report import SimulatorReport, fit_and_check, warn_of_flaws
from sb3_sgmm.simulator._runs import Episodes

#: In training a step costs a typical reward for this much disagreement, or this much excess over the logged ranges.
PENALISED_DISAGREEMENT = 1.0
PENALISED_STATE_EXCESS = 0.025
PENALISED_ACTION_EXCESS = 0.3
#: A state that follows a set point may go further, since a set point outside the log is the user's own choice.
PENALISED_TRACKING_EXCESS = 0.1


def _one(batch: Any, index: int) -> Any:
    return {key: values[index] for key, values in batch.items()} if isinstance(batch, dict) else batch[index]


class Simulator(gym.Env[Any, Any]):
    """
    A plant that was fitted to a log. Print its ``report``.

    Each episode follows one member of an ensemble from a logged row on, and replays the log's disturbances.
    ``info["disagreement"]`` is the spread of the members' predictions, as a share of a typical step's change.
    """

    def __init__(self, plant: FittedPlant, report: SimulatorReport, names: tuple[Sequence[str], Sequence[str]]) -> None:
        self.observation_space = plant.observation_space
        self.action_space = plant.action_space
        self.report = report
        self.axis_names, self.action_names = names
        self._episodes = Episodes(plant, 1)
        self._has_started = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.rng = self.np_random
        self._episodes.start(np.arange(1))
        self._has_started = True
        return _one(self._episodes.observations(), 0), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._has_started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        self._check(action)
        runs = self._episodes.runs
        terminated, truncated = self._episodes.step(action)
        info = {"disagreement": runs.disagreement().item()}
        observation = _one(self._episodes.observations(), 0)
        return observation, runs.collect_rewards().item(), terminated.item(), truncated.item(), info

    def vectorized(self, n_envs: int) -> VecEnv:
        """The same simulator as an SB3 ``VecEnv``. A step of some hundred episodes takes little longer than that of one."""
        env = VecSimulator(Episodes(self._episodes.runs.plant, whole(1)("n_envs", n_envs)))
        env.set_attr("axis_names", self.axis_names)
        env.set_attr("action_names", self.action_names)
        return env

    def _check(self, action: Any) -> None:
        data = self._episodes.runs.plant.data
        values = np.asarray(action, np.float64).ravel()
        is_valid = len(values) == data.actions.shape[1] and np.isfinite(values).all()
        if not is_valid or not (data.inputs.is_continuous or data.inputs(values).sum() == len(values)):
            raise ValueError(f"The action {action!r} is not one of {self.action_space}.")


def make_simulator(log: LogData) -> Simulator:
    """See ``Log.simulator``."""
    plant, report = fit_and_check(log)
    warn_of_flaws(report)
    return Simulator(plant, report, names_of(log))


class VecSimulator(VecEnv):
    """
    Episodes that are stepped as one array, and so share one call of the reward function.

    :param caution: The weight of an extra cost where the members disagree, or a run leaves the logged ranges
    :param is_strict: Hold the states that have no set point to their logged range as firmly as the verdict does
    """

    render_mode = None

    def __init__(self, episodes: Episodes, caution: float = 0.0, is_strict: bool = True) -> None:
        plant = episodes.runs.plant
        super().__init__(len(episodes.runs.rows), plant.observation_space, plant.action_space)
        self.episodes = episodes
        rewards = plant.data.rewards[~plant.data.terminated]
        typical_reward = np.mean(rewards.max() - rewards) or np.abs(plant.data.rewards).mean()
        self._penalty = caution * typical_reward
        self._penalised_excesses = np.where(
            plant.has_set_point | (not is_strict), PENALISED_TRACKING_EXCESS, PENALISED_STATE_EXCESS
        )

    def reset(self) -> VecEnvObs:
        if self._seeds[0] is not None:
            self.episodes.rng = np.random.default_rng(self._seeds[0])
        self._reset_seeds()
        self.episodes.start(np.arange(self.num_envs))
        return self.episodes.observations()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        runs = self.episodes.runs
        terminated, truncated = self.episodes.step(self._actions)
        rewards = runs.collect_rewards()[0]
        if self._penalty:
            rewards = rewards - self._penalty * (
                runs.disagreement() / PENALISED_DISAGREEMENT
                + (runs.state_excess() / self._penalised_excesses).max(axis=1)
                + runs.action_excess().max(axis=1) / PENALISED_ACTION_EXCESS
            )
        dones = terminated | truncated
        observations = self.episodes.observations()
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": each} for each in truncated.tolist()]
        if dones.any():
            for index in np.flatnonzero(dones).tolist():
                infos[index]["terminal_observation"] = _one(observations, index)
            self.episodes.start(np.flatnonzero(dones))
            observations = self.episodes.observations()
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
