"""The policy as one C99 header."""

import itertools
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterable, Mapping
from enum import IntEnum
from pathlib import Path
from string import Template
from typing import NamedTuple

import numpy as np

from sb3_sgmm.export._c_text import literal, prefixed, quoted, table_row
from sb3_sgmm.export._float32 import Float32Mixture, action_limits, output_name, rounded_inwards, to_float32
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData, familiar_limits
from sb3_sgmm.model._names import numbered_actions
from sb3_sgmm.model._value_transform import MAX_GROWTH

# Up to this many axes the triangle is written out, which runs faster than loops of changing length.
_MOST_UNROLLED_AXES = 16
# The header's exponential reaches this far, which is about where float32 ends.
_LARGEST_CUTOFF = 83.0

_HEADER = Template("""\
/* A greedy policy exported by sb3-sgmm. C99 or C++.
 *
$summaries
 *   void ${name}_$outputs(const float *obs, float *$out);  $meaning
 *
 * obs holds ${NAME}_N_OBS numbers:
$axes
 *
$legend
 *
 * $caveat
 * Far from every Gaussian they are all $far. If obs is not finite they are all NaN.
 * In both cases ${name}_act gives $fallback.
 */
#ifndef ${NAME}_SGMM_H_$fingerprint
#define ${NAME}_SGMM_H_$fingerprint

#ifdef ${NAME}_SGMM_H
#  error "Another policy here has the prefix ${name}. Export one of them under another name, in Latin letters."
#endif
#define ${NAME}_SGMM_H

#include <math.h>

/* An AVR would copy plain constants into its small RAM. */
#ifdef __AVR__
#  include <avr/pgmspace.h>
#  define SGMM_IN_FLASH PROGMEM
#  ifdef __AVR_HAVE_ELPM__
/* A table may lie beyond the 64 KB that a pointer spans, so the pointer only tells how far into it to read. */
#    define SGMM_READ(table, at) pgm_read_float_far(pgm_get_far_address(table) + ((unsigned)(at) - (unsigned)(table)))
#  else
#    define SGMM_READ(table, at) pgm_read_float(at)
#  endif
#else
#  define SGMM_IN_FLASH
#  define SGMM_READ(table, at) (*(at))
#endif
#define SGMM_P(i) SGMM_READ(${name}_parameters, p + (i))

#define ${NAME}_N_OBS $n_axes
#define ${NAME}_N_ACTIONS $n_actions
#define ${NAME}_N_COMPONENTS $n_components
#define ${NAME}_N_PARAMETERS $n_parameters
#define ${NAME}_FIRST_ACTION ($first_action)

/* ${table_start}For each Gaussian: its centre, $spreads, and its weights. */
static const float ${name}_parameters[${NAME}_N_PARAMETERS] SGMM_IN_FLASH = {
$parameters
};

/* exp(-x) for x from 0 to 83, as the fourth power of 2^-whole 2^-rest. A library's expf takes far more flash. */
static inline float ${name}_sgmm_exp(float x)
{
    const float halvings = x * $quarter_log2_e;
    const int whole = (int)halvings;
    const float rest = halvings - (float)whole;
    float y = $polynomial
    y *= (float)(0x40000000L >> whole);
    y *= y;
    return y * y;
}

/* Add up the Gaussians, and return whether any reaches obs. */
static inline int $sums(const float *obs, float *sums)
{
    const float *p = ${name}_parameters$skip_offset;
    float ${arrays}zero_or_nan = 0.0f;
    int i, k, is_reached = 0;

$preparation
    for (i = 0; i < ${NAME}_N_ACTIONS; ++i) sums[i] = zero_or_nan;

    for (k = 0; k < ${NAME}_N_COMPONENTS; ++k, p += ${NAME}_N_ACTIONS) {
        float exponent = 0.0f, whitened;
$exponent
        if (exponent < $cutoff) {
            const float activation = ${name}_sgmm_exp(exponent);
            for (i = 0; i < ${NAME}_N_ACTIONS; ++i) sums[i] += activation * SGMM_P(i);
            is_reached = 1;
        }
    }
    return is_reached;
}

$outputs_code
$acting
#undef SGMM_IN_FLASH
#undef SGMM_READ
#undef SGMM_P
#endif
""")

