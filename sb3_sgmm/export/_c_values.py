"""The function of a C header that turns the Gaussians' sums into Q-values. Acting never calls it."""

from collections.abc import Mapping
from string import Template

from sb3_sgmm.export._c_text import literal, prefixed
from sb3_sgmm.model._value_map import MAX_GROWTH
from sb3_sgmm.portable._plain import PlainMixture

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


def outputs_code(mixture: PlainMixture, names: Mapping[str, str]) -> str:
    """``names`` is that of :func:`sb3_sgmm.export._c_acting.acting`, with the function's own as ``outputs``."""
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
