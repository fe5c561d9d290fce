"""``compare``: play each controller from the same starts."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._arguments import positive, whole
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.common._guards import own_randomness, single_threaded
from sb3_sgmm.common._wording import counted, listed, warn
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, is_model
from sb3_sgmm.evaluation._environments import inner_normalizer, opened
from sb3_sgmm.evaluation._episodes import MAX_STEPS, Episodes, Player
from sb3_sgmm.evaluation._performance import MAX_MEASUREMENTS, SETTLING_BAND, Outcome, limit_performance, loop_performances
from sb3_sgmm.evaluation._signals import Signals, Trend, named_signals
from sb3_sgmm.evaluation._table import table
from sb3_sgmm.evaluation._targets import Limits, SetPoints, Targets
from sb3_sgmm.evaluation._trend import trend_figure
from sb3_sgmm.model._names import printable
from sb3_sgmm.model._observations import layout_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Env = gym.Env | VecEnv | str


class ComparisonResult:
    """What ``compare`` returns. It prints as a table, with a column for each controller."""

    _targets = Targets()
    _step_seconds: float | None = None
    _band = SETTLING_BAND

    def __init__(
        self,
        outcomes: Mapping[str, Outcome],
        signals: Signals,
        targets: Targets = _targets,
        step_seconds: float | None = None,
        band: float = _band,
    ) -> None:
        #: For each controller's name, an array with the return of each episode.
        self.returns = {name: outcome.returns.copy() for name, outcome in outcomes.items()}
        self._outcomes = {printable(name): outcome for name, outcome in outcomes.items()}
        self._signals = signals
        self._targets = targets
        self._step_seconds = step_seconds
        self._band = band

    def __repr__(self) -> str:
        return table(self._outcomes, self._signals, self._targets, self._step_seconds, self._band)

    @property
    def metrics(self) -> dict[str, dict[str, dict[str, float]]]:
        """
        The table's figures by controller and signal, as in ``metrics["PI"]["temperature (°C)"]["overshoot"]``.

        A measurement with a set point has ``offset``, ``overshoot`` (as a share), ``settling_time`` and ``integrated_error``.
        One with a limit has ``time_beyond_limit`` and ``least_margin``. An actuator has ``travel``.
        """
        targets = self._targets
        scale = self._step_seconds or 1
        outcomes = dict(zip(self.returns, self._outcomes.values(), strict=True))
        metrics: dict[str, dict[str, dict[str, float]]] = {name: {} for name in outcomes}
        for index, loop in enumerate(targets.loops):
            for name, each in loop_performances(outcomes, targets, index, self._band).items():
                metrics[name][targets.names[loop.measurement]] = {
                    "offset": each.offset,
                    "overshoot": each.overshoot,
                    "settling_time": scale * each.settling_time,
                    "integrated_error": scale * each.integrated_error,
                }
        for name, outcome in outcomes.items():
            for index, limit in enumerate(targets.limits):
                time, _, margin = limit_performance(outcome, targets, index)
                figures = metrics[name].setdefault(targets.names[limit.measurement], {})
                figures.update(time_beyond_limit=scale * time, least_margin=margin)
            for signal, travel in zip(self._signals.actuators, outcome.travel(self._signals.actuators), strict=True):
                metrics[name].setdefault(signal.name, {})["travel"] = travel
        return metrics

    def plot(
        self, path: str | os.PathLike[str] | None = None, episode: int = 0, step_seconds: float | None = None
    ) -> "Figure":
        """
        Draw one episode's measurements and actions against time, with a line for each controller.

        A measurement is drawn on its set point and with its limits, if ``compare`` was given those.

        :param path: A .png, .svg or .pdf file to write
        :param episode: Its number, from 0. The table gives that of each controller's worst
        :param step_seconds: The length of a step, to show seconds in place of steps. By default that of ``compare``
        :return: The Matplotlib figure
        """
        n_episodes = len(next(iter(self.returns.values())))
        check_plot(path, episode, n_episodes, step_seconds)
        trends = {name: outcome.trends[int(episode)] for name, outcome in self._outcomes.items()}
        figure = trend_figure(self._signals, trends, f"Episode {episode}", step_seconds or self._step_seconds, self._targets)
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
    set_points: SetPoints | None = None,
    limits: Limits | None = None,
    step_seconds: float | None = None,
    settling_band: float = SETTLING_BAND,
) -> ComparisonResult:
    """
    Play several controllers from the same starts.

    :param controllers: By name: SB3 models, a ``PlainMixture``, a ``Regulator``, or functions from one observation to one
        action. One that has ``reset()`` gets that call as each episode starts. All are measured against the first
    :param env: The environment, its id, or a VecEnv. It is reset and stepped, and left open
    :param n_episodes: Episodes for each controller
    :param seed: Episode ``i`` starts from ``env.reset(seed=seed + i)``. None draws a seed
    :param max_episode_steps: An episode that lasts this long is scored as it stands
    :param axis_names: A name for each number of the observation, such as "level (m)". By default those of a controller
        or of the environment
    :param action_names: Likewise for each discrete action, or each continuous actuator
    :param set_points: Which measurement should follow which, by name or index, as in ``{"temperature": "set point"}``.
        None holds a measurement at zero. The table then has offset, overshoot, settling time, integrated error and travel
    :param limits: The bounds of some measurements, as in ``{"temperature": (None, 63)}``, for the time spent beyond them
    :param step_seconds: The length of a step, to give times in seconds
    :param settling_band: A response has settled when its error stays within this share of the step
    :return: The result, which prints as a table and has ``returns``, ``metrics`` and ``plot``
    """
    if not isinstance(controllers, Mapping) or not controllers or not all(isinstance(name, str) for name in controllers):
        raise ValueError(f'Give the controllers by name, as in {{"PI": pi, "new": model}}, not as {controllers!r:.80}.')
    entries = {name: (controller, env) for name, controller in controllers.items()}
    return compare_entries(
        entries, n_episodes, seed, max_episode_steps, axis_names, action_names, set_points, limits, step_seconds, settling_band
    )


def compare_entries(
    entries: Mapping[str, tuple[ControllerLike, Env]],
    n_episodes: int,
    seed: int | None,
    max_episode_steps: int,
    axis_names: Sequence[str] | None,
    action_names: Sequence[str] | None,
    set_points: SetPoints | None,
    limits: Limits | None,
    step_seconds: float | None,
    settling_band: float,
) -> ComparisonResult:
    """:func:`compare`, where each controller may have a copy of the task with its own normaliser."""
    n_episodes = whole(1)("n_episodes", n_episodes)
    horizon = whole(1)("max_episode_steps", max_episode_steps)
    step_seconds = None if step_seconds is None else positive("step_seconds", step_seconds)
    band = positive("settling_band", settling_band)
    if band >= 1:
        raise ValueError(f"settling_band is a share of the step, such as 0.05 for 5%, and must be below 1, not {band:g}.")
    if band != SETTLING_BAND and not set_points:
        raise ValueError("settling_band is for the settling time, which needs set points. Give those too.")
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
        targets = Targets.for_signals(signals, set_points, limits)
        wrapper = next(filter(None, map(inner_normalizer, envs)), None)
        if wrapper is not None and targets.columns:
            raise ValueError(
                f"{wrapper} cannot be taken off this environment, so its measurements are not in the units of their set "
                "points and limits. Pass the environment without it, or leave those out."
            )
        n_columns = max([MAX_MEASUREMENTS, *(column + 1 for column in targets.columns)])
        outcomes = {}
        for name, (controller, player) in ready.items():
            layout = layout_of(player.env.observation_space)
            with _blaming(name):
                outcomes[name] = Outcome.of(_played(controller, player, n_episodes), layout, n_columns)
                if n_episodes > 1 and not (controller.has_reset or is_model(controller.source)):
                    again = Outcome.of(_played(controller, player, min(n_episodes, player.env.num_envs)), layout, n_columns)
                    _warn_of_memory(name, outcomes[name].trends[0], again.trends[0])
    if wrapper is not None:
        warn(
            f"{wrapper} cannot be taken off this environment, so every controller acts on normalised measurements, "
            "and the ranges and the plot show those."
        )
    elif not _have_the_same_starts(list(outcomes.values())):
        warn(
            "The same seed gave different starts, so the controllers did not meet the same episodes, and their differences "
            "are less sure than they could be. In reset(), call super().reset(seed=seed), and draw from self.np_random."
        )
    _warn_of_bad_readings(outcomes, signals)
    return ComparisonResult(outcomes, signals, targets, step_seconds, band)


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name!r}: {error}") from error


def _played(controller: Controller, player: Player, n_episodes: int) -> Iterator[Episodes]:
    width = player.env.num_envs
    for first in range(0, n_episodes, width):
        # Seeded anew, so that a plant or a controller that draws from the global generators repeats itself too.
        seed = (player.first_seed + first) % 2**32
        with own_randomness(seed), _seeded(player.env.action_space, seed):
            episodes = player.play(controller, first, min(width, n_episodes - first), record=True)
        yield episodes


@contextmanager
def _seeded(space: gym.Space, seed: int) -> Iterator[None]:
    """Make ``space.sample()`` repeat itself, on other numbers than an environment draws under the same seed."""
    generator = space.np_random.bit_generator
    state = generator.state
    generator.state = type(generator)([seed, 1]).state
    try:
        yield
    finally:
        generator.state = state


def _warn_of_memory(name: str, first: Trend, again: Trend) -> None:
    """Given one episode played twice, warn if the controller acted differently before the plant did."""
    n_steps = min(len(first.actions), len(again.actions))
    acts_alike = np.isclose(first.actions[:n_steps], again.actions[:n_steps], rtol=1e-6, atol=0).all(axis=1)
    n_alike = int(acts_alike.argmin()) + 1
    if not acts_alike.all() and np.array_equal(first.measurements[:n_alike], again.measurements[:n_alike], equal_nan=True):
        warn(
            f"{name!r} acted differently when the first episode was played again. Unless it draws random numbers of its own, "
            "it keeps its memory, such as an integral, from one episode to the next, and its scores are wrong. "
            "Give it a reset() that clears that memory, or pass a function of no arguments that makes a new controller."
        )


def _warn_of_bad_readings(outcomes: Mapping[str, Outcome], signals: Signals) -> None:
    n_bad = sum(np.count_nonzero(~np.isfinite(outcome.measurements()), axis=0) for outcome in outcomes.values())
    if names := [signals.measurements[column].name for column in np.flatnonzero(n_bad).tolist()]:
        warn(
            f"The environment gave NaN or infinity in {counted(int(np.sum(n_bad)), 'reading')} of {listed(names)}. "
            "The controllers acted on those, but the table leaves them out. Check the sensor or the simulation."
        )


def _have_the_same_starts(outcomes: Sequence[Outcome]) -> bool:
    return all(np.array_equal(outcome.starts(), outcomes[0].starts(), equal_nan=True) for outcome in outcomes)
