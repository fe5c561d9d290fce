"""Copy the mixture out of a model, and check the copy against it."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from sb3_sgmm.model._observations import bounds_of, layout_of
from sb3_sgmm.model._visited import Visits
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.portable._agreement import probe_states, require_same_outputs, unflatten
from sb3_sgmm.portable._grids import channel_last_keys, is_grid, with_channels_last
from sb3_sgmm.portable._names import checked_names, env_id_of
from sb3_sgmm.portable._normalizing import normalized, observation_statistics
from sb3_sgmm.training._trainer import Trainer

if TYPE_CHECKING:
    from sb3_sgmm.portable._plain import PlainMixture


class MixtureModel(Protocol):
    """What is read of an ``SGMMQ``."""

    policy: SGMMQPolicy
    trainer: Trainer
    observation_space: spaces.Space
    use_masking: bool
    axis_names: Sequence[str] | None
    action_names: Sequence[str] | None

    def get_env(self) -> VecEnv | None: ...

    def get_vec_normalize_env(self) -> VecNormalize | None: ...

    def q_values(self, observation: Any) -> np.ndarray: ...


def copy_mixture(kind: type["PlainMixture"], model: MixtureModel, vec_normalize: VecNormalize | None) -> "PlainMixture":
    """The model's mixture as a ``kind``, on observations as the environment gives them."""
    if not hasattr(getattr(model, "policy", None), "unscaled_parameters"):
        raise ValueError(f"Only an SGMMQ model is a mixture of Gaussians, and this is a {type(model).__name__}.")
    policy, env, model_layout = model.policy, model.get_env(), layout_of(model.observation_space)
    means, whiteners, weights = policy.unscaled_parameters()
    projection = policy.unscaled_projection()
    origin, value_scale, offset, compression = policy.q_net.scaling.value_map()
    summary = policy.visited.summary.cpu().numpy().copy()
    state = model.trainer.state
    examples = state.examples
    clip = None
    if vec_normalize is None:
        _warn_if_normalized(model)
    else:
        centre, scale, clip = observation_statistics(vec_normalize, model.observation_space)
        if projection is None:
            means, whiteners = centre + scale * means, whiteners / scale
        else:
            means, projection = means + (projection / scale) @ centre, projection / scale
        reward_scale = float(vec_normalize.unnormalize_reward(np.array(1.0)))
        weights = weights * reward_scale
        origin *= reward_scale
        value_scale *= reward_scale
        summary = np.array([*(centre + scale * summary[:-1]), summary[-1] * (scale == 1)])
        examples = None if examples is None else centre + scale * examples

    offset *= value_scale
    if not compression:
        offset += origin
        origin = 0.0

    transposed = state.channel_last_keys if env is None else channel_last_keys(env)
    # A grid that has been normalised since is the environment's own only if that is folded in.
    raw_keys = [part.key for part in model_layout if is_grid(part) or vec_normalize is not None]
    layout, order = with_channels_last(model_layout, set(transposed) & set(raw_keys))
    if projection is None:
        means, whiteners = means[:, order], whiteners[:, :, order]
    mixture = kind(
        means,
        whiteners,
        weights,
        clip=None if clip is None else clip[:, order],
        domain=bounds_of(model.observation_space)[:, order],
        layout=layout,
        projection=None if projection is None else projection[:, order],
        offset=offset,
        compression=compression / value_scale,
        origin=origin,
        actuators=policy.actuators,
        use_masking=model.use_masking,
        visits=Visits(*summary[:, order]) if np.isfinite(summary).all() else None,
        examples=None if examples is None else examples[:, order],
        preferences=state.imitates,
    )
    if (report := getattr(model, "log_report", None)) is not None:
        mixture.log_report = report
    names = None if model.axis_names is None else checked_names(model.axis_names, len(order), "axis")
    return mixture.with_names(names and [names[axis] for axis in order], model.action_names, env_id_of(env))


def _warn_if_normalized(model: MixtureModel) -> None:
    attached = model.get_vec_normalize_env()
    if attached is None:
        is_normalized = model.trainer.state.was_normalized
        source = "VecNormalize.load(path, env), with the statistics that training saved"
    else:
        is_normalized = attached.norm_obs
        source = "model.get_vec_normalize_env()"
    if is_normalized:
        warnings.warn(
            "The model was trained under VecNormalize, so what is exported or explained takes normalised observations. "
            f"For raw ones, pass vec_normalize={source}. The commands take --vec-normalize.",
            stacklevel=4,
        )


def check_copy(mixture: "PlainMixture", model: MixtureModel, vec_normalize: VecNormalize | None) -> None:
    """Raise ``ValueError`` unless the mixture gives the model's Q-values."""
    states = probe_states(mixture)
    parts = zip(layout_of(model.observation_space), mixture.layout, unflatten(mixture.layout, states), strict=True)
    by_key = {own.key: values if own.shape == given.shape else np.moveaxis(values, -1, 1) for own, given, values in parts}
    if vec_normalize is not None:
        by_key = normalized(vec_normalize, model.observation_space, by_key)
    q_values = model.q_values(by_key.get(None, by_key))
    if vec_normalize is not None:
        q_values = vec_normalize.unnormalize_reward(q_values)
    complaint = "This model cannot be exported or explained: its mixture of Gaussians differs from the model"
    require_same_outputs(mixture, states, q_values, complaint, "Does a subclass or a hook change its Q-values?")