_VALUE_WORDS = {
    "out": "q",
    "meaning": "the values of the actions",
    "caveat": "With advantage learning only the best action's value estimates a return.",
}
_PREFERENCE_WORDS = {
    "out": "preferences",
    "meaning": "how much the policy favours each action",
    "caveat": "Preferences only rank the actions, and estimate no return.",
}


def c_prefix(stem: str) -> str:
    """Make an identifier of a file's name, avoiding the leading and doubled underscores that C and C++ reserve."""
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(letter))
    words = re.findall(r"[A-Za-z0-9]+", unaccented)
    return "_".join(words if words and words[0][0].isalpha() else ["policy", *words])


def c_header(mixture: MixtureData, prefix: str) -> str:
    """The text of the header, all of whose names start with ``prefix``."""
    rounded, size, projects = to_float32(mixture), mixture.means.shape[1], mixture.projection is not None
    names = {"name": prefix, "NAME": prefix.upper(), "outputs": output_name(mixture)}
    names |= _PREFERENCE_WORDS if mixture.preferences else _VALUE_WORDS
    names["sums"] = f"{prefix}_sgmm_sums"
    act, adjustments = acting(mixture, names), list(_adjustment_lines(rounded))
    # A wide observation is read where it lies, since a copy could fill a microcontroller's stack.
    copies = bool(adjustments) or not projects
    arrays = {"x": mixture.n_axes * copies, "z": size * projects, "d": size * (not mixture.is_axis_aligned)}
    fields = dict(
        names,
        summaries=prefixed(" *   ", act.summaries),
        axes=prefixed(" *   ", _axis_lines(mixture)),
        legend="\n".join(f" * {line}".rstrip() for line in act.legend),
        far=f"{mixture.far_value:.6g}" if mixture.far_value else "zero",
        fallback=act.fallback,
        n_axes=mixture.n_axes,
        n_actions=mixture.n_actions,
        n_components=mixture.n_components,
        n_parameters=mixture.n_parameters,
        first_action=mixture.first_action,
        table_start="The offset. " * bool(mixture.offset) + "Where each number of obs moves z. " * projects,
        spreads="its inverse spreads" if mixture.is_axis_aligned else "the rows of its upper triangular whitener",
        parameters="\n".join(_parameter_lines(mixture, rounded)),
        quarter_log2_e=literal(0.25 / np.log(2)),
        polynomial="\n    y = y * rest + ".join(f"{literal(coefficient)};" for coefficient in _halving_polynomial()),
        skip_offset=" + 1" * bool(mixture.offset),
        arrays="".join(f"{name}[{length}], " for name, length in arrays.items() if length),
        preparation=prefixed("    ", _preparation_lines(mixture, adjustments, copies)),
        exponent=prefixed("        ", _exponent_lines("z" if projects else "x", size, mixture.is_axis_aligned)),
        cutoff=literal(min(mixture.cutoff, _LARGEST_CUTOFF)),
        outputs_code=outputs_code(mixture, names),
        acting=act.code,
    )
    # With the content in its include guard, a second policy of the same prefix is an error, and is not skipped.
    fingerprint = zlib.crc32(repr(fields).encode())
    return _HEADER.substitute(fields, fingerprint=f"{fingerprint:08X}")


def _axis_lines(mixture: MixtureData) -> Iterable[str]:
    limits = float32_limits(mixture)
    for index, name in enumerate(mixture.axis_names):
        familiar = "" if limits is None else f"familiar from {limits[0, index]!s} to {limits[1, index]!s}, "
        yield f"obs[{index}]  {familiar}{quoted(name)}"


