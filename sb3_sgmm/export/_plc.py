"""A policy or a regulator as an IEC 61131-3 function block with a program that tests it, in Structured Text or PLCopen XML."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from sb3_sgmm.export._float32 import action_limits, float32_limits, float32_probes
from sb3_sgmm.export._languages import (
    Program,
    StructuredTextPrinter,
    Variable,
    fill,
    flattened,
    indented,
    quoted,
    st_literal,
    st_loop,
    st_table,
    wrapped,
)
from sb3_sgmm.export._policy_program import (
    axis_legend,
    expected_statuses,
    has_large_whole_actions,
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
from sb3_sgmm.model._control_law import MANUAL, MAX_READING, ControlLaw
from sb3_sgmm.model._mixture_data import MixtureData

# CODESYS and TwinCAT write this version of the schema.
_PLCOPEN = "http://www.plcopen.org/xml/tc6_0200"
_XHTML = "http://www.w3.org/1999/xhtml"
_XML_SECTIONS = {"VAR_INPUT": "inputVars", "VAR_OUTPUT": "outputVars", "VAR CONSTANT": "localVars", "VAR": "localVars"}
# How far a continuous output may be from a test vector's, as a share of its range
_TOLERANCE = 1e-3

_POLICY_CYCLE = """
def cycle():
    sums: float[$n_actions]
    chosen: $kind[$n_actuators]
    if manual:
        status = IN_MANUAL
        $tracking
    else:
        status = _guard(obs)
        if status == 0:
            status = _sums(obs, sums)
        if status == 0:
            $choice
        if status == 0:
            for i in range($n_actuators):
                output[i] = chosen[i]
"""

_TRACK_SETTINGS = """
for i in range($n_actuators):
    if is_finite(manual_output[i]):
        output[i] = clip(manual_output[i], action_low[i], action_high[i])
    else:
        status = OBS_NOT_FINITE
"""

_REGULATOR_CYCLE = """
def cycle():
    has_started: bool
    if not has_started:
        _clear(state)
        has_started = True
    if manual:
        status = _track(state, manual_output)
        if status == 0:
            status = IN_MANUAL
    else:
        status = _advance(state, obs, $base)
"""

_TEST = """\
IF row < $n_rows THEN
    $inputs
    block(manual := test_manual[row]);
    is_right := block.status = test_status[row];
    $outputs
    IF NOT is_right THEN
        n_failed := n_failed + 1;
    END_IF;
    row := row + 1;
END_IF;
done := row = $n_rows;
passed := done AND n_failed = 0;"""


@dataclass(frozen=True)
class Pou:
    """A program organisation unit, as the standard calls a function block or a program."""

    kind: str
    name: str
    comment: list[str]
    #: By the keyword that opens each section
    variables: dict[str, list[Variable]]
    body: list[str]


@dataclass(frozen=True)
class _TestVectors:
    """Calls of a fresh block, in order. ``inputs`` has an array for each input, with a row for each call."""

    inputs: dict[str, np.ndarray]
    statuses: np.ndarray
    outputs: np.ndarray
    tolerances: np.ndarray


def policy_pous(mixture: MixtureData, name: str) -> list[Pou]:
    """The policy's function block, and its test."""
    actuators, count = mixture.actuators, len(mixture.actuators.counts)
    if has_large_whole_actions(actuators):
        raise ValueError("Structured Text rounds through a DINT, which these whole actions exceed. Export to .h or .json.")
    program = policy_program(mixture)
    if isinstance(actuators, BoxActuators):
        limits, choice = action_limits(actuators), "_choose(sums, chosen)"
        tracking = fill(_TRACK_SETTINGS, n_actuators=count)
        legend = settings_legend("output", mixture.action_names, limits)
    else:
        limits = np.array([actuators.firsts, np.add(actuators.firsts, actuators.counts) - 1])
        choice = f"status = _choose(sums, {'mask, ' * takes_masks(mixture)}chosen)"
        tracking = "".join(
            f"output[{i}] = clip(manual_output[{i}], {low}, {high})\n" for i, (low, high) in enumerate(limits.T)
        )
        legend = list(_choices_legend(mixture))
    kind = "float" if actuators.is_continuous else "int"
    cycle = fill(_POLICY_CYCLE, n_actions=mixture.n_actions, n_actuators=count, kind=kind, tracking=tracking, choice=choice)

    comment = [
        "A greedy policy exported by sb3-sgmm. Call it once for each step of the task that it was trained on.",
        "",
        *axis_legend(mixture),
        "",
        *legend,
        "",
        "status is 0, or:",
        *(f"  {status.value}  output is held, since {cause}" for status, cause in status_legend(mixture).items()),
        f"  {MANUAL}  output follows manual_output",
    ]
    mask = st_table("mask", [np.ones(mixture.n_actions, bool)], "FALSE forbids a choice")
    inputs = [mask] * takes_masks(mixture)
    first_output = np.zeros(count, limits.dtype).clip(*limits)
    block = _function_block(name, comment, program, cycle, mixture.n_axes, inputs, first_output)
    return [block, _test_program(name, block, _policy_vectors(mixture, limits))]


