"""The policy as one C99 header."""

import itertools
import re
import unicodedata
import zlib
from collections.abc import Iterable
from string import Template

import numpy as np

from sb3_sgmm.export._c_acting import acting
from sb3_sgmm.export._c_guard import float32_limits
from sb3_sgmm.export._c_text import literal, prefixed, quoted, table_row
from sb3_sgmm.export._c_values import outputs_code
from sb3_sgmm.export._float32 import Float32Mixture, output_name, to_float32
from sb3_sgmm.portable._plain import PlainMixture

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


def c_header(mixture: PlainMixture, prefix: str) -> str:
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


def _axis_lines(mixture: PlainMixture) -> Iterable[str]:
    limits = float32_limits(mixture)
    for index, name in enumerate(mixture.axis_names):
        familiar = "" if limits is None else f"familiar from {limits[0, index]!s} to {limits[1, index]!s}, "
        yield f"obs[{index}]  {familiar}{quoted(name)}"


def _halving_polynomial() -> np.ndarray:
    """2^(-30 - rest) to float32's accuracy for rest from 0 to 1, highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda rest: 2.0 ** (-30 - rest), 5, [0, 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1]


def _parameter_lines(mixture: PlainMixture, rounded: Float32Mixture) -> Iterable[str]:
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


def _preparation_lines(mixture: PlainMixture, adjustments: list[str], copies: bool) -> Iterable[str]:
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
