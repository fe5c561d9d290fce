"""The policy as one C99 header."""

import itertools
import json
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from string import Template

import numpy as np

from sb3_sgmm.export.float32 import Float32Mixture, to_float32
from sb3_sgmm.portable.plain import PlainMixture

# Up to this many axes the triangle is written out, which runs faster than loops of changing length.
_MOST_UNROLLED_AXES = 16

_HEADER = Template("""\
/* A greedy policy exported by sb3-sgmm. C99 or C++; link with -lm.
 *
 *   int ${name}_act(const float *obs);                  the best action
 *   void ${name}_q_values(const float *obs, float *q);  the value of every action
 *
 * obs holds ${NAME}_N_OBS numbers:
$axes
 *
 * q receives ${NAME}_N_ACTIONS numbers:
$actions
 *
 * With advantage learning only the largest value estimates a return.
 * Far from every Gaussian all values are zero. If obs is not finite they are all NaN.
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

/* For each Gaussian: its centre, the rows of its upper triangular whitener, and its weight for each action. */
static const float ${name}_parameters[${NAME}_N_PARAMETERS] = {
$parameters
};

static inline void ${name}_q_values(const float *obs, float *q)
{
    const float *p = ${name}_parameters;
    float x[${NAME}_N_OBS], d[${NAME}_N_OBS], zero_or_nan = 0.0f;
    int i, k;

    for (i = 0; i < ${NAME}_N_OBS; ++i) x[i] = obs[i];
$preparation\
    for (i = 0; i < ${NAME}_N_OBS; ++i) zero_or_nan += 0.0f * x[i];
    for (i = 0; i < ${NAME}_N_ACTIONS; ++i) q[i] = zero_or_nan;

    for (k = 0; k < ${NAME}_N_COMPONENTS; ++k) {
        float exponent = 0.0f, whitened;
        for (i = 0; i < ${NAME}_N_OBS; ++i) d[i] = x[i] - *p++;
$exponent
        if (exponent < $cutoff) {
            const float activation = expf(-exponent);
            for (i = 0; i < ${NAME}_N_ACTIONS; ++i) q[i] += activation * p[i];
        }
        p += ${NAME}_N_ACTIONS;
    }
}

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

#endif
""")


def c_prefix(stem: str) -> str:
    """Make an identifier of a file's name, avoiding the leading and doubled underscores that C and C++ reserve."""
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(letter))
    words = re.findall(r"[A-Za-z0-9]+", unaccented)
    return "_".join(words if words and words[0][0].isalpha() else ["policy", *words])


def c_header(mixture: PlainMixture, prefix: str) -> str:
    """The text of the header, all of whose names start with ``prefix``."""
    if not -(2**31) < mixture.first_action <= 2**31 - mixture.n_actions:
        raise ValueError(f"Actions that start at {mixture.first_action} do not fit a C int. Export to .onnx or .json.")
    rounded = to_float32(mixture)
    return _HEADER.substitute(
        name=prefix,
        NAME=prefix.upper(),
        axes="\n".join(f" *   obs[{index}]  {_quoted(name)}" for index, name in enumerate(mixture.axis_names)),
        actions="\n".join(
            f" *   q[{index}]  action {mixture.first_action + index}, {_quoted(name)}"
            for index, name in enumerate(mixture.action_names)
        ),
        n_axes=mixture.n_axes,
        n_actions=mixture.n_actions,
        n_components=mixture.n_components,
        n_parameters=mixture.n_parameters,
        first_action=mixture.first_action,
        parameters="\n".join(_parameter_lines(rounded)),
        preparation="".join(f"    {line}\n" for line in _preparation_lines(rounded)),
        exponent="\n".join(f"        {line}" for line in _exponent_lines(mixture.n_axes)),
        cutoff=_literal(mixture.cutoff),
    )


def _quoted(name: str) -> str:
    """A name as a JSON string that cannot end or nest a comment, or form a trigraph."""
    return re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name))


def _literal(value: float) -> str:
    return f"{np.format_float_scientific(np.float32(value), trim='0')}f"


def _parameter_lines(rounded: Float32Mixture) -> Iterable[str]:
    for index, (mean, triangle, weights) in enumerate(zip(rounded.means, rounded.triangles, rounded.weights, strict=True)):
        yield f"    /* Gaussian {index} */"
        for numbers in (mean, *(row[start:] for start, row in enumerate(triangle)), weights):
            line = " ".join(f"{_literal(number)}," for number in numbers)
            yield textwrap.fill(line, 140, initial_indent="    ", subsequent_indent="        ", break_on_hyphens=False)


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
