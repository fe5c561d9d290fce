"""A policy or a regulator as one C99 header."""

import re
import unicodedata
import warnings
import zlib
from pathlib import Path

import numpy as np

from sb3_sgmm.export._float32 import action_limits, output_name
from sb3_sgmm.export._languages import PARAMETERS, CPrinter, Program, fill, number, quoted
from sb3_sgmm.export._policy_program import (
    axis_legend,
    largest_action,
    policy_program,
    settings_legend,
    status_legend,
    takes_masks,
)
from sb3_sgmm.export._regulator_program import (
    NamedLaw,
    base_arguments,
    fallback_legend,
    output_limits,
    reading_legend,
    regulator_program,
)
from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import numbered_actions
from sb3_sgmm.model._value_transform import MAX_GROWTH

_SIGNATURE = "exported by sb3-sgmm"
# The least that C promises of an int, and all that an AVR has
_SMALL_INT_MAX = 2**15 - 1

_HEADER = """\
/* $title $signature. C99 or C++.
 *
$comment
 */
#ifndef ${NAME}_SGMM_H_$fingerprint
#define ${NAME}_SGMM_H_$fingerprint

#ifdef ${NAME}_SGMM_H
#  error "Another policy here has the prefix ${name}. Export one of them under another name, in Latin letters."
#endif
#define ${NAME}_SGMM_H

#include <math.h>
#ifdef __UINT32_TYPE__
#  define SGMM_BITS __UINT32_TYPE__
#else
#  include <stdint.h>
#  define SGMM_BITS uint32_t
#endif

/* An AVR would copy plain constants into its small RAM. On a large one, a table may lie beyond a pointer's 64 KB. */
#ifdef __AVR__
#  include <avr/pgmspace.h>
#  define SGMM_IN_FLASH PROGMEM
#  ifdef __AVR_HAVE_ELPM__
#    define SGMM_READ(table, at) pgm_read_float_far(pgm_get_far_address(table) + 4u * (unsigned)(at))
#  else
#    define SGMM_READ(table, at) pgm_read_float(table + (at))
#  endif
#else
#  define SGMM_IN_FLASH
#  define SGMM_READ(table, at) table[at]
#endif
#define SGMM_P(at) SGMM_READ(${name}_parameters, at)

$definitions

/* With fast math a compiler assumes that every number is finite, even in a test of its bits, unless those are volatile. */
typedef union { float number_; SGMM_BITS bits_; } ${name}_sgmm_float;

static inline SGMM_BITS ${name}_sgmm_magnitude(const float *number_)
{
    volatile ${name}_sgmm_float both_;
    both_.number_ = *number_;
    return (SGMM_BITS)(both_.bits_ & 0x7FFFFFFFUL);
}

static inline int ${name}_sgmm_is_finite(const float *number_) { return ${name}_sgmm_magnitude(number_) < 0x7F800000UL; }
static inline int ${name}_sgmm_is_nan(const float *number_) { return ${name}_sgmm_magnitude(number_) > 0x7F800000UL; }

static inline float ${name}_sgmm_nan(void)
{
    volatile ${name}_sgmm_float both_;
    both_.bits_ = 0x7FC00000UL;
    return both_.number_;
}

static inline float ${name}_sgmm_clip(float x_, float low_, float high_) { return x_ < low_ ? low_ : x_ > high_ ? high_ : x_; }

/* exp(-x) for x from 0 to 83, as the fourth power of 2^-whole 2^-rest. A library's expf takes far more flash. */
static inline float ${name}_sgmm_exp(float x_)
{
    const float halvings_ = x_ * ${quarter_log2_e}f;
    const int whole_ = (int)halvings_;
    const float rest_ = halvings_ - (float)whole_;
    $polynomial
    y_ *= (float)(0x40000000L >> whole_);
    y_ *= y_;
    return y_ * y_;
}

$functions

#undef SGMM_BITS
#undef SGMM_IN_FLASH
#undef SGMM_READ
#undef SGMM_P
#endif
"""