def _halving_polynomial() -> np.ndarray:
    """2^(-30 - rest) to float32's accuracy for rest from 0 to 1, highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda rest: 2.0 ** (-30 - rest), 5, [0, 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1]


def _parameter_lines(mixture: MixtureData, rounded: Float32Mixture) -> Iterable[str]:
    if mixture.offset:
        yield table_row([mixture.offset])
    if rounded.projection is not None:
        yield "    /* Projection */"
        yield from map(table_row, rounded.projection.T)
    for index, (mean, triangle, weights) in enumerate(zip(rounded.means, rounded.triangles, rounded.weights, strict=True)):
        yield f"    /* Gaussian {index} */"
        rows = [triangle.diagonal()] if mixture.is_axis_aligned else [row[start:] for start, row in enumerate(triangle)]
        yield from map(table_row, (mean, *rows, weights))


def _adjustment_lines(rounded: Float32Mixture) -> Iterable[str]:
    if rounded.origin.any():
        yield "/* Centres are stored relative to these offsets, which would otherwise use up their digits. */"
    for axis in np.flatnonzero(rounded.origin).tolist():
        yield f"x[{axis}] -= {literal(rounded.origin[axis])};"
    if np.isfinite(rounded.clip).any():
        yield "/* VecNormalize's clipping. */"
    for axis, limits in enumerate(rounded.clip.T):
        for comparison, limit in zip("<>", limits, strict=True):
            if np.isfinite(limit):
                yield f"if (x[{axis}] {comparison} {literal(limit)}) x[{axis}] = {literal(limit)};"


def _preparation_lines(mixture: MixtureData, adjustments: list[str], copies: bool) -> Iterable[str]:
    """From obs to the state that the Gaussians live on, and to whether it is finite."""
    n_axes, size, x = mixture.n_axes, mixture.means.shape[1], "x" if copies else "obs"
    if copies:
        yield f"for (i = 0; i < {n_axes}; ++i) x[i] = obs[i];"
    yield from adjustments
    if mixture.projection is None:
        yield f"for (i = 0; i < {n_axes}; ++i) zero_or_nan += 0.0f * x[i];"
        return
    yield f"for (k = 0; k < {size}; ++k) z[k] = 0.0f;"
    yield f"for (i = 0; i < {n_axes}; ++i, p += {size}) {{"
    yield f"    if ({x}[i] == 0.0f) continue;"
    yield f"    zero_or_nan += 0.0f * {x}[i];"
    yield f"    for (k = 0; k < {size}; ++k) z[k] += {x}[i] * SGMM_P(k);"
    yield "}"


def _exponent_lines(state: str, size: int, is_axis_aligned: bool) -> Iterable[str]:
    """Add up one Gaussian's exponent, and leave p at its weights."""
    if is_axis_aligned:
        yield f"for (i = 0; i < {size}; ++i) {{"
        yield f"    whitened = ({state}[i] - SGMM_P(i)) * SGMM_P({size} + i);"
        yield "    exponent += whitened * whitened;"
        yield "}"
        yield f"p += {2 * size};"
        return
    yield f"for (i = 0; i < {size}; ++i, ++p) d[i] = {state}[i] - SGMM_P(0);"
    if size > _MOST_UNROLLED_AXES:
        yield f"for (i = 0; i < {size}; ++i) {{"
        yield "    whitened = 0.0f;"
        yield f"    for (int j = i; j < {size}; ++j, ++p) whitened += SGMM_P(0) * d[j];"
        yield "    exponent += whitened * whitened;"
        yield "}"
        return
    positions = itertools.count()
    for row in range(size):
        yield "whitened = " + " + ".join(f"SGMM_P({next(positions)}) * d[{axis}]" for axis in range(row, size)) + ";"
        yield "exponent += whitened * whitened;"
    yield f"p += {next(positions)};"


class Status(IntEnum):
    """Why ``try_act`` gave no action. Each is a macro of the header, behind its prefix."""

    OBS_NOT_FINITE = 1
    OBS_UNFAMILIAR = 2
    MASK_ALLOWS_NONE = 3


