"""The policy as one C99 header."""

import itertools
import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from string import Template
from typing import Any

import numpy as np

from sb3_sgmm.export.float32 import Float32Mixture, to_float32
from sb3_sgmm.portable.names import numbered_actions
from sb3_sgmm.portable.plain import PlainMixture

# Up to this many axes the triangle is written out, which runs faster than loops of changing length.
_MOST_UNROLLED_AXES = 16

_HEADER = Template("""\
/* A greedy policy exported by sb3-sgmm. C99 or C++; link with -lm.
 *
$declarations
 *   void ${name}_q_values(const float *obs, float *q);  the value of every action
 *
 * obs holds ${NAME}_N_OBS numbers:
$axes
 *
 * q receives ${NAME}_N_ACTIONS numbers:
$actions
 *
 * With advantage learning only the largest value estimates a return.
 * Far from every Gaussian all values are $far_value. If obs is not finite they are all NaN.
 * In both cases ${name}_act returns the first action.
 */
#ifndef ${NAME}_SGMM_H
#define ${NAME}_SGMM_H

#include <math.h>

#define ${NAME}_N_OBS $n_axes
#define ${NAME}_N_ACTIONS $n_actions
#define ${NAME}_N_COMPONENTS $n_components
#define ${NAME}_N_PARAMETERS $n_parameters
#define ${NAME}_FIRST_ACTION ($first_action)

/* ${table_start}or each Gaussian: its centre, the rows of its upper triangular whitener, and its weight for each action. */
static const float ${name}_parameters[${NAME}_N_PARAMETERS] = {
$parameters
};

static inline void ${name}_q_values(const float *obs, float *q)
{
    const float *p = ${name}_parameters;
    float x[${NAME}_N_OBS], d[$size], ${z}zero_or_nan = 0.0f;
    int i, k;

    for (i = 0; i < ${NAME}_N_OBS; ++i) x[i] = obs[i];
$preparation\
    for (i = 0; i < ${NAME}_N_OBS; ++i) zero_or_nan += 0.0f * x[i];
    for (i = 0; i < ${NAME}_N_ACTIONS; ++i) q[i] = zero_or_nan$offset;
$projecting
    for (k = 0; k < ${NAME}_N_COMPONENTS; ++k) {
        float exponent = 0.0f, whitened;
        for (i = 0; i < $size; ++i) d[i] = $state[i] - *p++;
$exponent
        if (exponent < $cutoff) {
            const float activation = expf(-exponent);
            for (i = 0; i < ${NAME}_N_ACTIONS; ++i) q[i] += activation * p[i];
        }
        p += ${NAME}_N_ACTIONS;
    }
}

$acting
#endif
""")


_PROJECTING = Template("""\
    for (k = 0; k < $size; ++k) z[k] = 0.0f;
    for (i = 0; i < ${NAME}_N_OBS; ++i, p += $size) {
        if (x[i] == 0.0f) continue;
        for (k = 0; k < $size; ++k) z[k] += x[i] * p[k];
    }
""")

_ACT = Template("""\
static inline int ${name}_act(const float *obs)
{
    float q[${NAME}_N_ACTIONS];
    int i, best = 0;

    ${name}_q_values(obs, q);
    for (i = 1; i < ${NAME}_N_ACTIONS; ++i) {
        if (q[i] > q[best]) best = i;
    }
    return best + ${NAME}_FIRST_ACTION;
}
""")

_BEST = Template("""\
/* The best of q[start] to q[stop - 1] that mask allows, or start - 1 if it allows none. A null mask allows all. */
static inline int ${name}_best(const float *q, const unsigned char *mask, int start, int stop)
{
    int i, best = start - 1;
    for (i = start; i < stop; ++i) {
        if ((!mask || mask[i]) && (best < start || q[i] > q[best])) best = i;
    }
    return best;
}
""")

_ACT_MASKED = Template("""\
static inline int ${name}_act_masked(const float *obs, const unsigned char *mask)
{
    float q[${NAME}_N_ACTIONS];

    ${name}_q_values(obs, q);
    return ${name}_best(q, mask, 0, ${NAME}_N_ACTIONS) + ${NAME}_FIRST_ACTION;
}
""")

_ACT_SEVERAL = Template("""\
#define ${NAME}_N_ACTUATORS $n_actuators

static inline void ${name}_act_masked(const float *obs, const unsigned char *mask, int *action)
{
    static const int bounds[] = {$bounds}, firsts[] = {$firsts};
    float q[${NAME}_N_ACTIONS];
    int i;

    ${name}_q_values(obs, q);
    for (i = 0; i < ${NAME}_N_ACTUATORS; ++i) {
        action[i] = ${name}_best(q, mask, bounds[i], bounds[i + 1]) - bounds[i] + firsts[i];
    }
}

static inline void ${name}_act(const float *obs, int *action)
{
    ${name}_act_masked(obs, 0, action);
}
""")


def c_prefix(stem: str) -> str:
    """Make an identifier of a file's name, avoiding the leading and doubled underscores that C and C++ reserve."""
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(letter))
    words = re.findall(r"[A-Za-z0-9]+", unaccented)
    return "_".join(words if words and words[0][0].isalpha() else ["policy", *words])