_WIDE_INT = """\
#if defined(__INT_MAX__) && __INT_MAX__ < $largest
#  error "The actions of ${name}_act do not fit this chip's int. Let the action space start nearer to zero."
#endif"""

_OUTPUTS = """
def $outputs(obs: "const float *", $out: "float *"):
    $origin
    status: int = _sums(obs, $out)
    for i in range(N_ACTIONS):
        $conversion
        if status == OBS_NOT_FINITE:
            $out[i] = nan()
"""

_EXPAND = """
def _expand(level: "float") -> float:
    # Large costs are stored compressed: a level below zero stands for sinh(compression level) / compression.
    compression: float = $compression
    x: float = -compression * level
    if x >= 0.5:
        decay: float = exp_of_minus(clip(x, 0.0, $max_growth))
        level = 0.5 * (decay - 1.0 / decay) / compression
    elif x > 0.0:
        # Here the two exponentials would cancel.
        level *= 1.0 + x * x / 6.0 * (1.0 + x * x / 20.0 * (1.0 + x * x / 42.0))
    return level
"""

_ACT_WITH_ARRAY = """
def act$masked(obs: "const float *", ${mask_parameter}action: "$kind *"):
    sums: float[N_ACTIONS]
    _sums(obs, sums)
    _choose(sums, ${mask}action)
"""

_ACT_WITH_RESULT = """
def act$masked(obs: "const float *", $mask_parameter) -> int:
    sums: float[N_ACTIONS]
    action: int[1]
    _sums(obs, sums)
    _choose(sums, ${mask}action)
    return action[0]
"""

_TRY_ACT = """
def try_act$masked(obs: "const float *", ${mask_parameter}action: "$kind *") -> int:
    sums: float[N_ACTIONS]
    status: int = _guard(obs)
    if status == 0:
        status = _sums(obs, sums)
        if status == 0:
            $choice
    return status
"""

_MASKED_CHOICE = """
chosen: int[$n_actuators]
status = _choose(sums, mask, chosen)
if status == 0:
    for i in range($n_actuators):
        action[i] = chosen[i]
"""

_WITHOUT_MASK = """
$act

def try_act(obs: "const float *", action: "int *") -> int:
    return try_act_masked(obs, 0, action)
"""


_REGULATE = """
def reset(state: "State *", present_output: "const float *") -> int:
    status: int = 0
    _clear(state)
    if present_output:
        status = _track(state, present_output)
    if status != 0:
        state.mode = MODE_COLD
    return status

def step(state: "State *", obs: "const float *", ${base_parameter}action: "float *") -> int:
    status: int = _advance(state, obs, $base)
    for i in range(N_ACTUATORS):
        action[i] = state.output[i]
    return status
"""


def c_prefix(stem: str) -> str:
    """Make an identifier of a file's name, avoiding the leading and doubled underscores that C and C++ reserve."""
    unaccented = "".join(letter for letter in unicodedata.normalize("NFKD", stem) if not unicodedata.combining(letter))
    words = re.findall(r"[A-Za-z0-9]+", unaccented)
    return "_".join(words if words and words[0][0].isalpha() else ["policy", *words])


def c_header(mixture: MixtureData, prefix: str) -> str:
    """The text of a policy's header, all of whose names start with ``prefix``."""
    actuators = mixture.actuators
    constants = {"N_OBS": mixture.n_axes, "N_ACTIONS": mixture.n_actions}
    if actuators.is_vector:
        constants["N_ACTUATORS"] = len(actuators.counts)
    constants |= {
        "N_COMPONENTS": mixture.n_components,
        "N_PARAMETERS": mixture.n_parameters,
        "FIRST_ACTION": mixture.first_action,
    }
    program = Program("", constants=constants) + policy_program(mixture) + _outputs(mixture) + acting_source(mixture)
    largest = largest_action(actuators)
    checks = [fill(_WIDE_INT, name=prefix, largest=largest)] * (largest > _SMALL_INT_MAX)
    return _header("A greedy policy", _policy_comment(mixture, prefix), program, prefix, checks)