_GUARD = Template("""\
$statuses

static inline int ${name}_sgmm_is_finite(float number)
{
#ifdef __UINT32_TYPE__
    /* Under -ffast-math a compiler drops every test for NaN but one of the bits. */
    union { float number; __UINT32_TYPE__ bits; } both;
    both.number = number;
    return (both.bits & 0x7F800000UL) != 0x7F800000UL;
#else
    return number - number == 0.0f;
#endif
}

/* Fill sums and return 0, or return why the policy should not act. */
static inline int ${name}_sgmm_try_sums(const float *obs, float *sums)
{
$limits    int i;

    for (i = 0; i < ${NAME}_N_OBS; ++i) {
        if (!${name}_sgmm_is_finite(obs[i])) return ${NAME}_OBS_NOT_FINITE;
    }
$comparison    return ${name}_sgmm_sums(obs, sums) ? 0 : ${NAME}_OBS_UNFAMILIAR;
}
""")

_LIMITS = Template("""\
    static const float lowest[${NAME}_N_OBS] SGMM_IN_FLASH = {
$lowest
    };
    static const float highest[${NAME}_N_OBS] SGMM_IN_FLASH = {
$highest
    };
""")

_COMPARISON = Template("""\
    for (i = 0; i < ${NAME}_N_OBS; ++i) {
        if (obs[i] < SGMM_READ(lowest, lowest + i)) return ${NAME}_OBS_UNFAMILIAR;
        if (obs[i] > SGMM_READ(highest, highest + i)) return ${NAME}_OBS_UNFAMILIAR;
    }
""")


def float32_limits(mixture: MixtureData) -> np.ndarray | None:
    """Limits, shape (2, D), that let just those float32 numbers through that Python finds familiar."""
    if mixture.visits is None:
        return None
    largest = np.finfo(np.float32).max
    return rounded_inwards(familiar_limits(mixture.visits).clip(-largest, largest))


def guard_code(mixture: MixtureData, names: Mapping[str, str]) -> str:
    """The statuses, and the function that every ``try_act`` starts with."""
    statuses = "\n".join(f"#define {names['NAME']}_{status.name} {status.value}" for status in Status)
    limits = float32_limits(mixture)
    if limits is None:
        return _GUARD.substitute(names, statuses=statuses, limits="", comparison="")
    tables = _LIMITS.substitute(names, lowest=table_row(limits[0], depth=2), highest=table_row(limits[1], depth=2))
    return _GUARD.substitute(names, statuses=statuses, limits=tables, comparison=_COMPARISON.substitute(names))


def status_legend(mixture: MixtureData, names: Mapping[str, str], takes_masks: bool) -> list[str]:
    """Lines of the header's first comment."""
    meanings = {
        Status.OBS_NOT_FINITE: "a number of obs is NaN or infinite",
        Status.OBS_UNFAMILIAR: "a number of obs lies outside its familiar range, or no Gaussian reaches obs",
    }
    if mixture.visits is None:
        meanings[Status.OBS_UNFAMILIAR] = "no Gaussian reaches obs. This policy has no record of its ranges in training."
    if takes_masks:
        meanings[Status.MASK_ALLOWS_NONE] = "the mask forbids every choice of an actuator"
    return [
        f"{names['name']}_try_act returns 0, or leaves action as it was and returns:",
        *(f"  {names['NAME']}_{status.name}  {meaning}" for status, meaning in meanings.items()),
    ]


_EXPAND = Template("""\
/* Large costs are stored compressed: a level below zero stands for sinh(compression level) / compression. */
static inline float ${name}_sgmm_expand(float level)
{
    const float compression = $compression;
    const float x = -compression * level, square = x * x;
    float small;

    if (!(x > 0.0f)) return level;
    /* Here the two exponentials would cancel. */
    if (x < 0.5f) return level * (1.0f + square / 6.0f * (1.0f + square / 20.0f * (1.0f + square / 42.0f)));
    small = ${name}_sgmm_exp(x < $max_growth ? x : $max_growth);
    return 0.5f * (small - 1.0f / small) / compression;
}

""")

