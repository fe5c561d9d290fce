"""A policy's guard, its sum of Gaussians and its choice of an action, described once for C and Structured Text."""

import itertools
from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from sb3_sgmm.export._float32 import Float32Mixture, action_limits, float32_limits, to_float32
from sb3_sgmm.export._languages import PARAMETERS, Program, Table, fill, number, quoted
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData, is_familiar
from sb3_sgmm.model._observations import Part

# Up to this many axes the triangle is written out, which runs faster than loops of changing length.
_MOST_UNROLLED_AXES = 16
# The C header's exponential reaches this far, which is about where float32 ends.
_LARGEST_CUTOFF = 83.0


class Status(IntEnum):
    """What the guard found wrong."""

    OBS_NOT_FINITE = 1
    OBS_UNFAMILIAR = 2
    MASK_ALLOWS_NONE = 3


STATUSES = {status.name: status.value for status in Status}

_GUARD = """
def _guard(obs: "const float *") -> int:
    # Check that the observation is finite, and like those of training.
    status: int = 0
    for i in range($n_axes):
        if not is_finite(obs[i]):
            status = OBS_NOT_FINITE
    $familiarity
    return status
"""

_RANGES = """
for i in range($n_axes):
    if obs[i] < lowest[i] or obs[i] > highest[i]:
        status = OBS_UNFAMILIAR
"""

_ONE_HOT = """
# A category must have one entry of 1, and 0 in the others.
for k in range($n_entries):
    n_ones: int = 0
    for i in range($count):
        if obs[$place] == 1.0:
            n_ones += 1
        elif obs[$place] != 0.0:
            status = OBS_UNFAMILIAR
    if n_ones != 1:
        status = OBS_UNFAMILIAR
"""

_SUMS = """
def _sums(obs: "const float *", sums: "float *") -> int:
    # Add up the Gaussians. The observation is unfamiliar if none reaches it.
    status: int = OBS_UNFAMILIAR
    $arrays
    for i in range($n_actions):
        sums[i] = 0.0
    $preparation
    for i in range($n_axes):
        if not is_finite($x[i]):
            status = OBS_NOT_FINITE
    if status != OBS_NOT_FINITE:
        p: int = $start
        $projection
        for k in range($n_components):
            exponent: float = 0.0
            whitened: float
            $exponent
            if exponent < $cutoff and is_finite(exponent):
                activation: float = exp_of_minus(exponent)
                for i in range($n_actions):
                    sums[i] += activation * parameters[p + i]
                status = 0
            p += $n_actions
    return status
"""

_PROJECTION = """
for k in range($size):
    z[k] = 0.0
for i in range($n_axes):
    if $x[i] != 0.0:
        for k in range($size):
            z[k] += $x[i] * parameters[p + k]
    p += $size
"""

_ALIGNED_EXPONENT = """
for i in range($size):
    whitened = ($z[i] - parameters[p + i]) * parameters[p + $size + i]
    exponent += whitened * whitened
p += 2 * $size
"""

_DISTANCE = """
for i in range($size):
    d[i] = $z[i] - parameters[p + i]
p += $size
"""

_LOOPED_TRIANGLE = """
for i in range($size):
    whitened = 0.0
    for j in range(i, $size):
        whitened += parameters[p] * d[j]
        p += 1
    exponent += whitened * whitened
"""

_CHOOSE_SETTINGS = """
def _choose(sums: "const float *", action: "float *"):
    # Each actuator takes the highest point of the parabola through its three sums, or its middle if that is flat.
    for i in range($n_actuators):
        slope: float = 0.5 * (sums[3 * i + 2] - sums[3 * i])
        bend: float = 2.0 * sums[3 * i + 1] - (sums[3 * i + 2] + sums[3 * i])
        low: float = action_low[i]
        high: float = action_high[i]
        if -bend < slope and slope < bend:
            shift: float = 0.5 * slope / bend
            action[i] = $peak
        elif slope > 0.0:
            action[i] = high
        elif slope < 0.0 or bend < 0.0:
            action[i] = low
        else:
            action[i] = $middle
"""

_CHOOSE_ACTIONS = """
def _choose(sums: "const float *", ${mask}action: "int *") -> int:
    # Each actuator takes its best allowed choice, or one below its first if none is allowed.
    status: int = 0
    best: float = 0.0
    $actuators
    return status
"""

_CHOOSE_ACTION = """
action[$index] = $none
for i in range($start, $stop):
    if $is_allowed(action[$index] == $none or sums[i] > best):
        best = sums[i]
        action[$index] = $choice
"""


def policy_program(mixture: MixtureData) -> Program:
    """The functions ``_guard``, ``_sums`` and ``_choose``. The last takes a mask if the policy :func:`takes_masks`."""
    actuators = mixture.actuators
    choose = _choose_settings(actuators) if isinstance(actuators, BoxActuators) else _choose_actions(mixture)
    return _guard(mixture) + _sums(mixture) + choose


