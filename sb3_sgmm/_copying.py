"""Copy the mixture out of a model, with its VecNormalize and its transposed images folded in, and check the copy."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces

from sb3_sgmm.model._agreement import probe_states, require_same_outputs, unflatten
from sb3_sgmm.model._mixture_data import Mixture, MixtureData, is_grid
from sb3_sgmm.model._names import checked_names, env_id_of
from sb3_sgmm.model._observations import Part, bounds_of, layout_of, subspaces
from sb3_sgmm.model._visited import Visits

# A mixture that is loaded from JSON imports this module, and must not need PyTorch.
if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize

    from sb3_sgmm.policies import SGMMQPolicy
    from sb3_sgmm.training._trainer import Trainer


_FIRST_FRAMES = (
    "Frames were stacked after VecNormalize, so in training the frames before an episode's start were zero in normalised "
    "units. In raw units, give vec_normalize.obs_rms.mean for them, not zeros."
)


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


def checked_copy(kind: type[Mixture], model: MixtureModel, vec_normalize: VecNormalize | None) -> Mixture:
    """:func:`copy_mixture`, and then :func:`check_copy`."""
    mixture = copy_mixture(kind, model, vec_normalize)
    check_copy(mixture, model, vec_normalize)
    return mixture


def copy_mixture(kind: type[Mixture], model: MixtureModel, vec_normalize: VecNormalize | None) -> Mixture:
    """The model's mixture as a ``kind``, on observations as the environment gives them."""
    if not hasattr(getattr(model, "policy", None), "unscaled_parameters"):
        raise ValueError(f"Only an SGMMQ model is a mixture of Gaussians, and this is a {type(model).__name__}.")
    policy, env, model_layout = model.policy, model.get_env(), layout_of(model.observation_space)
    means, whiteners, weights = policy.unscaled_parameters()
    projection = policy.unscaled_projection()
    origin, value_scale, offset, compression = policy.q_net.scaling.value_transform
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
    # A grid that VecNormalize turned into floats is transposed back only if the copy takes raw observations.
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


def check_copy(mixture: MixtureData, model: MixtureModel, vec_normalize: VecNormalize | None) -> None:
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


class Stacking(NamedTuple):
    """How frames are stacked after a ``VecNormalize``."""

    n_frames: int
    #: The axis of one observation along which the frames lie
    axis: int


def observation_statistics(vec_normalize: VecNormalize, space: spaces.Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, scale and raw clipping limits that ``vec_normalize`` applies to each axis of the model's ``space``."""
    stackings, running, blocks = _stackings(vec_normalize, space), _running_statistics(vec_normalize), []
    if any(stacking.n_frames > 1 for stacking in stackings.values()):
        warnings.warn(_FIRST_FRAMES, stacklevel=2)
    for part in layout_of(space):
        block = np.repeat([[0.0], [1.0], [np.inf]], part.width, axis=1)
        if part.key in running:
            n_frames, axis = stackings[part.key]
            one_frame = running[part.key].mean, np.sqrt(running[part.key].var + vec_normalize.epsilon)
            block[:2] = [np.concatenate([np.atleast_1d(each)] * n_frames, axis).ravel() for each in one_frame]
            block[2] = vec_normalize.clip_obs
        blocks.append(block)
    centre, scale, reach = np.hstack(blocks)
    return centre, scale, np.array([centre - reach * scale, centre + reach * scale])


def normalized(vec_normalize: VecNormalize, space: spaces.Space, batches: dict[Any, np.ndarray]) -> dict[Any, np.ndarray]:
    """Raw batches by key, after the wrapper's own ``normalize_obs`` has seen each of their frames."""
    stackings, results = _stackings(vec_normalize, space), {key: batch.astype(np.float64) for key, batch in batches.items()}
    # Views, so that each frame is normalised in place.
    frames = [
        np.split(results[key], count, axis + 1) if count > 1 else [results[key]] for key, (count, axis) in stackings.items()
    ]
    for views in zip(*frames, strict=True):
        frame = dict(zip(stackings, views, strict=True))
        seen: Any = vec_normalize.normalize_obs(frame.get(None, frame))
        for key, view in frame.items():
            view[...] = seen if key is None else seen[key]
    return batches | {key: results[key] for key in stackings}


def _running_statistics(vec_normalize: VecNormalize) -> dict[Any, Any]:
    if not hasattr(vec_normalize, "normalize_obs"):
        raise ValueError(
            f"vec_normalize must be a VecNormalize, not a {type(vec_normalize).__name__}. "
            "Pass model.get_vec_normalize_env(), or VecNormalize.load(path, env)."
        )
    running = vec_normalize.obs_rms if vec_normalize.norm_obs else {}
    return running if isinstance(running, dict) else {None: running}


def _stackings(vec_normalize: VecNormalize, space: spaces.Space) -> dict[Any, Stacking]:
    """For each part that is normalised, how the model's observation is made of the wrapper's."""
    found = {key: statistics.mean.shape for key, statistics in _running_statistics(vec_normalize).items()}
    frames, boxes = dict(subspaces(vec_normalize.observation_space)), dict(subspaces(space))
    stackings = {key: stacking for key in found if (stacking := _stacking(frames[key], boxes.get(key)))}
    if len(stackings) < len(found):
        expected = {part.key: part.shape for part in layout_of(space) if not part.categories}
        raise ValueError(
            f"The VecNormalize has statistics of shape {found.get(None, found)}, but the model takes "
            f"{expected.get(None, expected)}. Give the one that this model was trained under."
        )
    return stackings


def _stacking(frame: spaces.Space, whole: spaces.Space | None) -> Stacking | None:
    if not (isinstance(frame, spaces.Box) and isinstance(whole, spaces.Box) and len(frame.shape) == len(whole.shape)):
        return None
    differing = np.flatnonzero(np.not_equal(frame.shape, whole.shape))
    if not differing.size:
        return Stacking(1, 0)
    n_frames = whole.low.size // frame.low.size
    # The bounds tell stacked frames from another task whose observation happens to be twice as long.
    has_its_bounds = np.array_equal(np.sort(whole.low, axis=None), np.sort(frame.low, axis=None).repeat(n_frames))
    return Stacking(n_frames, int(differing[0])) if differing.size == 1 and has_its_bounds else None


def channel_last_keys(env: VecEnv) -> list[str | None]:
    """The parts of an observation that ``env`` transposes: keys of a dictionary, or None for a whole observation."""
    from stable_baselines3.common.vec_env import VecTransposeImage, unwrap_vec_wrapper

    wrapper: Any = unwrap_vec_wrapper(env, VecTransposeImage)
    if wrapper is None:
        return []
    if wrapper.skip:
        return channel_last_keys(wrapper.venv)
    return list(wrapper.image_space_keys) if isinstance(wrapper.observation_space, spaces.Dict) else [None]


def with_channels_last(layout: Sequence[Part], keys: Collection[str | None]) -> tuple[tuple[Part, ...], np.ndarray]:
    """The layout with those parts channel last, and for each of its axes the axis of ``layout`` that it was."""
    parts, orders, start = [], [], 0
    for part in layout:
        order = start + np.arange(part.width)
        if part.key in keys and len(part.shape) == 3:
            order = np.moveaxis(order.reshape(part.shape), 0, -1)
            part = replace(part, shape=order.shape, dtype="uint8")
        parts.append(part)
        orders.append(order.ravel())
        start += part.width
    return tuple(parts), np.concatenate(orders)
