"""``compare``: play each controller from the same starts."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._arguments import whole
from sb3_sgmm.common._guards import own_randomness, single_threaded
from sb3_sgmm.evaluation._controllers import Controller, ControllerLike, is_model
from sb3_sgmm.evaluation._environments import inner_normalizer, opened
from sb3_sgmm.evaluation._episodes import MAX_STEPS, Episodes, Player
from sb3_sgmm.evaluation._naming import named_signals
from sb3_sgmm.evaluation._outcome import Outcome
from sb3_sgmm.evaluation._result import ComparisonResult
from sb3_sgmm.model._observations import layout_of

Env = gym.Env | VecEnv | str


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