def regulator_header(regulator: NamedLaw, prefix: str) -> str:
    """The text of a regulator's header, all of whose names start with ``prefix``."""
    law, macro = regulator.law, prefix.upper()
    base = "const float *base_output, " * law.has_base
    comment = [
        f"  {prefix}_state state;  all that it remembers; keep one for each loop",
        f"  int {prefix}_reset({prefix}_state *state, const float *present_output);",
        "      Call it first. The next step then takes over from present_output without a bump. Pass NULL if there is none.",
        f"  int {prefix}_step({prefix}_state *state, const float *obs, {base}float *action);",
        "      Call it once for each step of the plant that it was tuned on.",
        *["      base_output is what your own controller makes of obs."] * law.has_base,
        "",
        f"obs holds {macro}_N_OBS numbers:",
        *reading_legend(regulator),
        "",
        f"action receives {macro}_N_ACTUATORS numbers:",
        *settings_legend("action", regulator.action_names, output_limits(law)),
        "",
        f"{prefix}_step always fills action. It returns 0, or:",
        *(f"  {macro}_{status}  {meaning}" for status, meaning in fallback_legend(law).items()),
        f"{prefix}_reset returns the first of these for such a present_output, and starts as if there were none.",
    ]
    program = regulator_program(regulator) + fill(_REGULATE, **base_arguments(law))
    return _header("A regulator", comment, program, prefix, [])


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
            return _SIGNATURE.encode() in file.readline(200)
    except OSError:
        return False


def _header(title: str, comment: list[str], program: Program, prefix: str, checks: list[str]) -> str:
    printer = CPrinter(program, prefix)
    macros = [f"#define {prefix.upper()}_{name} {n if n >= 0 else f'({n})'}" for name, n in program.constants.items()]
    definitions = [*checks, "\n".join(macros)]
    if printer.state_fields:
        definitions.append("\n".join(printer.struct()))
    if PARAMETERS in program.tables:
        definitions.append("\n".join(printer.table(PARAMETERS, f"{prefix}_{PARAMETERS}")))
    first, *others = _halving_polynomial()
    fields = {
        "title": title,
        "signature": _SIGNATURE,
        "comment": [f" * {line}".rstrip() for line in comment],
        "name": prefix,
        "NAME": prefix.upper(),
        "definitions": "\n\n".join(definitions),
        "quarter_log2_e": number(0.25 / np.log(2)),
        "polynomial": [f"float y_ = {number(first)}f;", *(f"y_ = y_ * rest_ + {number(each)}f;" for each in others)],
        "functions": "\n\n".join("\n".join(printer.function(name)) for name in printer.functions),
    }
    # With the content in its include guard, a second policy of the same prefix is an error, and is not skipped.
    return fill(_HEADER, **fields, fingerprint=f"{zlib.crc32(repr(fields).encode()):08X}")


