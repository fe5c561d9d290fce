"""The part of a C header that refuses a broken or unfamiliar observation."""

from collections.abc import Mapping
from enum import IntEnum
from string import Template

import numpy as np

from sb3_sgmm.export._c_text import table_row
from sb3_sgmm.export._float32 import rounded_inwards
from sb3_sgmm.portable._familiar import familiar_limits
from sb3_sgmm.portable._plain import PlainMixture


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


def float32_limits(mixture: PlainMixture) -> np.ndarray | None:
    """Limits, shape (2, D), that let just those float32 numbers through that Python finds familiar."""
    if mixture.visits is None:
        return None
    largest = np.finfo(np.float32).max
    return rounded_inwards(familiar_limits(mixture.visits).clip(-largest, largest))


def guard_code(mixture: PlainMixture, names: Mapping[str, str]) -> str:
    """The statuses, and the function that every ``try_act`` starts with."""
    statuses = "\n".join(f"#define {names['NAME']}_{status.name} {status.value}" for status in Status)
    limits = float32_limits(mixture)
    if limits is None:
        return _GUARD.substitute(names, statuses=statuses, limits="", comparison="")
    tables = _LIMITS.substitute(names, lowest=table_row(limits[0], depth=2), highest=table_row(limits[1], depth=2))
    return _GUARD.substitute(names, statuses=statuses, limits=tables, comparison=_COMPARISON.substitute(names))


def status_legend(mixture: PlainMixture, names: Mapping[str, str], takes_masks: bool) -> list[str]:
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
