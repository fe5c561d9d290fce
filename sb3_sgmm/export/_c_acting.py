"""The functions of a C header that choose an action from the Gaussians' sums."""

from collections.abc import Mapping
from string import Template
from typing import NamedTuple

from sb3_sgmm.export._c_guard import guard_code, status_legend
from sb3_sgmm.export._c_text import literal, prefixed, quoted
from sb3_sgmm.export._float32 import action_limits
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.portable._names import numbered_actions
from sb3_sgmm.portable._plain import PlainMixture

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


def acting(mixture: PlainMixture, names: Mapping[str, str]) -> Acting:
    """``names`` holds the prefix as ``name`` and ``NAME``, the function of the ``sums``, and the array ``out``."""
    if isinstance(mixture.actuators, BoxActuators):
        return _continuous(mixture, mixture.actuators, names)
    return _discrete(mixture, mixture.actuators, names)


def _discrete(mixture: PlainMixture, actuators: Actuators, names: Mapping[str, str]) -> Acting:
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


def _code(mixture: PlainMixture, templates: list[str], names: Mapping[str, str], choices: list[str]) -> str:
    functions = Template("\n".join(templates)).substitute(names, n_actuators=len(choices), choices=prefixed("    ", choices))
    return f"{guard_code(mixture, names)}\n{functions}"