def _halving_polynomial() -> np.ndarray:
    """2^(-30 - rest) to float32's accuracy for rest from 0 to 1, highest power first."""
    fit = np.polynomial.Chebyshev.interpolate(lambda rest: 2.0 ** (-30 - rest), 5, [0, 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1]


def _output_array(mixture: MixtureData) -> str:
    return "preferences" if mixture.preferences else "q"


def _outputs(mixture: MixtureData) -> str:
    """The function that turns the sums into Q-values. Acting never calls it: an offset would round small differences away."""
    entry = value = f"{_output_array(mixture)}[i]"
    if mixture.offset:
        value = f"{value} + parameters[0]"
    if mixture.compression:
        value = f"_expand({value})"
    if mixture.origin:
        value = f"{value} + origin"
    expand = fill(_EXPAND, compression=number(mixture.compression), max_growth=number(MAX_GROWTH))
    return expand * bool(mixture.compression) + fill(
        _OUTPUTS,
        outputs=output_name(mixture),
        out=_output_array(mixture),
        origin=f"origin: float = {number(mixture.origin)}" * bool(mixture.origin),
        conversion=f"{entry} = {value}" * (value != entry),
    )


def acting_source(mixture: MixtureData) -> str:
    """The functions that a user calls for an action."""
    actuators, is_masked = mixture.actuators, takes_masks(mixture)
    source = fill(
        (_ACT_WITH_ARRAY if actuators.is_vector else _ACT_WITH_RESULT) + _TRY_ACT,
        kind="float" if actuators.is_continuous else "int",
        masked="_masked" * is_masked,
        mask_parameter='mask: "const unsigned char *", ' * is_masked,
        mask="mask, " * is_masked,
        choice=fill(_MASKED_CHOICE, n_actuators=len(actuators.counts)) if is_masked else "_choose(sums, action)",
    )
    if not is_masked:
        return source
    if actuators.is_vector:
        act = 'def act(obs: "const float *", action: "int *"):\n    act_masked(obs, 0, action)'
    else:
        act = 'def act(obs: "const float *") -> int:\n    return act_masked(obs, 0)'
    return source + fill(_WITHOUT_MASK, act=act)


def acting_summaries(mixture: MixtureData, prefix: str) -> list[str]:
    """For the header's first comment: the functions that give an action."""
    actuators, obs, mask = mixture.actuators, "const float *obs", "const unsigned char *mask"
    action = "float *action" if actuators.is_continuous else "int *action"
    if actuators.is_vector:
        best = f"the best {'setting' if actuators.is_continuous else 'choice'} of each actuator"
        act, act_masked = f"void {prefix}_act({obs}, {action});  {best}", f"void {prefix}_act_masked({obs}, {mask}, {action});"
    else:
        act, act_masked = f"int {prefix}_act({obs});  the best action", f"int {prefix}_act_masked({obs}, {mask});"
    try_act = f"int {prefix}_try_act({obs}, {action});  acts only if obs is like those of training"
    if not takes_masks(mixture):
        return [act, try_act]
    among = "    the same among those whose mask is not 0; one below the first action if there is none"
    return [act, act_masked, among, try_act, f"int {prefix}_try_act_masked({obs}, {mask}, {action});"]


def action_legend(mixture: MixtureData, prefix: str) -> list[str]:
    """For the header's first comment: what its functions give."""
    actuators, out, macro = mixture.actuators, _output_array(mixture), prefix.upper()
    if isinstance(actuators, BoxActuators):
        lines = [
            f"action receives {macro}_N_ACTUATORS numbers:",
            *settings_legend("action", mixture.action_names, action_limits(actuators)),
            "",
            f"{out} receives {macro}_N_ACTIONS numbers, three for each actuator: at its low end, its middle and its high end.",
        ]
    else:
        labels = enumerate(zip(numbered_actions(actuators), mixture.action_names, strict=True))
        lines = [f"{out} receives {macro}_N_ACTIONS numbers:"]
        lines += [f"  {out}[{index}]  {numbered}, {quoted(label)}" for index, (numbered, label) in labels]
    lines += ["", f"{prefix}_try_act returns 0, or leaves action as it was and returns:"]
    return lines + [f"  {macro}_{status.name}  {cause}" for status, cause in status_legend(mixture).items()]


def fallback_action(mixture: MixtureData) -> str:
    return "the middle of each range" if mixture.actuators.is_continuous else "the first action"


def _policy_comment(mixture: MixtureData, prefix: str) -> list[str]:
    meaning = "the values of the actions"
    caveat = "With advantage learning only the best action's value estimates a return."
    if mixture.preferences:
        meaning = "how much the policy favours each action"
        caveat = "Preferences only rank the actions, and estimate no return."
    return [
        *(f"  {line}" for line in acting_summaries(mixture, prefix)),
        f"  void {prefix}_{output_name(mixture)}(const float *obs, float *{_output_array(mixture)});  {meaning}",
        "",
        f"obs holds {prefix.upper()}_N_OBS numbers:",
        *axis_legend(mixture),
        "",
        *action_legend(mixture, prefix),
        "",
        caveat,
        f"Far from every Gaussian they are all {mixture.far_value:.6g}. If obs is not finite they are all NaN.",
        f"In both cases {prefix}_act gives {fallback_action(mixture)}.",
    ]