_OUTPUTS = Template("""\
static inline void ${name}_$outputs(const float *obs, float *$out)
{
$body
}
""")


def outputs_code(mixture: MixtureData, names: Mapping[str, str]) -> str:
    """``names`` is that of :func:`sb3_sgmm.export._c_header.acting`, with the function's own as ``outputs``."""
    name = names["name"]
    entry = f"{names['out']}[i]"
    body = [f"{names['sums']}(obs, {names['out']});"]
    helper = ""
    value = entry
    if mixture.offset:
        value = f"{value} + SGMM_READ({name}_parameters, {name}_parameters)"
    if mixture.compression:
        helper = _EXPAND.substitute(names, compression=literal(mixture.compression), max_growth=literal(MAX_GROWTH))
        value = f"{name}_sgmm_expand({value})"
    if mixture.origin:
        body.insert(0, f"const float origin = {literal(mixture.origin)};")
        value = f"{value} + origin"
    if value != entry:
        body.append("/* Acting leaves this out, since it would round away small differences. */")
        body.append(f"for (int i = 0; i < {names['NAME']}_N_ACTIONS; ++i) {entry} = {value};")
    return helper + _OUTPUTS.substitute(names, body=prefixed("    ", body))


_ACT = """\
static inline int ${name}_act(const float *obs)
{
    float sums[${NAME}_N_ACTIONS];
    int i, best = 0;

    $sums(obs, sums);
    for (i = 1; i < ${NAME}_N_ACTIONS; ++i) {
        if (sums[i] > sums[best]) best = i;
    }
    return best + ${NAME}_FIRST_ACTION;
}
"""

_BEST = """\
/* The best of sums[start] to sums[stop - 1] that mask allows, or start - 1 if it allows none. A null mask allows all. */
static inline int ${name}_sgmm_best(const float *sums, const unsigned char *mask, int start, int stop)
{
    int i, best = start - 1;
    for (i = start; i < stop; ++i) {
        if ((!mask || mask[i]) && (best < start || sums[i] > sums[best])) best = i;
    }
    return best;
}
"""

_ACT_MASKED = """\
static inline int ${name}_act_masked(const float *obs, const unsigned char *mask)
{
    float sums[${NAME}_N_ACTIONS];

    $sums(obs, sums);
    return ${name}_sgmm_best(sums, mask, 0, ${NAME}_N_ACTIONS) + ${NAME}_FIRST_ACTION;
}
"""

_ACT_SEVERAL = """\
#define ${NAME}_N_ACTUATORS $n_actuators

static inline void ${name}_act_masked(const float *obs, const unsigned char *mask, int *action)
{
    float sums[${NAME}_N_ACTIONS];

    $sums(obs, sums);
$choices
}

static inline void ${name}_act(const float *obs, int *action)
{
    ${name}_act_masked(obs, 0, action);
}
"""

_ACT_CONTINUOUS = """\
#define ${NAME}_N_ACTUATORS $n_actuators

/* Where the parabola through three sums, at low, halfway and at high, is highest. Halfway if it is flat or NaN. */
static inline float ${name}_sgmm_peak(const float *sums, float low, float high)
{
    const float slope = 0.5f * (sums[2] - sums[0]), bend = 2.0f * sums[1] - (sums[2] + sums[0]);
    float shift = 0.0f, action;

    if (-bend < slope && slope < bend) shift = 0.5f * slope / bend;
    else if (slope > 0.0f) return high;
    else if (slope < 0.0f || bend < 0.0f) return low;
    action = low * (0.5f - shift) + high * (0.5f + shift);
    return action < low ? low : action > high ? high : action;
}

static inline void ${name}_act(const float *obs, float *action)
{
    float sums[${NAME}_N_ACTIONS];

    $sums(obs, sums);
$choices
}
"""