def takes_masks(mixture: MixtureData) -> bool:
    return not mixture.actuators.is_continuous and (mixture.actuators.is_vector or mixture.use_masking)


def expected_statuses(mixture: MixtureData, states: np.ndarray) -> np.ndarray:
    """What the guard should say of each of the (n, D) states, by Python's own rule of what is familiar."""
    is_finite = np.isfinite(states).all(axis=1)
    finite = np.where(is_finite[:, None], states, 0).astype(np.float64)
    familiar = is_familiar(mixture.visits, finite, mixture.activations(mixture.exponents(finite)))
    for start, n_entries, count in _categories(mixture.layout):
        entries = finite[:, start : start + n_entries * count].reshape(len(states), n_entries, count)
        familiar &= (np.sort(entries) == np.eye(count)[-1]).all(axis=(1, 2))
    return np.select([~is_finite, ~familiar], [Status.OBS_NOT_FINITE, Status.OBS_UNFAMILIAR], 0)


def axis_legend(mixture: MixtureData) -> list[str]:
    """For a file's first comment: each number of the observation, with the range that the guard accepts."""
    limits, lines = float32_limits(mixture), []
    for index, name in enumerate(mixture.axis_names):
        familiar = "" if limits is None else f"familiar from {limits[0, index]!s} to {limits[1, index]!s}, "
        lines.append(f"  obs[{index}]  {familiar}{quoted(name)}")
    return lines


def settings_legend(array: str, names: Sequence[str], limits: np.ndarray) -> list[str]:
    """For a file's first comment: each continuous actuator, with its range."""
    rows = enumerate(zip(names, *limits, strict=True))
    return [f"  {array}[{index}]  from {low!s} to {high!s}, {quoted(name)}" for index, (name, low, high) in rows]


def status_legend(mixture: MixtureData) -> dict[Status, str]:
    """When the policy's guard gives each status."""
    causes = ["a number of obs lies outside its familiar range"] * (mixture.visits is not None)
    causes += ["a category is not one-hot"] * any(part.categories for part in mixture.layout)
    unfamiliar = ", or ".join([*causes, "no Gaussian reaches obs"])
    if mixture.visits is None:
        unfamiliar += ". This policy has no record of its ranges in training."
    legend = {Status.OBS_NOT_FINITE: "a number of obs is NaN or infinite", Status.OBS_UNFAMILIAR: unfamiliar}
    if takes_masks(mixture):
        legend[Status.MASK_ALLOWS_NONE] = "the mask forbids every choice of an actuator"
    return legend


def largest_action(actuators: Actuators) -> int:
    """The largest magnitude of a discrete action, counting the one below an actuator's first that stands for none."""
    largest = 0
    for first, count in zip(actuators.firsts, actuators.counts, strict=True):
        if not -(2**31) < first <= 2**31 - count:
            raise ValueError(f"Actions that start at {first} do not fit a C int or a DINT. Export to .onnx or .json.")
        largest = max(largest, -first, first + count - 1)
    return largest


def has_large_whole_actions(actuators: Actuators) -> bool:
    """Whether a Box of integers reaches beyond 32 bits."""
    return isinstance(actuators, BoxActuators) and actuators.is_whole and np.abs(actuators.limits).max() >= 2**31 - 64


def one_hot_checks(layout: Sequence[Part]) -> str:
    """Statements that set ``status`` unless each category of ``obs`` is one-hot."""
    return "".join(
        fill(_ONE_HOT, n_entries=n_entries, count=count, place=f"{start} + {count} * k + i")
        for start, n_entries, count in _categories(layout)
    )


def _categories(layout: Sequence[Part]) -> Iterator[tuple[int, int, int]]:
    """For each run of one-hot entries of equal size: its first axis, the number of entries, and their size."""
    start = 0
    for part in layout:
        run_start = start
        for count, run in itertools.groupby(count for _, count in part.categories):
            n_entries = len(list(run))
            yield run_start, n_entries, count
            run_start += n_entries * count
        start += part.width


def _guard(mixture: MixtureData) -> Program:
    limits = float32_limits(mixture)
    checks = "" if limits is None else fill(_RANGES, n_axes=mixture.n_axes)
    checks += one_hot_checks(mixture.layout)
    familiarity = checks and fill("if status == 0:\n    $checks\n", checks=checks)
    tables = {} if limits is None else {"lowest": [limits[0]], "highest": [limits[1]]}
    return Program(fill(_GUARD, n_axes=mixture.n_axes, familiarity=familiarity), tables, STATUSES)


