"""Structured Text and PLCopen XML. Where matiec's iec2c is on the path, the blocks are also compiled and run."""

import ctypes
import json
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from blark.parse import parse_source_code
from gymnasium import spaces

from sb3_sgmm.benchmark.chip._harness import count_agreeing
from sb3_sgmm.export._formats import export_regulator
from sb3_sgmm.export._policy_program import expected_statuses
from tests.explain.policies import mixture_on
from tests.export.regulators import LAWS, assert_regulates_as_python, named_law
from tests.mixtures import AWKWARD_ACTIONS, AWKWARD_AXES, BOXES, SPACES, cartpole_model, random_mixture

SENSORS = spaces.Box(np.float32([20.1, -1e-5, 1e4]), np.float32([60.3, 3e-5, 1.0001e4]))
POLICIES = {
    "discrete": lambda: mixture_on(SENSORS, spaces.Discrete(3, start=-1), offset=2.0),
    "masked": lambda: mixture_on(SPACES["dict"], spaces.MultiDiscrete([2, 3], start=[4, 0]), use_masking=True),
    "clipped": lambda: mixture_on(SENSORS, BOXES["asymmetric"], clip=[[25, -1, 0], [50, 1, 2e4]]),
    "aligned student": lambda: mixture_on(SPACES["multi_discrete"], BOXES["whole numbers"], is_aligned=True, preferences=True),
    "projected image": lambda: mixture_on(SPACES["image"], BOXES["equal bounds"], n_projected=1),
    "many axes": lambda: mixture_on(spaces.Box(-1, 1, (18,)), BOXES["table"]),
    "one of everything": lambda: mixture_on(spaces.Box(-1, 1, (1,)), spaces.Discrete(1), 1),
}
needs_matiec = pytest.mark.skipif(not shutil.which("iec2c"), reason="needs matiec's iec2c on the path")

RUNNER = """
#include "POUS.h"
#include "POUS.c"
TIME __CURRENT_TIME;
static FB_%(name)s block;
static TEST_%(name)s test;
void start(void) { FB_%(name)s_init__(&block, 0); }
int cycle(void) { FB_%(name)s_body__(&block); return block.STATUS.value; }
int self_test(void)
{
    TEST_%(name)s_init__(&test, 0);
    while (!test.DONE.value) TEST_%(name)s_body__(&test);
    return test.PASSED.value ? 0 : test.N_FAILED.value;
}
"""
PIN = "void *%s_at(void) { return &block.%s.value; }\n"
TYPES = {"REAL": ctypes.c_float, "DINT": ctypes.c_int32, "BOOL": ctypes.c_uint8}


