"""What a ``VecNormalize`` does to each axis of a model's observation, also when frames are stacked after it."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm.model._observations import layout_of, subspaces

_FIRST_FRAMES = (
    "Frames were stacked after VecNormalize, so in training the frames before an episode's start were zero in normalised "
    "units. In raw units, give vec_normalize.obs_rms.mean for them, not zeros."
)


class Stacking(NamedTuple):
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
