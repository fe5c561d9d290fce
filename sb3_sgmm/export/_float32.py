"""Round a mixture to float32 without losing its accuracy. C, Structured Text and ONNX hold these same numbers."""

import warnings
from dataclasses import dataclass

import numpy as np

from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._agreement import probe_states
from sb3_sgmm.model._mixture_data import MixtureData, familiar_limits

# Rounding a number that lies this many spreads from zero moves it by 4e-6 of a spread, well inside the promised 1e-4.
_FAR_FROM_ZERO = 64.0
_FLOAT32 = np.finfo(np.float32)


@dataclass(frozen=True)
class Float32Mixture:
    """
    A mixture over ``x = clip(observation - origin)``.

    :param origin: Shape (D,). Zero except on axes whose offset would use up the digits of the means.
    :param clip: Shape (2, D), relative to the origin
    :param means: Shape (K, d), relative to the origin
    :param triangles: Shape (K, d, d), upper triangular whiteners
    :param weights: Shape (K, A)
    :param projection: Shape (d, D), or None where the Gaussians live on x itself
    """

    origin: np.ndarray
    clip: np.ndarray
    means: np.ndarray
    triangles: np.ndarray
    weights: np.ndarray
    projection: np.ndarray | None = None


def to_float32(mixture: MixtureData) -> Float32Mixture:
    """Round ``mixture``, or raise ValueError if its numbers lie outside the range of float32."""
    projection = mixture.projection
    if projection is None:
        sharpness = np.linalg.norm(mixture.whiteners, axis=1).max(axis=0)
        # A centre on an ignored axis means nothing, and could be too large to store.
        means = np.where(sharpness > 0, mixture.means, 0.0)
        middle = np.median(means, axis=0)
    else:
        sharpness = np.max([np.linalg.norm(whitener @ projection, axis=0) for whitener in mixture.whiteners], axis=0)
        means, middle = mixture.means, np.zeros(mixture.n_axes)
    # A wide Gaussian's centre can lie far from every state.
    middle = middle if mixture.visits is None else mixture.visits.mean
    spreads_from_zero = np.abs(middle) * sharpness
    origin = rounded(np.where(spreads_from_zero > _FAR_FROM_ZERO, middle, 0.0), "centres")
    _warn_of_coarse_inputs(mixture, spreads_from_zero)
    rounded(np.array([mixture.offset, mixture.origin, mixture.compression]), "outputs")
    if 0 < np.abs(mixture.weights).max() < _FLOAT32.tiny / _FLOAT32.eps:
        raise _out_of_range("weights")

    clip = mixture.clip - origin
    is_limit = np.abs(clip) < _FLOAT32.max
    return Float32Mixture(
        origin=origin,
        clip=np.where(is_limit, clip, np.copysign(np.inf, clip)).astype(np.float32),
        means=rounded(means - (origin if projection is None else projection @ origin), "centres"),
        # With W = QR and Q orthogonal, |W d| = |R d|: the triangle is all that matters.
        triangles=rounded(np.linalg.qr(mixture.whiteners).R, "inverse spreads"),
        weights=rounded(mixture.weights, "weights"),
        projection=None if projection is None else rounded(projection, "projection's numbers"),
    )


def rounded_inwards(limits: np.ndarray) -> np.ndarray:
    """The lowest and the highest float32 within each of the (2, n) ranges. They cross where a range holds none."""
    nearest = limits.astype(np.float32)
    is_outside = np.array([nearest[0] < limits[0], nearest[1] > limits[1]])
    return np.where(is_outside, np.nextafter(nearest, np.array([[np.inf], [-np.inf]], np.float32)), nearest)


def float32_limits(mixture: MixtureData) -> np.ndarray | None:
    """Limits, shape (2, D), that let exactly those float32 numbers through that Python finds familiar."""
    if mixture.visits is None:
        return None
    return rounded_inwards(familiar_limits(mixture.visits).clip(-_FLOAT32.max, _FLOAT32.max))


def float32_probes(mixture: MixtureData) -> np.ndarray:
    """The observations at which an export is compared with the mixture."""
    return probe_states(mixture).clip(-_FLOAT32.max, _FLOAT32.max).astype(np.float32)


def action_limits(actuators: BoxActuators) -> np.ndarray:
    """The (2, H) bounds in float32, rounded inwards so that every action lies within them, unless no float32 does."""
    low, high = actuators.limits
    nearest = actuators.limits.astype(np.float32)
    inwards = rounded_inwards(actuators.limits)
    steps = np.spacing(np.abs(nearest).max(axis=0))
    is_coarse = (high > low) & (steps > 1e-4 * (high - low)) & ((steps > 1) | (not actuators.is_whole))
    if is_coarse.any() and not np.can_cast(actuators.dtype, np.float32):
        warnings.warn(
            f"This export gives float32 actions, which are too coarse for the range from {low[is_coarse]} to "
            f"{high[is_coarse]}. Export to .onnx or .json, or subtract the offset in the environment.",
            stacklevel=2,
        )
    return np.where(inwards[0] <= inwards[1], inwards, nearest)


def output_name(mixture: MixtureData) -> str:
    """What C and ONNX call the mixture's outputs."""
    return "preferences" if mixture.preferences else "q_values"


def rounded(values: np.ndarray, name: str) -> np.ndarray:
    """The values as float32. If they are too large for that, the error calls them ``name``."""
    if np.abs(values).max() > _FLOAT32.max:
        raise _out_of_range(name)
    # Subnormal constants are slow on many processors, and some compilers warn of them.
    return np.where(np.abs(values) < _FLOAT32.tiny, 0.0, values).astype(np.float32)


def _out_of_range(name: str) -> ValueError:
    return ValueError(f"The policy's {name} are outside the range of float32. Export to .json, or train in other units.")


def _warn_of_coarse_inputs(mixture: MixtureData, spreads_from_zero: np.ndarray) -> None:
    """The caller's own cast to float32 is the one loss that no choice of constants can undo."""
    is_rounded = np.concatenate([[not np.can_cast(part.dtype, np.float32)] * part.width for part in mixture.layout])
    coarse = np.flatnonzero(is_rounded & (spreads_from_zero * _FLOAT32.eps > 1e-4))
    if coarse.size:
        warnings.warn(
            f"This export takes float32 observations, which are too coarse for {[mixture.axis_names[i] for i in coarse]}: "
            "their offset is large beside their variation, so the outputs may be off by more than 1e-4 of their scale. "
            "Export to .json, or subtract the offset in the environment.",
            stacklevel=2,
        )
