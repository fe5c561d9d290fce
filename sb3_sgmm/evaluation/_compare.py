"""``compare``: play each controller from the same starts."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.common._guards import own_randomness, single_threaded
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, is_model
from sb3_sgmm.evaluation._environments import inner_normalizer, opened
from sb3_sgmm.evaluation._episodes import MAX_STEPS, Episodes, Player
from sb3_sgmm.evaluation._performance import Outcome
from sb3_sgmm.evaluation._signals import Signals, named_signals
from sb3_sgmm.evaluation._table import table
from sb3_sgmm.evaluation._trend import trend_figure
from sb3_sgmm.model._names import printable
from sb3_sgmm.model._observations import layout_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Env = gym.Env | VecEnv | str


class ComparisonResult:
    """Prints as a table, with a column for each controller."""

    def __init__(self, outcomes: Mapping[str, Outcome], signals: Signals) -> None:
        #: For each controller's name, an array with the return of each episode.
        self.returns = {name: outcome.returns.copy() for name, outcome in outcomes.items()}
        self._outcomes = {printable(name): outcome for name, outcome in outcomes.items()}
        self._signals = signals

    def __repr__(self) -> str:
        return table(self._outcomes, self._signals)

    def plot(
        self, path: str | os.PathLike[str] | None = None, episode: int = 0, step_seconds: float | None = None
    ) -> "Figure":
        """
        Draw one episode's measurements and actions against time, with a line for each controller.

        :param path: A .png, .svg or .pdf file to write
        :param episode: Its number, from 0. The table gives that of each controller's worst
        :param step_seconds: The length of a step, to show seconds in place of steps
        :return: The Matplotlib figure
        """
        n_episodes = len(next(iter(self.returns.values())))
        check_plot(path, episode, n_episodes, step_seconds)
        trends = {name: outcome.trends[int(episode)] for name, outcome in self._outcomes.items()}
        figure = trend_figure(self._signals, trends, f"Episode {episode}", step_seconds)
        if path is not None:
            with replace_on_success(path) as file:
                figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
        return figure


def check_plot(path: str | os.PathLike[str] | None, episode: int, n_episodes: int, step_seconds: float | None) -> None:
    if path is not None and Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"The plot is saved as a .png, .svg or .pdf file, not as {path}.")
    if whole(0)("episode", episode) >= n_episodes:
        raise ValueError(f"There is no episode {episode}: they are numbered from 0 to {n_episodes - 1}.")
    if step_seconds is not None and not 0 < step_seconds < float("inf"):
        raise ValueError(f"step_seconds must be a positive number, not {step_seconds}.")


def compare(
    controllers: Mapping[str, ControllerLike],
    env: Env,
    n_episodes: int = 30,
    seed: int | None = 0,
    *,
    max_episode_steps: int = MAX_STEPS,
    axis_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
) -> ComparisonResult:
    """
    Play several controllers from the same starts.

    :param controllers: By name: SB3 models, a ``PlainMixture``, or functions from one observation to one action.
        One that has ``reset()`` gets that call as each episode starts. The others are measured against the first
    :param env: The environment, its id, or a VecEnv. It is reset and stepped, and left open
    :param n_episodes: Episodes for each controller
    :param seed: Episode ``i`` starts from ``env.reset(seed=seed + i)``. None draws a seed
    :param max_episode_steps: An episode that lasts this long is scored as it stands
    :param axis_names: A name for each number of the observation, such as "level (m)". By default those of a controller
        or of the environment
    :param action_names: Likewise for each discrete action, or each continuous actuator
    :return: The result, which prints as a table and has ``returns`` and ``plot``
    """
    if not isinstance(controllers, Mapping) or not controllers or not all(isinstance(name, str) for name in controllers):
        raise ValueError(f'Give the controllers by name, as in {{"PI": pi, "new": model}}, not as {controllers!r:.80}.')
    entries = {name: (controller, env) for name, controller in controllers.items()}
    return compare_entries(entries, n_episodes, seed, max_episode_steps, axis_names, action_names)


def compare_entries(
    entries: Mapping[str, tuple[ControllerLike, Env]],
    n_episodes: int,
    seed: int | None,
    max_episode_steps: int,
    axis_names: Sequence[str] | None,
    action_names: Sequence[str] | None,
) -> ComparisonResult:
    """:func:`compare`, where each controller may have a copy of the task with its own normaliser."""
    n_episodes = whole(1)("n_episodes", n_episodes)
    horizon = whole(1)("max_episode_steps", max_episode_steps)
    first_seed = int(np.random.default_rng().integers(2**30)) if seed is None else whole(0)("seed", seed)
    with ExitStack() as stack, single_threaded():
        # Whatever can be refused is refused before the episodes are played.
        ready = {}
        for name, (source, env) in entries.items():
            raw_env, normalizer = stack.enter_context(opened(env))
            with _blaming(name):
                # A rule that someone wrote is in the plant's own units.
                controller = Controller(source, raw_env, normalizer if is_model(source) else None)
            stack.enter_context(controller.borrowed())
            ready[name] = controller, Player(raw_env, controller.actuators, controller.use_masking, first_seed, horizon)
        envs = [player.env for _, player in ready.values()]
        signals = named_signals(envs[0], [source for source, _ in entries.values()], axis_names, action_names)
        outcomes = {}
        for name, (controller, player) in ready.items():
            with _blaming(name):
                outcomes[name] = Outcome.of(_played(controller, player, n_episodes), layout_of(player.env.observation_space))
        wrapper = next(filter(None, map(inner_normalizer, envs)), None)
    if wrapper is not None:
        warnings.warn(
            f"{wrapper} cannot be taken off this environment, so every controller acts on normalised measurements, "
            "and the ranges and the plot show those.",
            stacklevel=3,
        )
    elif not _have_the_same_starts(list(outcomes.values())):
        warnings.warn(
            "The same seed gave different starts, so the controllers did not meet the same episodes, and their differences "
            "are less sure than they could be. In reset(), call super().reset(seed=seed), and draw from self.np_random.",
            stacklevel=3,
        )
    return ComparisonResult(outcomes, signals)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name!r}: {error}") from error


def _played(controller: Controller, player: Player, n_episodes: int) -> Iterator[Episodes]:
    width = player.env.num_envs
    for first in range(0, n_episodes, width):
        # Seeded anew, so that an environment which draws from the global generators starts alike too.
        with own_randomness((player.first_seed + first) % 2**32):
            episodes = player.play(controller, first, min(width, n_episodes - first), record=True)
        yield episodes


def _have_the_same_starts(outcomes: Sequence[Outcome]) -> bool:
    return all(np.array_equal(outcome.starts(), outcomes[0].starts(), equal_nan=True) for outcome in outcomes)