class Block:
    """A function block as matiec compiles it. Its inputs and its output are arrays in ``pins``."""

    def __init__(self, path):
        home = Path(shutil.which("iec2c")).resolve().parent
        places = [home / "lib", home.parent / "lib", home.parent / "share" / "matiec" / "lib"]
        standard = next(place for place in places if (place / "ieclib.txt").is_file())
        text, folder = path.read_text(), path.parent
        name, interface = re.search(r"(?s)FUNCTION_BLOCK FB_(\w+)(.*?)status :", text).groups()
        pins = re.findall(r"(?m)^    (\w+) : (?:ARRAY\[0\.\.(\d+)\] OF )?(\w+)", interface)
        source = RUNNER % {"name": name.upper()} + "".join(PIN % (pin, pin.upper()) for pin, _, _ in pins)
        (folder / "runner.c").write_text(source)
        subprocess.run(["iec2c", "-I", standard, path], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        # Without the last option, C would compute with REAL literals in double precision.
        options = ["-w", "-shared", "-fPIC", f"-I{standard / 'C'}", "-fsingle-precision-constant"]
        subprocess.run(["gcc", *options, "runner.c", "-o", "runner.so", "-lm"], cwd=folder, check=True)
        self.library, self.pins = ctypes.CDLL(str(folder / "runner.so")), {}
        self.library.start()
        for pin, last, kind in pins:
            address = getattr(self.library, f"{pin}_at")
            address.restype = ctypes.POINTER(TYPES[kind])
            self.pins[pin] = np.ctypeslib.as_array(address(), [int(last or 0) + 1])

    def __call__(self, **inputs):
        for pin, values in inputs.items():
            self.pins[pin][:] = values
        status = self.library.cycle()
        return self.pins["output"].copy(), status


def block_of(mixture, folder):
    mixture.export(folder / "step.st")
    return Block(folder / "step.st")


def texts(folder):
    """A policy and a regulator that between them use every kind of statement."""
    policy = mixture_on(
        spaces.Dict(a=spaces.Box(0, 1e-5, (2,)), b=spaces.Discrete(2)), spaces.Discrete(2), 1, use_masking=True
    )
    policy = policy.with_names(AWKWARD_AXES, AWKWARD_ACTIONS)
    for suffix in (".st", ".xml"):
        policy.export(folder / f"2 pumps__.{suffix[1:]}")
        export_regulator(named_law(), {}, folder / f"limit{suffix}")
    return [path.read_text(encoding="ascii") for path in sorted(folder.glob("*.st"))]


def without_comments(text):
    return re.sub(r"(?s)\(\*.*?\*\)", "", text)


@pytest.mark.slow
def test_blark_parses_one_function_block_and_its_test(tmp_path):
    policy, regulator = texts(tmp_path)
    # The parser is slow, and the second test program differs from the first only in its numbers.
    regulator = regulator.partition("END_FUNCTION_BLOCK")[0] + "END_FUNCTION_BLOCK"
    results = [parse_source_code(text) for text in (policy, regulator)]
    assert [result.exception for result in results] == [None, None]
    names = [str(item.name) for result in results for item in result.transform().items]
    assert names == ["FB_policy_2_pumps", "TEST_policy_2_pumps", "FB_limit"]
    assert parse_source_code(policy.replace("END_IF;", "", 1)[:3000]).exception is not None


@pytest.mark.slow
def test_the_text_keeps_to_what_strict_compilers_take(tmp_path):
    for text in texts(tmp_path):
        code = without_comments(text)
        assert text.count("(*") == text.count("*)") and not re.search(r"""//|__|["'{}$]""", code)
        assert not re.search(r"(?<![\w.])\d+e", code)
        for unit in code.split("END_FUNCTION_BLOCK"):
            names = [name.lower() for name in re.findall(r"(?m)^    (\w+) : ", unit)]
            assert len(set(names)) == len(names) > 5 and not set(names) & {
                "action",
                "step",
                "limit",
                "dt",
                "integral",
                "derivative",
            }
    written = re.findall(r'(?m)^    obs\[\d\]  [^"]*(".*")$', texts(tmp_path)[0])
    assert [json.loads(name) for name in written] == AWKWARD_AXES


def as_text(path):
    """The Structured Text that a PLCopen project stands for."""
    root, lines = ElementTree.parse(path).getroot(), []
    assert root.tag == "{http://www.plcopen.org/xml/tc6_0200}project"
    for pou in root.findall("{*}types/{*}pous/{*}pou"):
        kind = {"functionBlock": "FUNCTION_BLOCK", "program": "PROGRAM"}[pou.get("pouType")]
        lines.append(f"{kind} {pou.get('name')}")
        for section in pou.find("{*}interface"):
            keyword = {"inputVars": "VAR_INPUT", "outputVars": "VAR_OUTPUT", "localVars": "VAR"}[section.tag.split("}")[1]]
            lines.append(keyword + " CONSTANT" * (section.get("constant") == "true"))
            for variable in section:
                *_, base = variable.find("{*}type").iter()
                declared, size = base.get("name") or base.tag.split("}")[1], variable.find(".//{*}dimension")
                initial = ",".join(each.get("value") for each in variable.findall(".//{*}simpleValue"))
                if size is not None:
                    declared, initial = (
                        f"ARRAY[{size.get('lower')}..{size.get('upper')}] OF {declared}",
                        initial and f"[{initial}]",
                    )
                lines.append(f"{variable.get('name')} : {declared} {initial and ':= ' + initial};")
            lines.append("END_VAR")
        lines += [pou.find("{*}body/{*}ST/{http://www.w3.org/1999/xhtml}xhtml").text, f"END_{kind}"]
    return "\n".join(lines)


def test_the_xml_holds_the_same_units_as_the_text(tmp_path):
    for text, path in zip(texts(tmp_path), sorted(tmp_path.glob("*.xml")), strict=True):
        assert "".join(without_comments(as_text(path)).split()) == "".join(without_comments(text).split())


@pytest.mark.parametrize("suffix", [".st", ".xml"])
def test_what_a_plc_cannot_compute_is_refused(tmp_path, suffix):
    refusals = {
        "through a DINT": mixture_on(SENSORS, spaces.Box(0, 2**40, (1,), np.int64)),
        "do not fit": random_mixture(first_action=2**31),
        "range of float32": random_mixture(scale=1e-60),
    }
    for message, mixture in refusals.items():
        with pytest.raises(ValueError, match=message):
            mixture.export(tmp_path / f"policy{suffix}")
    assert not list(tmp_path.iterdir())


@needs_matiec
@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_a_policy_acts_and_refuses_as_python_does(tmp_path, name):
    mixture = POLICIES[name]()
    block, states = block_of(mixture, tmp_path), np.float32(mixture.examples)
    states[1::20, -1], states[2::20, 0], states[3::20, -1] = np.nan, -np.inf, 1e6
    states[4::20] = 0
    outputs, statuses = map(np.array, zip(*(block(obs=state) for state in states), strict=True))
    assert statuses.tolist() == expected_statuses(mixture, states).tolist() and statuses[:4].tolist() == [0, 1, 1, 2]
    assert count_agreeing(mixture, states[statuses == 0], outputs[statuses == 0]) == np.sum(statuses == 0) >= 160
    assert (outputs[1:][statuses[1:] != 0] == outputs[:-1][statuses[1:] != 0]).all()
    assert block.library.self_test() == 0


@needs_matiec
@pytest.mark.slow
def test_a_mask_and_the_operator_are_obeyed(tmp_path):
    mixture = POLICIES["masked"]()
    block, observation = block_of(mixture, tmp_path), {"speed": [45.0, 44.0], "gear": 1}
    for mask in ([1, 0, 0, 1, 0], [0, 1, 1, 0, 1]):
        output, status = block(obs=mixture.flatten(observation)[0], mask=mask)
        assert status == 0 and (output == mixture.predict(observation, action_masks=mask)[0]).all()
    held, status = block(mask=[1, 0, 0, 0, 0])
    assert status == 3 and (held == output).all()
    output, status = block(manual=True, manual_output=[5, 99])
    assert status == 4 and output.tolist() == [5, 2]
    assert block(manual=False, obs=np.nan)[0].tolist() == [5, 2]


@needs_matiec
@pytest.mark.slow
def test_a_trained_model_plays_the_same_episode(tmp_path):
    model = cartpole_model()
    block, env = block_of(model, tmp_path), model.get_env().envs[0].unwrapped
    observation, n_acted, has_fallen = env.reset(seed=0)[0], 0, False
    for _ in range(200):
        (action,), status = block(obs=observation)
        assert status != 0 or action == model.predict(observation, deterministic=True)[0]
        n_acted += status == 0
        observation, _, has_fallen, *_ = env.step(int(action))
        observation = env.reset()[0] if has_fallen else observation
    assert n_acted > 150


@needs_matiec
@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_regulator_matches_python_in_closed_loop(tmp_path, name):
    regulator = named_law(**LAWS[name])
    export_regulator(regulator, {}, tmp_path / "loop.st")
    block = Block(tmp_path / "loop.st")

    def step(obs, base, manual):
        inputs = {"base_output": base} if regulator.law.has_base else {}
        return block(obs=obs, manual=manual is not None, manual_output=0 if manual is None else manual, **inputs)

    assert_regulates_as_python(regulator.law, step)
    assert block.library.self_test() == 0


@needs_matiec
@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_regulator", "right", "wrong"),
    [
        (False, "+ activation", "- activation"),
        (False, "obs[i] > highest[i]", "FALSE"),
        (True, "integrator[i] + change", "integrator[i]"),
        (True, "EXP(-", "EXP(-0.5 * "),
        (True, "status := IN_MANUAL", "status := 0"),
    ],
)
def test_the_test_vectors_notice_a_damaged_block(tmp_path, is_regulator, right, wrong):
    path = tmp_path / "loop.st"
    export_regulator(named_law(), {}, path) if is_regulator else POLICIES["discrete"]().export(path)
    path.write_text(path.read_text().replace(right, wrong))
    assert Block(path).library.self_test() > 0
