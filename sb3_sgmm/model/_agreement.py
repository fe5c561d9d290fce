"""Tell whether a model or an exported file gives a mixture's outputs, up to float32's rounding."""

from collections.abc import Sequence

import numpy as np

from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._observations import Part

#: Outputs may differ by this share of the largest one. Rounding is usually a thousand times less.
TOLERANCE = 1e-3
_N_PROBES = 128
# Very wide observations get fewer probes, which keeps each array within this many numbers.
_MOST_NUMBERS = 2**21
_EPS = float(np.finfo(np.float32).eps)


def probe_states(mixture: MixtureData) -> np.ndarray:
    """Flattened observations to compare at: some from training, some near each Gaussian, and some anywhere in range."""
    random, visits = np.random.default_rng(0), mixture.visits
    count = min(_N_PROBES, 1 + _MOST_NUMBERS // mixture.n_axes)
    low, high = np.zeros((2, mixture.n_axes)) if visits is None else (visits.low, visits.high)
    anywhere = random.uniform(low, high, (count, mixture.n_axes))
    usual = anywhere if mixture.examples is None else random.choice(mixture.examples, count)

    # Half a spread from a centre, approached from the usual states in units of each axis's range.
    rows = random.permutation(max(count, mixture.n_components))[:count] % mixture.n_components
    units = np.where(high > low, high - low, 1.0)
    matrix = np.eye(mixture.n_axes) if mixture.projection is None else mixture.projection
    sharpness = np.linalg.norm(mixture.whiteners, axis=1)[rows]
    spreads = np.divide(0.5 / len(matrix) ** 0.5, sharpness, out=np.zeros_like(sharpness), where=sharpness > 0)
    near = mixture.means[rows] + spreads * random.normal(size=spreads.shape)
    if mixture.projection is not None:
        near = usual + units * ((near - usual @ matrix.T) @ np.linalg.pinv(matrix * units, rtol=1e-6).T)

    # Columns that never varied must be ignored alike, and categories that never occurred must be read alike.
    anywhere = anywhere[::4] + (high == low) * random.normal(size=anywhere[::4].shape)
    values = unflatten(mixture.layout, np.vstack([usual[::2], near, anywhere]))
    return np.hstack([part.columns(each) for part, each in zip(mixture.layout, values, strict=True)])


def unflatten(layout: Sequence[Part], states: np.ndarray) -> list[np.ndarray]:
    """For each part, the batch of values of its shape and dtype that comes nearest to the (n, D) states."""
    batches = []
    for part, block in zip(layout, np.split(states, np.cumsum([part.width for part in layout])[:-1], axis=1), strict=True):
        dtype = np.dtype(part.dtype)
        if part.categories:
            firsts, counts = zip(*part.categories, strict=True)
            block = np.transpose([each.argmax(axis=1) for each in np.split(block, np.cumsum(counts)[:-1], axis=1)]) + firsts
        elif dtype.kind == "f":
            block = block.clip(np.finfo(dtype).min, np.finfo(dtype).max)
        else:
            limits = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**62))
            block = block.round().clip(*limits)
        batches.append(block.astype(dtype).reshape(len(states), *part.shape))
    return batches


def sum_allowances(mixture: MixtureData, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (n, A) sums of the Gaussians, and how far rounding may move them at each state, as (n, 1)."""
    exponents, sizes = mixture.exponents(states), np.abs(mixture.weights).max(axis=1, keepdims=True)
    activations = mixture.activations(exponents)
    sums = activations @ mixture.weights
    # Terms that cancel keep their own errors, and at its cutoff a Gaussian may count or not.
    terms = 1e-5 * activations + np.exp(-mixture.cutoff) * (np.abs(exponents / mixture.cutoff - 1) < TOLERANCE) + 1e-12
    return sums, TOLERANCE * np.abs(sums).max() + terms @ sizes + 4 * _EPS * abs(mixture.offset)


def allowances(mixture: MixtureData, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's (n, A) outputs, and how far rounding may move them at each state, as (n, 1)."""
    sums, allowed = sum_allowances(mixture, states)
    outputs = mixture.values_of_sums(sums)
    # A compressed value is steeper below than above.
    falls = outputs - mixture.values_of_sums(sums - allowed)
    return outputs, np.maximum(allowed, (falls + 4 * _EPS * np.abs(outputs)).max(axis=1, keepdims=True))


def require_same_outputs(
    mixture: MixtureData, states: np.ndarray, outputs: np.ndarray, complaint: str, advice: str = ""
) -> None:
    """Raise ``ValueError``, which starts with ``complaint``, unless ``outputs`` are the mixture's at the states."""
    expected, allowed = allowances(mixture, states)
    errors = np.abs(outputs - expected)
    if not (errors <= allowed).all():
        raise ValueError(
            f"{complaint}, by up to {errors.max():.3g} where the outputs reach {np.abs(expected).max():.3g}, at "
            f"{np.count_nonzero(~(errors <= allowed).all(axis=1))} of {len(states)} test observations. {advice}".strip()
        )
