"""The functions of a C header that choose an action from the Gaussians' sums."""

from collections.abc import Mapping
from string import Template
from typing import NamedTuple

from sb3_sgmm.export.c_text import literal, prefixed, quoted
from sb3_sgmm.export.float32 import action_limits
from sb3_sgmm.model.actions import BoxActuators
from sb3_sgmm.portable.names import numbered_actions
from sb3_sgmm.portable.plain import PlainMixture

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
static inline int ${name}_best(const float *sums, const unsigned char *mask, int start, int stop)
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
    return ${name}_best(sums, mask, 0, ${NAME}_N_ACTIONS) + ${NAME}_FIRST_ACTION;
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

_MASKED_SUMMARY = "    the same among those whose mask is not 0; one below the first action if there is none"


class Acting(NamedTuple):
    #: Lines of the header's first comment: one or two for each function
    summaries: list[str]
    #: More of them, which name the actions
    legend: list[str]
    #: What the policy does where the mixture says nothing
    fallback: str
    code: str


def acting(mixture: PlainMixture, names: Mapping[str, str]) -> Acting:
    """``names`` holds the prefix as ``name`` and ``NAME``, the function of the ``sums``, and the array ``out``."""
    if isinstance(mixture.actuators, BoxActuators):
        return _continuous(mixture, mixture.actuators, names)
    actuators, name, out = mixture.actuators, names["name"], names["out"]
    for first, count in zip(actuators.firsts, actuators.counts, strict=True):
        if not -(2**31) < first <= 2**31 - count:
            raise ValueError(f"Actions that start at {first} do not fit a C int. Export to .onnx or .json.")
    labels = enumerate(zip(numbered_actions(actuators), mixture.action_names, strict=True))
    legend = [f"{out} receives {names['NAME']}_N_ACTIONS numbers:"]
    legend += [f"  {out}[{index}]  {numbered}, {quoted(label)}" for index, (numbered, label) in labels]
    summaries, parts, choices = [f"int {name}_act(const float *obs);  the best action"], [_ACT], []
    if actuators.is_vector:
        summaries = [
            f"void {name}_act(const float *obs, int *action);  the best choice of each actuator",
            f"void {name}_act_masked(const float *obs, const unsigned char *mask, int *action);",
            _MASKED_SUMMARY,
        ]
        parts = [_BEST, _ACT_SEVERAL]
        choices = [
            f"action[{index}] = {name}_best(sums, mask, {part.start}, {part.stop}) - {part.start} + ({first});"
            for index, (part, first) in enumerate(zip(actuators.slices, actuators.firsts, strict=True))
        ]
    elif mixture.use_masking:
        summaries += [f"int {name}_act_masked(const float *obs, const unsigned char *mask);", _MASKED_SUMMARY]
        parts += [_BEST, _ACT_MASKED]
    return Acting(summaries, legend, "the first action", _code("\n".join(parts), names, choices))


def _continuous(mixture: PlainMixture, actuators: BoxActuators, names: Mapping[str, str]) -> Acting:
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
    ]
    summary = f"void {name}_act(const float *obs, float *action);  the best setting of each actuator"
    return Acting([summary], legend, "the middle of each range", _code(_ACT_CONTINUOUS, names, choices))


def _code(template: str, names: Mapping[str, str], choices: list[str]) -> str:
    return Template(template).substitute(names, n_actuators=len(choices), choices=prefixed("    ", choices))
