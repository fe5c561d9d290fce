"""Pieces of the C generator that releases offered before C and Structured Text were printed from one description."""

import textwrap
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sb3_sgmm.export._c_header import acting_source, acting_summaries, action_legend, fallback_action
from sb3_sgmm.export._languages import CPrinter, Program
from sb3_sgmm.export._policy_program import policy_program
from sb3_sgmm.model._mixture_data import MixtureData


class Acting(NamedTuple):
    summaries: list[str]
    legend: list[str]
    fallback: str
    code: str


def acting(mixture: MixtureData, names: Mapping[str, str]) -> Acting:
    prefix = names["name"]
    printer = CPrinter(policy_program(mixture) + Program(acting_source(mixture), {}, {"N_ACTIONS": mixture.n_actions}), prefix)
    code = "\n\n".join("\n".join(printer.function(name)) for name in printer.functions if name != "_sums")
    return Acting(acting_summaries(mixture, prefix), action_legend(mixture, prefix), fallback_action(mixture), code)


def literal(value: float) -> str:
    return f"{np.format_float_scientific(np.float32(value), trim='0')}f"


def table_row(numbers: Iterable[float], depth: int = 1) -> str:
    line, indent = " ".join(f"{literal(number)}," for number in numbers), "    " * depth
    return textwrap.fill(line, 140, initial_indent=indent, subsequent_indent=indent + "    ", break_on_hyphens=False)


def prefixed(prefix: str, lines: Iterable[str]) -> str:
    return "\n".join(prefix + line for line in lines)
