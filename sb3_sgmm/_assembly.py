"""Checking a model's arguments, and building its parts from them. Only its public attributes are used."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch as th
from gymnasium import spaces
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.noise import VectorizedActionNoise
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm._copying import channel_last_keys
from sb3_sgmm.common import _hyperparameters
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._capacity import WAY_OUT, default_buffer_size, replay_window
from sb3_sgmm.model._names import built_in_names, env_id_of, numbered_actions
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import _buffers as buffers
from sb3_sgmm.training import _environments as environments
from sb3_sgmm.training._replay import Replay
from sb3_sgmm.training._settings import check_attributes
from sb3_sgmm.training._state import TrainingState


def checked_env(policy: Any, env: Any, verbose: int) -> Any:
    """Say what is wrong, where SB3's constructor would only assert."""
    if policy == "CnnPolicy":
        raise ValueError(f"SGMMQ has no CnnPolicy: it does not learn from raw images. {WAY_OUT}")
    if env is not None:
        env = maybe_make_env(env, verbose)
        Actuators.from_space(env.action_space)
    return env


def check_arguments(model: Any, has_default_tau: bool, chooses_device: bool) -> None:
    if not hasattr(model, "observation_space"):
        raise ValueError("SGMMQ needs an environment. Pass one, or its id; to use a saved model, call SGMMQ.load().")
    if not (isinstance(model.policy_class, type) and issubclass(model.policy_class, SGMMQPolicy)):
        raise ValueError(f"SGMMQ cannot train {model.policy_class}. Pass 'MlpPolicy' or 'MultiInputPolicy'.")
    check_attributes(model)
    if has_default_tau:
        _hyperparameters.warn_of_a_slow_target(model.target_update_interval, model.tau)
    own_arguments = model.policy_kwargs if model.policy_class.__init__ is not SGMMQPolicy.__init__ else ()
    model.policy_kwargs = _hyperparameters.checked_policy_kwargs(model.policy_kwargs, own_arguments)
    flattens = model.policy_kwargs.get("features_extractor_class", FlattenExtractor) is FlattenExtractor
    if chooses_device and (flattens or model.backend == "numba"):
        model.device = th.device("cpu")


def build_policy(model: Any, state: TrainingState) -> None:
    """Build the policy, and fill in the defaults that follow from it."""
    policy = model.policy_class(model.observation_space, model.action_space, model.lr_schedule, **model.policy_kwargs)
    model.policy = policy.to(model.device)
    if model.buffer_size is None:
        model.buffer_size = default_buffer_size(policy.actuators, policy.q_net.mixture.n_features)
        state.replay_window = replay_window(policy.actuators, policy.q_net.mixture.n_features)
    n_axes = spaces.flatdim(model.observation_space)
    axis_names, action_names = built_in_names(env_id_of(model.env), n_axes, len(numbered_actions(policy.actuators)))
    if model.axis_names is None:
        model.axis_names = axis_names
    if model.action_names is None:
        model.action_names = action_names


def _note_normalizer(model: Any) -> None:
    normalizer = model.get_vec_normalize_env()
    model.trainer.state.was_normalized = normalizer is not None and normalizer.norm_obs


def adopt_env(model: Any) -> VecNormalize | None:
    """Return the wrapper that normalises what the buffer holds. A model that is loaded only to act gets no buffer."""
    if model.env is None:
        return None
    environments.let_normalizer_take_tuples(model.env)
    model.trainer.state.channel_last_keys = channel_last_keys(model.env)
    if not model.trainer.state.n_updates:
        _note_normalizer(model)
    if getattr(model, "replay_buffer", None) is None:
        model.replay_buffer = buffers.make_buffer(model)
    return environments.replay_normalizer(model.env)


def adopt_buffer(model: Any, normalizer: VecNormalize | None) -> Replay:
    """Check the replay buffer, which the user may have assigned, and give it the model's ``n_steps``."""
    if model.replay_buffer is None:
        raise ValueError("This model has no replay buffer. Call set_env() or load_replay_buffer() before you train it.")
    buffers.check_fits(model.replay_buffer, model)
    if model.n_steps is not None:
        model.replay_buffer = buffers.as_configured(model.replay_buffer, model)
    return Replay(model.replay_buffer, normalizer, model.trainer.settings, model.policy.first_action)


def prepare_to_collect(model: Any) -> None:
    """Match the model to the environments that it is about to learn from."""
    _note_normalizer(model)
    buffers.check_can_be_filled(model.replay_buffer, model.n_envs)
    if isinstance(model.action_noise, VectorizedActionNoise) and model.action_noise.n_envs != model.n_envs:
        model.action_noise = model.action_noise.base_noise


@contextmanager
def replacing_buffer(model: Any) -> Iterator[None]:
    """Check and configure the buffer that the block gives the model, or else put the old one back."""
    before = getattr(model, "replay_buffer", None)
    try:
        yield
        buffers.check_fits(model.replay_buffer, model)
        model.replay_buffer = buffers.as_configured(model.replay_buffer, model)
    except BaseException:
        model.replay_buffer = before
        raise


def obey_overrides(model: Any, saved: dict[str, Any], given: dict[str, Any]) -> None:
    """Follow up the arguments that were ``given`` to ``load`` in place of the ``saved`` ones."""
    state = model.trainer.state
    if "lr_schedule" in given:
        model.lr_schedule = given["lr_schedule"]
    if given.get("buffer_size") is not None:
        state.replay_window = None
    if "tau" not in given and model.target_update_interval > saved.get("target_update_interval", math.inf):
        _hyperparameters.warn_of_a_slow_target(model.target_update_interval, model.tau)
    if state.exploration.settings is None:
        state.exploration.settings = [saved.get("exploration_initial_eps"), saved.get("exploration_fraction")]