def regulator_pous(regulator: NamedLaw, name: str) -> list[Pou]:
    """The regulator's function block, and its test."""
    law = regulator.law
    program, limits = regulator_program(regulator), output_limits(law)
    comment = [
        "A regulator exported by sb3-sgmm. Call it once for each step of the plant that it was tuned on.",
        "",
        *reading_legend(regulator),
        "",
        *settings_legend("output", regulator.action_names, limits),
        "",
        "status is 0, or:",
        *(f"  {program.constants[status]}  {meaning}" for status, meaning in fallback_legend(law).items()),
        f"  {MANUAL}  output follows manual_output, and the regulator will take over from there without a bump",
    ]
    inputs = [Variable("base_output", "REAL", len(law.low), comment="what your own controller makes of obs")] * law.has_base
    cycle, first_output = fill(_REGULATOR_CYCLE, **base_arguments(law)), np.float32(law.start).clip(*limits)
    block = _function_block(name, comment, program, cycle, law.n_readings, inputs, first_output)
    return [block, _test_program(name, block, _regulator_vectors(law, regulator.examples))]


def structured_text(pous: Sequence[Pou]) -> str:
    return "\n\n".join("\n".join(_text_lines(pou)) for pou in pous) + "\n"


def plcopen_xml(pous: Sequence[Pou]) -> str:
    """A project of PLCopen's TC6 format that holds only these units."""
    project = ElementTree.Element("project", xmlns=_PLCOPEN)
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    _add(project, "fileHeader", companyName="", productName="sb3-sgmm", productVersion="1", creationDateTime=now)
    coordinates = _add(_add(project, "contentHeader", name=pous[0].name), "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        _add(_add(coordinates, language), "scaling", x="1", y="1")
    types = _add(project, "types")
    _add(types, "dataTypes")
    units = _add(types, "pous")
    for pou in pous:
        unit = _add(units, "pou", name=pou.name, pouType="program" if pou.kind == "PROGRAM" else "functionBlock")
        interface = _add(unit, "interface")
        for keyword, variables in pou.variables.items():
            section = _add(interface, _XML_SECTIONS[keyword], **({"constant": "true"} if "CONSTANT" in keyword else {}))
            for variable in variables:
                _add_variable(section, variable)
        _add_text(_add(unit, "body"), "ST", "\n".join([*_comment_lines(pou), *pou.body]))
    _add(_add(project, "instances"), "configurations")
    ElementTree.indent(project)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(project, encoding="unicode")}\n'


def _function_block(
    name: str, comment: list[str], program: Program, cycle: str, n_obs: int, inputs: list[Variable], first_output: np.ndarray
) -> Pou:
    """The block whose body is ``cycle``, which calls the program. It has ``obs`` and manual mode besides ``inputs``."""
    printer = StructuredTextPrinter(program + Program(cycle, {}, {"IN_MANUAL": MANUAL}))
    body = printer.statements(printer.functions["cycle"].body)
    output = st_table("output", [first_output], "for the actuators")
    variables = {
        "VAR_INPUT": [
            Variable("obs", "REAL", n_obs, comment="the observation, in the units of training"),
            *inputs,
            Variable("manual", "BOOL", comment="while TRUE, output follows manual_output"),
            Variable("manual_output", output.type, output.size, comment="the operator's output"),
        ],
        "VAR_OUTPUT": [output, Variable("status", "DINT", comment="0 in ordinary automatic control")],
        "VAR CONSTANT": sorted(printer.constants.values(), key=lambda constant: constant.size is not None),
        "VAR": [each for each in printer.variables.values() if each.name != output.name],
    }
    # The prefix keeps a name such as "step" or "ton" from being a keyword or a standard block.
    return Pou("FUNCTION_BLOCK", f"FB_{name}", comment, variables, body)