_TRY_ACT = """\
static inline int ${name}_try_act(const float *obs, $kind *action)
{
    float sums[${NAME}_N_ACTIONS];
    const int status = ${name}_sgmm_try_sums(obs, sums);

    if (status) return status;
$choices
    return 0;
}
"""

_TRY_ACT_MASKED = """\
static inline int ${name}_try_act_masked(const float *obs, const unsigned char *mask, int *action)
{
    float sums[${NAME}_N_ACTIONS];
    const int status = ${name}_sgmm_try_sums(obs, sums);

    if (status) return status;
$mask_checks
$choices
    return 0;
}

static inline int ${name}_try_act(const float *obs, int *action)
{
    return ${name}_try_act_masked(obs, 0, action);
}
"""

_WIDE_INT = """\
#if defined(__INT_MAX__) && __INT_MAX__ < $largest
#  error "The actions of ${name}_act do not fit this chip's int. Let the action space start nearer to zero."
#endif
"""

#: The least that C promises of an int, and all that an AVR has
_SMALL_INT_MAX = 2**15 - 1
_MASKED_SUMMARY = "    the same among those whose mask is not 0; one below the first action if there is none"


class Acting(NamedTuple):
    #: Lines of the header's first comment: one or two for each function
    summaries: list[str]
    #: More of them, which name the actions
    legend: list[str]
    #: What the policy does where the mixture says nothing
    fallback: str
    code: str


def acting(mixture: MixtureData, names: Mapping[str, str]) -> Acting:
    """``names`` holds the prefix as ``name`` and ``NAME``, the function of the ``sums``, and the array ``out``."""
    if isinstance(mixture.actuators, BoxActuators):
        return _continuous(mixture, mixture.actuators, names)
    return _discrete(mixture, mixture.actuators, names)


def _discrete(mixture: MixtureData, actuators: Actuators, names: Mapping[str, str]) -> Acting:
    name = names["name"]
    takes_masks = actuators.is_vector or mixture.use_masking
    if actuators.is_vector:
        parts = [_BEST, _ACT_SEVERAL]
        summaries = [
            f"void {name}_act(const float *obs, int *action);  the best choice of each actuator",
            f"void {name}_act_masked(const float *obs, const unsigned char *mask, int *action);",
        ]
    else:
        parts = [_ACT, _BEST]
        summaries = [f"int {name}_act(const float *obs);  the best action"]
        if takes_masks:
            parts.append(_ACT_MASKED)
            summaries.append(f"int {name}_act_masked(const float *obs, const unsigned char *mask);")
    if takes_masks:
        summaries.append(_MASKED_SUMMARY)
    summaries.append(_try_summary(name, "int"))
    if takes_masks:
        summaries.append(f"int {name}_try_act_masked(const float *obs, const unsigned char *mask, int *action);")
    parts.append(_TRY_ACT_MASKED if takes_masks else _TRY_ACT)
    largest = _largest_action(actuators)
    if largest > _SMALL_INT_MAX:
        parts.insert(0, _WIDE_INT)

    mask = "mask" if takes_masks else "0"
    choices = []
    mask_checks = []
    for index, (part, first) in enumerate(zip(actuators.slices, actuators.firsts, strict=True)):
        best = f"{name}_sgmm_best(sums, {mask}, {part.start}, {part.stop})"
        choices.append(f"action[{index}] = {best} - {part.start} + ({first});")
        mask_checks.append(f"if ({best} < {part.start}) return {names['NAME']}_MASK_ALLOWS_NONE;")
    fields = {**names, "kind": "int", "largest": str(largest), "mask_checks": prefixed("    ", mask_checks)}

    out = names["out"]
    labels = enumerate(zip(numbered_actions(actuators), mixture.action_names, strict=True))
    legend = [f"{out} receives {names['NAME']}_N_ACTIONS numbers:"]
    legend += [f"  {out}[{index}]  {numbered}, {quoted(label)}" for index, (numbered, label) in labels]
    legend += ["", *status_legend(mixture, names, takes_masks)]
    return Acting(summaries, legend, "the first action", _code(mixture, parts, fields, choices))


