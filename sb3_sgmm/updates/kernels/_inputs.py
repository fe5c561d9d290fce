"""From features to states: standardise the numbers, then project them and look up the categories."""

import math

from numpy import ndarray

from sb3_sgmm.model._scaling import MAX_STATE
from sb3_sgmm.updates.kernels._algebra import combine, non_negative, smaller, whole
from sb3_sgmm.updates.kernels._arrays import NEGLIGIBLE, Inputs, Workspace
from sb3_sgmm.updates.kernels._compiler import formula, inlined
from sb3_sgmm.updates.kernels._simd import LANES, flush, lanes, store_transposed, total, zero


@formula
def standardize(value: float, center: float, inverse_scale: float) -> float:
    """One number of an observation in the mixture's units."""
    state = (value - center) * inverse_scale
    return MAX_STATE if state > MAX_STATE else -MAX_STATE if state < -MAX_STATE else state


@inlined
def category_row(value: float, categories: ndarray, entry: int) -> int:
    """The projection's row for a categorical value, or -1 if there is no such value."""
    place = value - categories[entry, 0]
    return categories[entry, 2] + whole(place) if 0 <= place < categories[entry, 1] and place == whole(place) else -1


@inlined
def load_numbers(out: ndarray, column: int, features: ndarray, state: int, inputs: Inputs) -> bool:
    """Write one state's standardised numbers down a column. Return whether all were finite."""
    center, inverse_scale, finite = inputs.center, inputs.inverse_scale, True
    column, state = non_negative(column), non_negative(state)
    for i in range(len(center)):
        finite &= math.isfinite(features[state, i])
        out[i, column] = standardize(features[state, i], center[i], inverse_scale[i])
    return finite


@inlined
def add_categories(out: ndarray, column: int, features: ndarray, state: int, inputs: Inputs) -> bool:
    """Add the projection's rows for one state's categories to a column. Return whether all of them exist."""
    for entry in range(len(inputs.categories)):
        row = category_row(features[state, len(inputs.center) + entry], inputs.categories, entry)
        if row < 0:
            return False
        for i in range(inputs.projection.shape[1]):
            out[i, column] += inputs.projection[row, i]
    return True


@formula
def load_tile(states: ndarray, first_column: int, numbers: ndarray, features: ndarray, first: int, inputs: Inputs) -> bool:
    """Write the states of up to ``LANES`` rows of features, keeping their standardised ``numbers``. Return whether valid."""
    count, valid = smaller(LANES, len(features) - first), True
    if len(inputs.projection) == 0:
        for lane in range(count):
            valid &= load_numbers(states, first_column + lane, features, first + lane, inputs)
        return valid
    for lane in range(count):
        valid &= load_numbers(numbers, lane, features, first + lane, inputs)
    combine(lanes(states, first_column), inputs.projection, lanes(numbers, 0), inputs.projection.shape[1], len(inputs.center))
    for lane in range(count):
        valid &= add_categories(states, first_column + lane, features, first + lane, inputs)
    return valid


@inlined
def add_block_monomial_gradient(block: int, n_live: int, work: Workspace) -> None:
    """The exponent is linear in the monomials, so a block adds -sum_k c_k coefficients_k to their gradient."""
    tile, part = lanes(work.tile, 0), lanes(work.monomial_part, 0)
    for first in range(0, len(work.pulls), LANES):
        store_transposed(tile, 0, lanes(work.pulls, 0)[first:])
        combine(part, work.kept_coefficients[block].T, tile, len(part), n_live)
        sums = lanes(work.monomial_gradient, first)
        for row in range(len(part)):
            sums[row] = (zero(part) if block == 0 else sums[row]) - part[row]


@formula
def state_gradient(gradient: ndarray, monomials: ndarray, n_axes: int) -> None:
    """Turn the first rows of the monomials' gradient into dL/dz, by the product rule."""
    row = n_axes + 1
    for i in range(n_axes):
        for j in range(i + 1):
            gradient[i] += gradient[row] * monomials[j]
            gradient[j] += gradient[row] * monomials[i]
            row += 1
    for i in range(n_axes):
        gradient[i] = flush(gradient[i], NEGLIGIBLE)


@formula
def projection_gradient(gradient: ndarray, features: ndarray, inputs: Inputs, work: Workspace) -> None:
    """dL/dP = sum over the batch of s dL/dz': a product for the numbers, and one row for each category."""
    n_numbers, n_axes, n_tiles = len(inputs.center), gradient.shape[1], len(work.pulls) // LANES
    for tile in range(n_tiles):
        of_tile = lanes(work.monomial_gradient, tile * LANES)
        state_gradient(of_tile, lanes(work.monomials, tile * LANES), n_axes)
        for i in range(n_axes):
            lanes(work.state_gradient, 0)[tile, i] = of_tile[i]
    numbers, of_states = lanes(work.numbers, 0), lanes(work.state_gradient, 0)
    sums = lanes(work.monomial_part, 0)
    for row in range(n_numbers):
        combine(sums, of_states, numbers[:, row], n_axes, n_tiles)
        for i in range(n_axes):
            gradient[row, i] = total(sums[i])
    for row in range(n_numbers, len(gradient)):
        for i in range(n_axes):
            gradient[row, i] = 0.0
    for state in range(len(features)):
        for entry in range(len(inputs.categories)):
            row = category_row(features[state, n_numbers + entry], inputs.categories, entry)
            for i in range(n_axes):
                gradient[row, i] += work.monomial_gradient[i, state]
