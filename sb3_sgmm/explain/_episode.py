"""Play one greedy episode and keep what is needed to explain it."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_sgmm.common._extras import require
from sb3_sgmm.evaluation._controllers import Controller
from sb3_sgmm.evaluation._environments import normalizer_for, opened
from sb3_sgmm.evaluation._episodes import steps
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData, is_grid
from sb3_sgmm.model._observations import Part, layout_of

_LARGEST_FRAME = (600, 600)


class RenderError(ValueError):
    """The environment failed to draw a frame."""


@dataclass(frozen=True)
class Episode:
    """
    T steps of play. Entry t is what the agent saw before acting, what it did, and what that earned.

    :param states: Shape (T, D), flattened observations
    :param actions: T actions, as the environment took them
    :param rewards: Shape (T,)
    :param frames: T pictures as the bytes of WebP files, or none
    :param finished: False if recording stopped at ``max_steps``
    :param masks: Shape (T, A), the actions allowed, for a policy that was trained with masks
    """

    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    frames: tuple[bytes, ...] = ()
    finished: bool = True
    masks: np.ndarray | None = None

    @property
    def is_played(self) -> bool:
        """False for separate states that stand in for an episode, and have no rewards."""
        return len(self.rewards) > 0


def record_episode(
    mixture: MixtureData, env: gym.Env | VecEnv, seed: int = 0, max_steps: int = 1000, render: bool = True
) -> Episode:
    """
    Play one episode with the mixture's greedy policy.

    :param mixture: The mixture
    :param env: An environment, or a VecEnv of one, whose observations are in the mixture's units
    :param seed: The seed of the episode
    :param max_steps: Stop after this many steps
    :param render: Keep a picture of every step, if the environment was made with ``render_mode="rgb_array"``
    """
    if max_steps < 1 or seed < 0:
        raise ValueError(f"max_steps must be at least 1 and seed at least 0, not {max_steps} and {seed}.")
    frames = []
    with opened(env) as (raw_env, normalizer):
        _check_env(mixture, raw_env, normalizer)
        controller = Controller(mixture, raw_env, normalizer)

        def film_and_act(observations: Any, masks: np.ndarray | None, is_start: bool) -> np.ndarray:
            if render and raw_env.render_mode == "rgb_array":
                frames.append(_compressed(_frame(raw_env)))
            return controller(observations, masks, is_start)

        states, actions, rewards, masks = [], [], [], []
        own_normalizer = normalizer_for(mixture, raw_env, normalizer)
        for step in steps(film_and_act, raw_env, seed, max_steps, controller.use_masking):
            seen = step.observations if own_normalizer is None else own_normalizer.normalize_obs(step.observations)
            states.append(mixture.flatten(seen)[0][0])
            actions.append(step.actions[0])
            rewards.append(float(step.rewards[0]))
            if step.masks is not None:
                masks.append(step.masks[0].copy())
    return Episode(
        np.array(states),
        np.array(actions),
        np.array(rewards),
        tuple(frames),
        bool(step.dones[0]),
        np.array(masks) if masks else None,
    )


def _shapes(layout: Sequence[Part]) -> dict[str | None, tuple]:
    """A mixture takes a grid with its channels first or last."""
    return {part.key: (tuple(sorted(part.shape)) if is_grid(part) else part.shape, part.categories) for part in layout}


def _in_words(actuators: Actuators) -> str:
    if isinstance(actuators, BoxActuators):
        return f"continuous actions of shape {actuators.shape} from {actuators.low} to {actuators.high}"
    return f"actions with {actuators.counts} choices from {actuators.firsts}"


def _check_env(mixture: MixtureData, env: VecEnv, taken_off: VecNormalize | None) -> None:
    if env.num_envs != 1:
        raise ValueError(f"An episode is recorded from one environment, but this VecEnv has {env.num_envs}.")
    try:
        has_same_actions = Actuators.from_space(env.action_space) == mixture.actuators
    except ValueError:
        has_same_actions = False
    if _shapes(layout_of(env.observation_space)) != _shapes(mixture.layout) or not has_same_actions:
        shapes = {part.name: part.shape for part in mixture.layout}
        raise ValueError(
            f"The model has observations of shape {shapes} and {_in_words(mixture.actuators)}, but the environment has "
            f"{env.observation_space} and {env.action_space}. "
            "Use the environment that it was trained on, with the same arguments and wrappers "
            "(from the shell: --env-kwargs, --env-wrapper, --frame-stack, or --env FILE.py:FUNCTION)."
        )
    normalizer = taken_off or unwrap_vec_normalize(env)
    if normalizer is not None and normalizer.norm_obs and np.isfinite(mixture.clip).any():
        raise ValueError("The mixture already has VecNormalize folded in. Pass the environment without that wrapper.")


def _frame(env: VecEnv) -> np.ndarray | None:
    try:
        return env.get_images()[0]
    except gym.error.DependencyNotInstalled:
        raise
    except Exception as error:  # Each renderer has errors of its own.
        raise RenderError(
            f"The environment cannot render here ({type(error).__name__}: {error}). Record without frames (render=False). "
            "On a machine with no screen, MuJoCo needs MUJOCO_GL=egl or osmesa."
        ) from error


def _compressed(frame: np.ndarray | None) -> bytes:
    """Raw frames of one long episode would fill a gigabyte."""
    if frame is None:
        raise ValueError("The environment's render() gave no picture. Record without frames (--no-frames, or render=False).")
    if not require("PIL.features", "plot").check("webp"):
        raise ValueError(
            "Frames are kept as WebP, and this Pillow was built without it. Install libwebp and build Pillow again, "
            "or record without frames (--no-frames, or render=False)."
        )
    image = require("PIL.Image", "plot").fromarray(np.asarray(frame, dtype=np.uint8))
    image.thumbnail(_LARGEST_FRAME)
    buffer = io.BytesIO()
    image.save(buffer, format="WEBP", quality=80, method=0)
    return buffer.getvalue()