def _largest_action(actuators: Actuators) -> int:
    """The largest size of a number that acting can give, which may be one below an actuator's first choice."""
    largest = 0
    for first, count in zip(actuators.firsts, actuators.counts, strict=True):
        if not -(2**31) < first <= 2**31 - count:
            raise ValueError(f"Actions that start at {first} do not fit a C int. Export to .onnx or .json.")
        largest = max(largest, -first, first + count - 1)
    return largest


def _continuous(mixture: MixtureData, actuators: BoxActuators, names: Mapping[str, str]) -> Acting:
    name, legend, choices = names["name"], [f"action receives {names['NAME']}_N_ACTUATORS numbers:"], []
    for index, (label, low, high) in enumerate(zip(mixture.action_names, *action_limits(actuators), strict=True)):
        legend.append(f"  action[{index}]  from {low!s} to {high!s}, {quoted(label)}")
        peak = f"{name}_sgmm_peak(sums + {3 * index}, {literal(low)}, {literal(high)})"
        if actuators.is_whole:
            # Both round a half to the even side, as Python does. AVR's library has only the first.
            peak = f"(float)lrintf({peak})" if max(-low, high) < 2**31 else f"rintf({peak})"
        choices.append(f"action[{index}] = {peak};")
    legend += [
        "",
        f"{names['out']} receives {names['NAME']}_N_ACTIONS numbers, three for each actuator: "
        "at its low end, its middle and its high end.",
        "",
        *status_legend(mixture, names, takes_masks=False),
    ]
    summaries = [
        f"void {name}_act(const float *obs, float *action);  the best setting of each actuator",
        _try_summary(name, "float"),
    ]
    code = _code(mixture, [_ACT_CONTINUOUS, _TRY_ACT], {**names, "kind": "float"}, choices)
    return Acting(summaries, legend, "the middle of each range", code)


def _try_summary(name: str, kind: str) -> str:
    return f"int {name}_try_act(const float *obs, {kind} *action);  acts only if obs is like those of training"


def _code(mixture: MixtureData, templates: list[str], names: Mapping[str, str], choices: list[str]) -> str:
    functions = Template("\n".join(templates)).substitute(names, n_actuators=len(choices), choices=prefixed("    ", choices))
    return f"{guard_code(mixture, names)}\n{functions}"


_SIGNATURE = b"exported by sb3-sgmm"


def warn_of_shared_prefix(path: Path) -> None:
    """Warn if a policy in the same folder has the header's prefix, or if the prefix loses some of the name."""
    prefix = c_prefix(path.stem)
    rivals = [other for other in path.parent.glob("*.[hH]") if c_prefix(other.stem).upper() == prefix.upper()]
    rivals = [other for other in rivals if _is_another_policy(other, path)]
    if rivals:
        cause = f"'{path.name}' gets the C prefix '{prefix}', which clashes with that of '{rivals[0].name}'."
    elif any(_is_lost(character) for character in unicodedata.normalize("NFKD", path.stem)):
        cause = f"C names take only Latin letters and digits, so '{path.name}' gets the prefix '{prefix}', as other names may."
    else:
        return
    advice = "Two policies with one prefix cannot be included together. Give each file a Latin name of its own."
    warnings.warn(f"{cause} {advice}", stacklevel=4)


def _is_lost(character: str) -> bool:
    """Whether it is a letter, a digit or a symbol that a prefix leaves out."""
    return not character.isascii() and unicodedata.category(character)[0] in "LNS"


def _is_another_policy(other: Path, path: Path) -> bool:
    try:
        if path.exists() and other.samefile(path):
            return False
        with other.open("rb") as file:
            return _SIGNATURE in file.readline(200)
    except OSError:
        return False