def _test_program(name: str, block: Pou, vectors: _TestVectors) -> Pou:
    n_rows, n_actuators = vectors.outputs.shape
    inputs = []
    for key, rows in vectors.inputs.items():
        if rows.ndim == 2:
            inputs += st_loop("i", "0", rows.shape[1] - 1, [f"block.{key}[i] := test_{key}[{rows.shape[1]} * row + i];"])
    expected = f"test_output[{n_actuators} * row + i]"
    # Some runtimes find NaN smaller than any number, and some larger.
    sides = [f">= {expected} - tolerance[i]", f"<= {expected} + tolerance[i]"]
    outputs = st_loop("i", "0", n_actuators - 1, [f"is_right := is_right AND block.output[i] {side};" for side in sides])
    body = fill(_TEST, n_rows=n_rows, inputs=inputs, outputs=outputs)
    tables = {**vectors.inputs, "status": vectors.statuses, "output": vectors.outputs}
    variables = {
        "VAR_OUTPUT": [Variable("done", "BOOL"), Variable("passed", "BOOL"), Variable("n_failed", "DINT")],
        "VAR CONSTANT": [
            *(st_table(f"test_{key}", list(np.atleast_2d(rows.squeeze()))) for key, rows in tables.items()),
            st_table("tolerance", [vectors.tolerances]),
        ],
        "VAR": [
            Variable("block", block.name),
            Variable("is_right", "BOOL"),
            Variable("row", "DINT"),
            Variable("i", "DINT"),
        ],
    }
    comment = [
        f"Compares {block.name} with what Python computed, on one test vector in each cycle. It drives no actuator.",
        f"After {n_rows} cycles done is TRUE, and so is passed if every status and every output was right.",
    ]
    return Pou("PROGRAM", f"TEST_{name}", comment, variables, body.splitlines())


def _choices_legend(mixture: MixtureData) -> Iterator[str]:
    actuators = mixture.actuators
    for index, (columns, first) in enumerate(zip(actuators.slices, actuators.firsts, strict=True)):
        for choice, column in enumerate(range(columns.start, columns.stop), first):
            mask = f"mask[{column}], " * takes_masks(mixture)
            yield f"  output[{index}] = {choice}  {mask}{quoted(mixture.action_names[column])}"