def c_header(mixture: PlainMixture, prefix: str) -> str:
    """The text of the header, all of whose names start with ``prefix``."""
    actuators, size = mixture.actuators, mixture.means.shape[1]
    for first, count in zip(actuators.firsts, actuators.counts, strict=True):
        if not -(2**31) < first <= 2**31 - count:
            raise ValueError(f"Actions that start at {first} do not fit a C int. Export to .onnx or .json.")
    rounded, projects = to_float32(mixture), mixture.projection is not None
    names = {"name": prefix, "NAME": prefix.upper(), "size": size if projects else f"{prefix.upper()}_N_OBS"}
    declarations, acting = _acting(mixture, names)
    return _HEADER.substitute(
        names,
        declarations="\n".join(f" *   {line}" for line in declarations),
        acting=acting,
        axes="\n".join(f" *   obs[{index}]  {_quoted(name)}" for index, name in enumerate(mixture.axis_names)),
        actions="\n".join(
            f" *   q[{index}]  {numbered}, {_quoted(name)}"
            for index, (numbered, name) in enumerate(zip(numbered_actions(actuators), mixture.action_names, strict=True))
        ),
        n_axes=mixture.n_axes,
        n_actions=mixture.n_actions,
        n_components=mixture.n_components,
        n_parameters=mixture.n_parameters,
        first_action=mixture.first_action,
        table_start="".join(["The offset. " * bool(mixture.offset), "Where each number of obs moves z. " * projects, "F"]),
        parameters="\n".join(_parameter_lines(rounded, mixture.offset)),
        preparation="".join(f"    {line}\n" for line in _preparation_lines(rounded)),
        far_value=f"{mixture.offset:.6g}" if mixture.offset else "zero",
        offset=" + *p;\n    ++p" if mixture.offset else "",
        z=f"z[{size}], " * projects,
        projecting=_PROJECTING.substitute(names) * projects,
        state="z" if projects else "x",
        exponent="\n".join(f"        {line}" for line in _exponent_lines(size)),
        cutoff=_literal(mixture.cutoff),
    )


def _acting(mixture: PlainMixture, names: dict[str, Any]) -> tuple[list[str], str]:
    """The functions that choose an action: their summaries, and their code."""
    actuators, name = mixture.actuators, names["name"]
    masked = "    the same among those whose mask is not 0; one below the first action if there is none"
    if actuators.is_vector:
        bounds, firsts = (", ".join(map(str, numbers)) for numbers in (actuators.bounds.tolist(), actuators.firsts))
        several = _ACT_SEVERAL.substitute(names, n_actuators=len(actuators.counts), bounds=bounds, firsts=firsts)
        return [
            f"void {name}_act(const float *obs, int *action);    the best choice of each actuator",
            f"void {name}_act_masked(const float *obs, const unsigned char *mask, int *action);",
            masked,
        ], f"{_BEST.substitute(names)}\n{several}"
    summaries, parts = [f"int {name}_act(const float *obs);                  the best action"], [_ACT]
    if mixture.use_masking:
        summaries += [f"int {name}_act_masked(const float *obs, const unsigned char *mask);", masked]
        parts += [_BEST, _ACT_MASKED]
    return summaries, "\n".join(part.substitute(names) for part in parts)


def _quoted(name: str) -> str:
    """A name as a JSON string that cannot end or nest a comment, or form a trigraph."""
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name))


def _literal(value: float) -> str:
    return f"{np.format_float_scientific(np.float32(value), trim='0')}f"


def _wrapped(numbers: Iterable[float]) -> str:
    line = " ".join(f"{_literal(number)}," for number in numbers)
    return textwrap.fill(line, 140, initial_indent="    ", subsequent_indent="        ", break_on_hyphens=False)


def _parameter_lines(rounded: Float32Mixture, offset: float) -> Iterable[str]:
    if offset:
        yield _wrapped([offset])
    if rounded.projection is not None:
        yield "    /* Projection */"
        yield from map(_wrapped, rounded.projection.T)
    for index, (mean, triangle, weights) in enumerate(zip(rounded.means, rounded.triangles, rounded.weights, strict=True)):
        yield f"    /* Gaussian {index} */"
        yield from map(_wrapped, (mean, *(row[start:] for start, row in enumerate(triangle)), weights))


def _exponent_lines(n_axes: int) -> Iterable[str]:
    if n_axes > _MOST_UNROLLED_AXES:
        yield f"for (i = 0; i < {n_axes}; ++i) {{"
        yield "    whitened = 0.0f;"
        yield f"    for (int j = i; j < {n_axes}; ++j) whitened += *p++ * d[j];"
        yield "    exponent += whitened * whitened;"
        yield "}"
        return
    positions = itertools.count()
    for row in range(n_axes):
        yield "whitened = " + " + ".join(f"p[{next(positions)}] * d[{axis}]" for axis in range(row, n_axes)) + ";"
        yield "exponent += whitened * whitened;"
    yield f"p += {next(positions)};"


def _preparation_lines(rounded: Float32Mixture) -> Iterable[str]:
    if rounded.origin.any():
        yield "/* Centres are stored relative to these offsets, which would otherwise use up their digits. */"
    for axis in np.flatnonzero(rounded.origin).tolist():
        yield f"x[{axis}] -= {_literal(rounded.origin[axis])};"
    if np.isfinite(rounded.clip).any():
        yield "/* VecNormalize's clipping. */"
    for axis, limits in enumerate(rounded.clip.T):
        for comparison, limit in zip("<>", limits, strict=True):
            if np.isfinite(limit):
                yield f"if (x[{axis}] {comparison} {_literal(limit)}) x[{axis}] = {_literal(limit)};"
