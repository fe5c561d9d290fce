"""``Log``: the recorded steps of a controller, and all that a user can do with them."""

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import gymnasium as gym
from gymnasium import spaces

from sb3_sgmm.logs._data import LogData, check
from sb3_sgmm.logs._recording import minari_fields, recorded_fields

if TYPE_CHECKING:
    from sb3_sgmm.simulator import Simulator, Verdict


class Log(LogData):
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
        mode: str | Sequence[str] | Mapping[str, Any] | bool | None = None,
        quality: str | Sequence[str] | Mapping[str, Any] | bool | None = None,
        period: float | str | timedelta | None = None,
    ) -> "Log":
        """
        Read a table with one row for each step: what was observed, what was then done, and what that earned.

        A historian's table with a row for each tag and time is read too. Its tags then stand for columns.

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
        :param time: The column of timestamps, or those of date and time, or one for each tag. Rows are put in its order,
            exact repeats are dropped, and a gap ends an episode as a time-out. None looks for such a column and only warns;
            False does not look
        :param missing: "error" refuses a cell that is empty or holds a word such as "Bad". "split" leaves its row out, and
            ends the episode before it as a time-out
        :param external: The columns that actions cannot move, such as a set point. :meth:`simulator` replays them.
            None works them out
        :param mode: The column of the controller's mode, or one for each loop. Steps in manual show how the plant responds,
            but do not count as the controller's. ``{"MODE": [1, 2]}`` says which values mean automatic, if their names
            do not. None warns of a column that looks like one; False does not look
        :param quality: The column of the readings' quality, or several. A row that is not good is left out, and the episode
            ends before it as a time-out. ``{"Status": 0}`` says which values mean good. None and False are as for ``mode``
        :param period: The seconds between rows, or a text such as "5min". Each value is then held until the next, as suits
            tags that are stored on change. None resamples only if the tags have their own times, at the fastest one's period
        """
        # Imported here, since it needs pandas.
        from sb3_sgmm.logs._reading import read_fields

        fields = read_fields(
            source,
            observation,
            action,
            reward,
            episode,
            terminated,
            truncated,
            observation_space,
            action_space,
            sheet,
            decimal,
            time,
            missing,
            external,
            mode,
            quality,
            period,
        )
        return cls._checked(fields)

    @classmethod
    def record(cls, env: gym.Env | str, controller: Any, n_steps: int, seed: int | None = None) -> "Log":
        """
        Run a controller, and record what happens.

        :param env: A Gymnasium environment, or its id
        :param controller: A function from the observation to the action, or a model, which acts deterministically
        :param n_steps: Steps to record
        :param seed: Seed of the environment and of its action space
        """
        return cls._checked(recorded_fields(env, controller, n_steps, seed))

    @classmethod
    def from_minari(cls, dataset: Any) -> "Log":
        """
        Take the episodes of a Minari data set.

        :param dataset: A ``MinariDataset``, or the id of one that is stored locally
        """
        return cls._checked(minari_fields(dataset))

    @classmethod
    def _checked(cls, fields: Mapping[str, Any]) -> "Log":
        log = cls(**fields)
        check(log)
        return log

    def write(self, path: str | os.PathLike[str]) -> dict[str, Any]:
        """
        Write the log as a table. An episode's last observation, where it is known, gets a row of its own.

        :param path: A file name that ends in .csv, .tsv, .xlsx or .parquet
        :return: The arguments with which ``Log.read(path, **arguments)`` gives this log again
        """
        from sb3_sgmm.logs._writing import write_log

        return write_log(self, path)

    def simulator(self) -> "Simulator":
        """
        Fit a plain Gymnasium environment to the log. Print its ``report`` to see how well it predicts.

        It raises ``ValueError`` if the log cannot support one, and warns if it is too poor to use.
        """
        from sb3_sgmm.simulator._envs import make_simulator

        return make_simulator(self)

    def judge(self, controller: Any) -> "Verdict":
        """
        Estimate whether a controller is better than the logged one, in the log's :meth:`simulator`. Print the result.

        :param controller: Anything that ``compare`` takes. If its ``reset`` has an argument ``action``, that is given the
            present output, so that it can start without a bump
        """
        from sb3_sgmm.simulator._judging import judge_log

        return judge_log(self, controller)