def _policy_vectors(mixture: MixtureData, limits: np.ndarray) -> _TestVectors:
    """A manual step, then observations at which the policy acts in different ways, and last some that it refuses."""
    states, actuators = float32_probes(mixture), mixture.actuators
    tolerances = (_TOLERANCE * actuators.is_continuous * np.ptp(limits, axis=0)).astype(limits.dtype)
    statuses, exponents = expected_statuses(mixture, states), mixture.exponents(states.astype(np.float64))
    activations = mixture.activations(exponents)
    sums, rounding = activations @ mixture.weights, 1e-4 * activations @ np.abs(mixture.weights)
    actions = actuators.greedy(sums).reshape(len(states), -1).astype(limits.dtype)
    # A target's rounding may break a near tie the other way, or count a Gaussian that lies at its cutoff.
    is_clear = exponents.min(axis=1) < min(mixture.cutoff, 80.0) / 2
    is_clear &= (np.abs(exponents / mixture.cutoff - 1) > 1e-3).all(axis=1)
    for signs in np.random.default_rng(0).choice([-1, 1], (16, mixture.n_actions)):
        is_clear &= (np.abs(actuators.greedy(sums + signs * rounding).reshape(actions.shape) - actions) <= tolerances).all(
            axis=1
        )
    usable = np.flatnonzero(is_clear & (statuses == 0))
    different = usable[np.unique(actions[usable], axis=0, return_index=True)[1]]
    # A wide observation gets fewer vectors, since they take room on the target.
    n_rows = int(np.clip(4096 // mixture.n_axes, 2, 12))
    spread = different[np.linspace(0, len(different) - 1, min(n_rows, len(different))).astype(int)]
    rows = list(dict.fromkeys([*spread, *usable]))[:n_rows]

    refused = np.repeat(states[:1], 2, axis=0)
    familiar = float32_limits(mixture)
    low, high = (-1e6, 1e6) if familiar is None else familiar[:, -1].tolist()
    margin = 0.01 * (high - low or 1.0) + 1e-6 * abs(high)
    refused[:, -1] = np.clip([low - margin, high + margin], -1e38, 1e38)
    refused = refused[expected_statuses(mixture, refused) != 0]

    observations = np.vstack([states[:1], states[rows], refused])
    outputs = np.vstack([limits[1], actions[rows]])
    is_manual = np.arange(len(observations)) == 0
    return _TestVectors(
        {"obs": observations, "manual": is_manual, "manual_output": np.tile(limits[1], (len(observations), 1))},
        np.where(is_manual, MANUAL, expected_statuses(mixture, observations)),
        np.pad(outputs, [(0, len(refused)), (0, 0)], "edge"),
        tolerances,
    )


def _regulator_vectors(law: ControlLaw, examples: np.ndarray) -> _TestVectors:
    """Readings of the plant, with an invalid one, two manual steps, and an unfamiliar one among them."""
    n_rows, invalid_row, manual_rows, unfamiliar_row = 32, 10, [16, 17], 26
    readings = examples[np.linspace(0, len(examples) - 1, n_rows).astype(int)].astype(np.float32)
    readings[invalid_row, -1] = 10 * MAX_READING
    column = law.measured[0]
    low, high = law.familiar[:, column]
    readings[unfamiliar_row, column] = high + 0.01 * (high - low) + 1e-6 * abs(high)

    ranges = law.high - law.low
    manual, base = np.random.default_rng(0).uniform(0.4, 0.6, (2, n_rows, len(ranges))) * ranges + law.low
    inputs = {"obs": readings, "manual": np.isin(np.arange(n_rows), manual_rows), "manual_output": manual}
    if law.has_base:
        inputs["base_output"] = base
    state, results = law.reset(), []
    for row, is_manual in enumerate(inputs["manual"]):
        exact = [each[row].astype(np.float64) for each in (readings, base, manual)]
        results.append(law.step(state, exact[0], exact[1] if law.has_base else None, exact[2] if is_manual else None))
    outputs, statuses = zip(*results, strict=True)
    return _TestVectors(inputs, np.array(statuses), np.array(outputs), _TOLERANCE * ranges)


def _comment_lines(pou: Pou) -> list[str]:
    return ["(*", *(f"  {line}".rstrip() for line in pou.comment), "*)"]


def _text_lines(pou: Pou) -> Iterator[str]:
    yield from [*_comment_lines(pou), f"{pou.kind} {pou.name}"]
    for keyword, variables in pou.variables.items():
        yield from [keyword, *indented(line for variable in variables for line in _declaration(variable)), "END_VAR"]
    yield from ["", *pou.body, f"END_{pou.kind}"]


def _declaration(variable: Variable) -> list[str]:
    kind = variable.type if variable.size is None else f"ARRAY[0..{variable.size - 1}] OF {variable.type}"
    start, end = f"{variable.name} : {kind}", f";  (* {variable.comment} *)" if variable.comment else ";"
    if not variable.initial:
        return [start + end]
    lines = []
    for row in variable.initial:
        lines += [f"(* {row} *)"] if isinstance(row, str) else wrapped(f"{st_literal(x)}," for x in np.ravel(row).tolist())
    lines[-1] = lines[-1].removesuffix(",")
    if variable.size is None:
        return [f"{start} := {lines[0]}{end}"]
    return [f"{start} := [{lines[0]}]{end}"] if len(lines) == 1 else [f"{start} := [", *indented(lines), f"]{end}"]


def _add(parent: ElementTree.Element, tag: str, /, **attributes: str) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, attributes)


def _add_text(parent: ElementTree.Element, tag: str, text: str) -> None:
    _add(_add(parent, tag), "xhtml", xmlns=_XHTML).text = text


def _add_variable(section: ElementTree.Element, variable: Variable) -> None:
    element = _add(section, "variable", name=variable.name)
    kind = _add(element, "type")
    if variable.size is not None:
        array = _add(kind, "array")
        _add(array, "dimension", lower="0", upper=str(variable.size - 1))
        kind = _add(array, "baseType")
    if variable.type in ("REAL", "DINT", "BOOL"):
        _add(kind, variable.type)
    else:
        _add(kind, "derived", name=variable.type)
    if variable.initial:
        initial = _add(element, "initialValue")
        entries = None if variable.size is None else _add(initial, "arrayValue")
        for value in flattened(variable.initial).tolist():
            _add(initial if entries is None else _add(entries, "value"), "simpleValue", value=st_literal(value))
    if variable.comment:
        _add_text(element, "documentation", variable.comment)