def _sums(mixture: MixtureData) -> Program:
    rounded, size, projects = to_float32(mixture), mixture.means.shape[1], mixture.projection is not None
    # Unless it must be changed, the observation is read where it lies: a wide copy could fill a microcontroller's stack.
    preparation = list(_preparation(rounded))
    x = "x" if preparation else "obs"
    arrays = {"x": mixture.n_axes * bool(preparation), "z": size * projects, "d": size * (not mixture.is_axis_aligned)}
    source = fill(
        _SUMS,
        n_axes=mixture.n_axes,
        n_actions=mixture.n_actions,
        n_components=mixture.n_components,
        x=x,
        arrays=[f"{name}: float[{length}]" for name, length in arrays.items() if length],
        preparation=preparation,
        start=int(bool(mixture.offset)),
        projection=fill(_PROJECTION, size=size, n_axes=mixture.n_axes, x=x) if projects else "",
        exponent=_exponent("z" if projects else x, size, mixture.is_axis_aligned),
        cutoff=number(min(mixture.cutoff, _LARGEST_CUTOFF)),
    )
    return Program(source, {PARAMETERS: _parameters(mixture, rounded)}, STATUSES)


def _parameters(mixture: MixtureData, rounded: Float32Mixture) -> Table:
    table: list[np.ndarray | str] = ["The offset", np.array([mixture.offset])] if mixture.offset else []
    if rounded.projection is not None:
        table += ["The projection: a row for each number of the observation", *rounded.projection.T]
    spreads = "inverse spreads" if mixture.is_axis_aligned else "rows of the upper triangular whitener"
    for index, (mean, triangle, weights) in enumerate(zip(rounded.means, rounded.triangles, rounded.weights, strict=True)):
        rows = [triangle.diagonal()] if mixture.is_axis_aligned else [row[start:] for start, row in enumerate(triangle)]
        table += [f"Gaussian {index}: centre, {spreads}, weights", mean, *rows, weights]
    return table


def _preparation(rounded: Float32Mixture) -> Iterator[str]:
    """From ``obs`` to ``x``. There are no lines where the two are the same."""
    shifts, clips = rounded.origin.any(), np.isfinite(rounded.clip).any()
    if shifts or clips:
        yield from [f"for i in range({len(rounded.origin)}):", "    x[i] = obs[i]"]
    if clips:
        # With fast math, clipping can turn NaN into a limit.
        yield from ["    if is_nan(obs[i]):", "        status = OBS_NOT_FINITE"]
    if shifts:
        yield "# Centres are stored relative to these offsets, which would otherwise use up their digits."
    for axis in np.flatnonzero(rounded.origin).tolist():
        yield f"x[{axis}] -= {number(rounded.origin[axis])}"
    if clips:
        yield "# Clip as VecNormalize does."
    for axis, limits in enumerate(rounded.clip.T):
        for comparison, limit in zip("<>", limits, strict=True):
            if np.isfinite(limit):
                yield from [f"if x[{axis}] {comparison} {number(limit)}:", f"    x[{axis}] = {number(limit)}"]


def _exponent(z: str, size: int, is_axis_aligned: bool) -> str:
    """Add up one Gaussian's exponent, and leave ``p`` at its weights."""
    if is_axis_aligned:
        return fill(_ALIGNED_EXPONENT, z=z, size=size)
    if size > _MOST_UNROLLED_AXES:
        return fill(_DISTANCE + _LOOPED_TRIANGLE, z=z, size=size)
    source, places = fill(_DISTANCE, z=z, size=size), itertools.count()
    for row in range(size):
        terms = " + ".join(f"parameters[p + {next(places)}] * d[{axis}]" for axis in range(row, size))
        source += f"whitened = {terms}\nexponent += whitened * whitened\n"
    return f"{source}p += {next(places)}\n"


def _choose_settings(actuators: BoxActuators) -> Program:
    # C rounds a half to the even side, as Python does. AVR's library has only the first of its two functions.
    rounding = "{}" if not actuators.is_whole else "round_large({})" if has_large_whole_actions(actuators) else "round({})"
    source = fill(
        _CHOOSE_SETTINGS,
        n_actuators=len(actuators.counts),
        peak=rounding.format("clip(low * (0.5 - shift) + high * (0.5 + shift), low, high)"),
        middle=rounding.format("0.5 * low + 0.5 * high"),
    )
    low, high = action_limits(actuators)
    return Program(source, {"action_low": [low], "action_high": [high]})


def _choose_actions(mixture: MixtureData) -> Program:
    actuators, is_masked, parts = mixture.actuators, takes_masks(mixture), ""
    largest_action(actuators)
    for index, (columns, first) in enumerate(zip(actuators.slices, actuators.firsts, strict=True)):
        parts += fill(
            _CHOOSE_ACTION,
            index=index,
            start=columns.start,
            stop=columns.stop,
            none=first - 1,
            is_allowed="allows(mask, i) and " * is_masked,
            choice="i" + f" - {columns.start}" * bool(columns.start) + f" + {first}" * bool(first),
        )
        if is_masked:
            parts += f"if action[{index}] == {first - 1}:\n    status = MASK_ALLOWS_NONE\n"
    mask = 'mask: "const unsigned char *", ' * is_masked
    return Program(fill(_CHOOSE_ACTIONS, mask=mask, actuators=parts), {}, STATUSES)
