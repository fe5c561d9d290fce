"""``Log``: recorded steps of a controller, with their spaces and names."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from sb3_sgmm.common import _arguments as arguments
from sb3_sgmm.logs._checks import check
from sb3_sgmm.logs._entries import Choices, entry_names
from sb3_sgmm.logs._limits import check_size
from sb3_sgmm.logs._minari import read_minari
from sb3_sgmm.logs._recording import Steps, record_steps
from sb3_sgmm.logs._reward_function import RewardFunction
from sb3_sgmm.model._capacity import check_spaces
from sb3_sgmm.model._names import built_in_names, printable


@dataclass(frozen=True, eq=False, repr=False)
class Log:
    """
    The steps that a controller took, in order. Make one with :meth:`read`, :meth:`record` or :meth:`from_minari`.

    :param observations: One row for each step, flattened. A category is one number
    :param actions: One row for each step, with a column for each actuator
    :param rewards: What each step earned, or None
    :param next_observations: What each step led to. NaN for an episode's last step, if the source does not have it
    :param terminated: Which steps ended in a terminal state
    :param episode_ends: Which steps are the last of their episode, for whatever reason
    :param observation_space: The space of the observations
    :param action_space: The space of the actions
    :param observation_columns: The name of each column of ``observations``
    :param action_columns: The name of each column of ``actions``
    :param choices: For each actuator, what its actions 0, 1, ... stand for. Empty if an action is its own value
    """

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray | None
    next_observations: np.ndarray
    terminated: np.ndarray
    episode_ends: np.ndarray
    observation_space: spaces.Space
    action_space: spaces.Space
    observation_columns: tuple[str, ...]
    action_columns: tuple[str, ...]
    choices: tuple[Choices, ...]
    _env_id: str | None = None
    #: The columns that actions cannot move, if the user named them.
    _external: tuple[str, ...] | None = None
    _reward_function: RewardFunction | None = None
    #: One number for each step, of the columns that the reward function reads and that are neither observed nor acted.
    _other_columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    _step_seconds: float | None = None
    #: What reading did to the table, as sentences.
    _notes: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_other_columns": {}, **state})

    @classmethod
    def read(
        cls,
        source: Any,
        observation: str | Sequence[str],
        action: str | Sequence[str],
        reward: str | Callable[[Any], Any] | None = None,
        episode: str | None = None,
        *,
        terminated: str | bool | None = None,
        truncated: str | bool | None = None,
        action_space: spaces.Space | Sequence[Any] | None = None,
        observation_space: spaces.Space | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        time: str | Sequence[str] | bool | None = None,
        missing: str = "error",
        external: str | Sequence[str] | None = None,
    ) -> "Log":
        """
        Read a table with one row for each step: what was observed, what was then done, and what that earned.

        :param source: A CSV, TSV, Excel or Parquet file, or a pandas DataFrame
        :param observation: The columns that the policy may look at. They become the model's axis names
        :param action: The column of the action, or one for each actuator
        :param reward: A column, a function from the DataFrame to one reward for each row, or None to imitate
        :param episode: A column whose value changes with each episode, or None for one long run
        :param terminated: A column that flags terminal states, or whether every episode ends in one. None takes a column
            with a usual name, such as "terminals", or else counts episodes shorter than the longest as terminal
        :param truncated: A column that flags any other end of an episode. None takes one with a usual name, such as
            "timeouts", and False takes none
        :param action_space: A Gymnasium space, or the list of choices (a list of lists for several actuators).
            None works it out from the values
        :param observation_space: A Gymnasium space, if the columns are not just numbers
        :param sheet: The sheet of a workbook, if several have these columns
        :param decimal: "." or ",", if the numbers leave it open
        :param time: The column of timestamps, or those of date and time. Rows are put in its order, exact repeats are
            dropped, and a gap ends an episode as a time-out. None looks for such a column and only warns; False does not look
        :param missing: "error" refuses a cell that is empty or holds a word such as "Bad". "split" leaves its row out, and
            ends the episode before it as a time-out
        :param external: The columns that actions cannot move, such as a set point. :meth:`simulator` replays them.
            None works them out
        """
        from sb3_sgmm.logs._reading import read_fields

        columns = observation, action, reward, episode, terminated, truncated
        found = read_fields(source, *columns, observation_space, action_space, sheet, decimal, time, missing, external)
        return check(cls(**found))

    @classmethod
    def record(cls, env: gym.Env | str, controller: Any, n_steps: int, seed: int | None = None) -> "Log":
        """
        Run a controller, and record what happens.

        :param env: A Gymnasium environment, or its id
        :param controller: A function from the observation to the action, or a model, which acts deterministically
        :param n_steps: Steps to record
        :param seed: Seed of the environment and of its action space
        """
        if isinstance(env, str):
            with gym.make(env) as made:
                return cls.record(made, controller, n_steps, seed)
        if not isinstance(env, gym.Env):
            raise ValueError(f"Log.record needs one Gymnasium environment or its id, not a {type(env).__name__}.")
        n_steps, seed = arguments.whole(1)("n_steps", n_steps), arguments.optional(arguments.whole(0))("seed", seed)
        _check_recordable(env, n_steps)
        steps = record_steps(env, controller, n_steps, seed)
        # Here NaN does not stand for an observation that was not logged.
        for step, _ in np.argwhere(np.isnan(steps[3]))[:1]:
            raise ValueError(f"The next observation of step {step} is NaN or infinite: {steps[3][step]}.")
        return cls._of_steps(steps, env, env.unwrapped.spec)

    @classmethod
    def from_minari(cls, dataset: Any) -> "Log":
        """
        Take the episodes of a Minari data set.

        :param dataset: A ``MinariDataset``, or the id of one that is stored locally
        """
        if isinstance(dataset, str):
            import minari

            dataset = minari.load_dataset(dataset)
        if not hasattr(dataset, "iterate_episodes") or not dataset.total_steps:
            raise ValueError(f"from_minari needs a MinariDataset with at least one step, or its id, not {dataset!r:.80}.")
        _check_recordable(dataset, dataset.total_steps)
        return cls._of_steps(read_minari(dataset), dataset, dataset.env_spec)

    @classmethod
    def _of_steps(cls, steps: Steps, source: Any, spec: Any) -> "Log":
        observations, actions, rewards, following, terminated, ends = steps
        env_id = spec and spec.id
        names, _ = built_in_names(env_id, spaces.flatdim(source.observation_space), 0)
        if names is None or len(names) != observations.shape[1]:
            names = tuple(entry_names(source.observation_space))
        n_actuators = actions.shape[1]
        log = cls(
            observations,
            actions,
            rewards,
            following,
            terminated,
            ends,
            source.observation_space,
            source.action_space,
            observation_columns=tuple(names),
            action_columns=tuple(f"action[{index}]" for index in range(n_actuators)) if n_actuators > 1 else ("action",),
            choices=((),) * n_actuators,
            _env_id=env_id,
        )
        return check(log)

    def write(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """
        Write the log as a table. An episode's last observation, where it is known, gets a row of its own.

        :param path: A file name that ends in .csv, .tsv, .xlsx or .parquet
        :return: The arguments with which ``Log.read(path, **arguments)`` gives this log again
        """
        from sb3_sgmm.logs._writing import write_log

        return write_log(self, path)

    def simulator(self) -> gym.Env:
        """
        Fit a plain Gymnasium environment to the log. Print its ``report`` to see how well it predicts.

        It raises ``ValueError`` if the log cannot support one, and warns if it is too poor to use.
        """
        from sb3_sgmm.simulator._envs import make_simulator

        return make_simulator(self)

    def __len__(self) -> int:
        return len(self.actions)

    @property
    def n_episodes(self) -> int:
        return int(self.episode_ends.sum())

    @property
    def episode_returns(self) -> np.ndarray:
        """The sum of each episode's rewards. The last episode may have been cut off."""
        if self.rewards is None:
            raise ValueError("This log has no rewards. Pass reward= to Log.read.")
        return np.add.reduceat(self.rewards, np.flatnonzero(np.append(True, self.episode_ends[:-1])))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Log):
            return NotImplemented
        pairs = [(getattr(self, each.name), getattr(other, each.name)) for each in fields(self) if each.name[0] != "_"]
        return all(
            type(ours) is type(theirs)
            and (np.array_equal(ours, theirs, equal_nan=True) if isinstance(ours, np.ndarray) else ours == theirs)
            for ours, theirs in pairs
        )

    def __repr__(self) -> str:
        episodes = "one run" if self.n_episodes == 1 else f"{self.n_episodes:,} episodes"
        ending = "no reward" if self.rewards is None else f"{self.terminated.sum():,} terminal states"
        meanings = "".join(f" for {list(choices)}" for choices in self.choices if choices)
        return printable(f"Log of {len(self):,} steps in {episodes}, with {ending}. Actions: {self.action_space}{meanings}")

    def __str__(self) -> str:
        return "\n".join([repr(self), *map(printable, self._notes)])


def _check_recordable(source: Any, n_steps: int) -> None:
    check_spaces(source.observation_space, source.action_space, n_components=1, flattens=True)
    check_size("this one", n_rows=n_steps)
