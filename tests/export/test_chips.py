"""The C header on emulated microcontrollers."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.benchmark.chip import _cortex as cortex
from sb3_sgmm.benchmark.chip._harness import WARNINGS, compiled_step, count_agreeing, write_sources
from sb3_sgmm.cli import _c_policy as c_policy
from sb3_sgmm.model._actions import Actuators
from tests.explain.policies import mixture_on
from tests.export.regulators import LAWS, closed_loop, in_python, named_law
from tests.export.running import require_tools
from tests.mixtures import BOXES, cartpole_model, cartpole_states, random_mixture, random_states, student

pytestmark = pytest.mark.slow

M0, M4F = cortex.CHIPS["cortex-m0"], cortex.CHIPS["cortex-m4f"]
ARDUINO = Path("/usr/share/arduino/hardware/arduino/avr")
UNO = ["-mmcu=atmega328p", "-DF_CPU=16000000L", "-Os", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"]


def policy(name):
    """A mixture, and float32 states at which its actions vary."""
    if name == "trained":
        return PlainMixture.from_model(cartpole_model()), cartpole_states(100)
    if "student" in name:
        mixture = student(4, axis_aligned="aligned" in name)
    else:
        actuators = Actuators.from_space(BOXES.get(name, spaces.MultiDiscrete([2, 3], start=[-1, 7])))
        projection = np.random.default_rng(0).normal(size=(4, 9)) / 3
        mixture = random_mixture(
            n_actions=actuators.n_columns, actuators=actuators, projection=projection, clip=[[-2] * 9, [2] * 9]
        )
        mixture.offset = 50.0
    return mixture, random_states(mixture, 100)


def assert_decides_as_python(mixture, states, actions):
    assert count_agreeing(mixture, states, actions) == len(states)
    assert count_agreeing(mixture, states, actions[::-1]) < len(states)


def guarded_policy(name):
    """A mixture that knows its ranges, and states of which the second and third of every four are broken and far out."""
    mixture = mixture_on(spaces.Box(10, 20, (3,)), GUARDED[name], offset=7.0, compression=0.2, origin=-3.0)
    states = np.float32(mixture.examples[:12])
    states[1::4, 2] = np.nan, np.inf, -np.inf
    states[2::4, 1] = 7, 23, 3e38
    return mixture, states


def assert_guards_as_python(mixture, states, results):
    assert results[:, -1].tolist() == [0, 1, 2, 0] * 3
    assert count_agreeing(mixture, states, results) == len(states)
    # The program keeps one array of actions, so a refusal leaves the one before.
    assert (results[1::4, :-1] == results[0::4, :-1]).all() and (results[2::4, :-1] == results[0::4, :-1]).all()


GUARDED = {"discrete": spaces.Discrete(3, start=5), "several": spaces.MultiDiscrete([2, 3]), "box": BOXES["asymmetric"]}
POLICIES = ["trained", "student", "aligned student", "several actuators", "asymmetric", "whole numbers"]


@pytest.mark.parametrize("chip", cortex.CHIPS)
@pytest.mark.parametrize("name", POLICIES)
def test_a_cortex_decides_as_python_does(tmp_path, chip, name):
    require_tools(*cortex.TOOLS)
    mixture, states = policy(name)
    cost = cortex.measure_on_chip(mixture, states, tmp_path, cortex.CHIPS[chip], ["-O2", "-Wdouble-promotion"])
    assert_decides_as_python(mixture, states, cost.actions)
    assert cost.flash > 4 * mixture.n_parameters and cost.stack > 4 * mixture.n_actions and cost.static_ram == 0


@pytest.mark.parametrize("chip", cortex.CHIPS)
@pytest.mark.parametrize("name", GUARDED)
def test_a_cortex_refuses_what_python_finds_unfamiliar(tmp_path, chip, name):
    require_tools(*cortex.TOOLS)
    mixture, states = guarded_policy(name)
    cost = cortex.measure_on_chip(mixture, states, tmp_path, cortex.CHIPS[chip], ["-O2", "-ffast-math"], guarded=True)
    assert_guards_as_python(mixture, states, cost.actions)
    assert cost.static_ram == 0


def regulator_states(regulator, count):
    """Readings from a closed loop, with a broken one and an unfamiliar one among them, and the output of any base."""
    readings = closed_loop(in_python(regulator.law))[0][np.r_[55:65, 195 : 185 + count]]
    return np.hstack([readings, np.tile(np.float32([40, 0.2]), (count, int(regulator.law.has_base)))])


@pytest.mark.parametrize("chip", cortex.CHIPS)
@pytest.mark.parametrize("name", LAWS)
def test_a_cortex_closes_the_loop_as_python_does(tmp_path, chip, name):
    require_tools(*cortex.TOOLS)
    regulator, chip = named_law(**LAWS[name]), cortex.CHIPS[chip]
    law, states = regulator.law, regulator_states(regulator, 40)
    cost = cortex.measure_on_chip(regulator, states, tmp_path, chip, ["-O2", "-ffast-math", "-Wdouble-promotion"])
    assert_decides_as_python(regulator, states, cost.actions)
    # Twelve words of state, and the harness's own flag
    assert cost.static_ram == 4 * 13

    with compiled_step(law, cortex.emulator(chip), tmp_path) as compiled:

        def step(obs, base, _):
            *action, status = compiled(np.append(obs, base) if law.has_base else obs)
            return action, status

        _, outputs, statuses = closed_loop(step, operator={})
    _, expected, expected_statuses = closed_loop(in_python(law), operator={})
    assert (statuses == expected_statuses).all() and set(statuses) == {0, 1, 2}
    assert (np.abs(outputs - expected) <= 2e-5 * (law.high - law.low)).all()


@pytest.mark.parametrize("level", ["-O0", "-Os"])
def test_the_guard_and_the_values_add_nothing_to_a_program_that_only_acts(tmp_path, level):
    require_tools(*cortex.TOOLS)
    mixture, _ = guarded_policy("box")
    write_sources(mixture, tmp_path)
    header = (tmp_path / "policy.h").read_text()
    bare, n_cut = re.subn(
        r"(?s)static inline \w+ policy_(sgmm_guard|try_act|sgmm_nan|sgmm_expand|q_values)\(.*?\n}\n", "", header
    )
    sizes = []
    for text in (header, bare):
        (tmp_path / "policy.h").write_text(text)
        subprocess.run([cortex.TOOLS[0], *M0.flags, level, "-c", "decide.c"], cwd=tmp_path, check=True)
        sizes.append(subprocess.check_output([cortex.TOOLS[1], "decide.o"], cwd=tmp_path))
    assert n_cut == 5 and sizes[0] == sizes[1]


@pytest.mark.parametrize("chip", [M0, M4F], ids=cortex.CHIPS)
def test_instructions_and_flash_count_what_a_decision_calls(tmp_path, chip):
    require_tools(*cortex.TOOLS)
    mixture, states = policy("whole numbers")
    cost = cortex.measure_on_chip(mixture, states[:1], tmp_path, chip, ["-O2"])
    # Logged one at a time, every instruction is a line that ends with its function's name. The option was renamed in 8.1.
    has_old_name = "-singlestep" in subprocess.run([cortex.TOOLS[2], "-help"], capture_output=True, text=True).stdout
    one_by_one = ["-singlestep"] if has_old_name else ["-accel", "tcg,one-insn-per-tb=on"]
    subprocess.run([*cortex.emulator(chip), *one_by_one, "-d", "exec,nochain", "-D", "trace"], cwd=tmp_path, check=True)
    functions = re.findall(r"(?m)^Trace .*\] (.*)$", (tmp_path / "trace").read_text())
    decision = functions[functions.index("decide") :]
    decision = decision[: decision.index("measure")]
    assert abs(cost.instructions[0] - len(decision)) <= 2
    assert "lrintf" in decision
    assert b"lrintf" in (tmp_path / "alone.elf").read_bytes()


def test_the_benchmark_finds_a_landers_student_small_on_the_m4f(tmp_path, capsys):
    require_tools(*cortex.TOOLS)
    student(4).export(tmp_path / "student.json")
    c_policy.main([str(tmp_path / "student.json"), "--chip", "cortex-m4f", "--try-act"])
    report = {label: int(number) for label, number in re.findall(r"(?m)^([^:]+): +(\d+)", capsys.readouterr().out)}
    assert 4 * 192 < report["Flash"] < 2500
    assert 192 < report["Instructions"] < 1500
    assert report["Same action as in Python"] == 2000 and report["Refused"] == 0


def test_the_benchmark_names_missing_tools_and_options_that_do_not_apply(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="Leave them out with --chip"):
        c_policy.main(["student.json", "--chip", "cortex-m0", "--cc", "clang"])
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=r"needs arm-none-eabi-gcc.*apt-get install"):
        c_policy.main(["student.json", "--chip", "cortex-m0"])


def avr_sizes(program):
    """Bytes of flash, and of RAM before the stack."""
    text, data, bss = map(int, subprocess.check_output(["avr-size", program], text=True).splitlines()[1].split()[:3])
    return text + data, data + bss


AVR_SOURCE = """
#include <avr/interrupt.h>
#include <avr/pgmspace.h>
#include <avr/sleep.h>
#include <math.h>
#include "decide.h"

/* In the start-up code's section, which stays within the first 64 KB. */
static const float states[][N_OBS] __attribute__((section(".progmem.gcc"))) = {%s};

static void send(char letter) { loop_until_bit_is_set(UCSR0A, UDRE0); UDR0 = letter; }

int main(void)
{
    Action action[N_ACTUATORS];

    UCSR0B = 1 << TXEN0;
    for (unsigned row = 0; row < sizeof states / sizeof *states; ++row) {
        float obs[N_OBS];
        memcpy_P(obs, states[row], sizeof obs);
        decide(obs, action);
        send('<');
        for (unsigned digit = 0; digit < 2 * sizeof action; ++digit) {
            const int value = ((unsigned char *)action)[digit / 2] >> (digit %% 2 ? 0 : 4) & 15;
            send(value < 10 ? '0' + value : 'a' + value - 10);
        }
        send('>');
        send('\\n');
    }
    cli(); /* simavr ends when the chip can never wake. */
    sleep_mode();
}
"""


def run_on_avr(mixture, states, folder, chip="atmega328p", guarded=False, first_sources=(), ram=0):
    require_tools("avr-gcc", "simavr")
    write_sources(mixture, folder, guarded=guarded)
    rows = ", ".join(f"{{{str(row)[1:-1]}}}" for row in states.tolist())
    (folder / "main.c").write_text(AVR_SOURCE % rows.replace("nan", "NAN").replace("inf", "INFINITY"))
    sources = [*first_sources, "main.c", "decide.c"]
    subprocess.run(["avr-gcc", f"-mmcu={chip}", "-Os", *WARNINGS, *sources, "-o", "main.elf", "-lm"], cwd=folder, check=True)
    assert avr_sizes(folder / "main.elf")[1] == ram
    command = ["simavr", "-m", chip, "-f", "16000000", folder / "main.elf"]
    output = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=120)
    sent = bytes.fromhex("".join(re.findall("<([0-9a-f]+)>", output)))
    return np.frombuffer(sent, "<f4" if "typedef float" in (folder / "decide.h").read_text() else "<i2").reshape(
        len(states), -1
    )


@pytest.mark.parametrize("name", POLICIES[1:])
def test_an_avr_decides_as_python_does_with_no_constant_in_ram(tmp_path, name):
    mixture, states = policy(name)
    assert_decides_as_python(mixture, states[:20], run_on_avr(mixture, states[:20], tmp_path))


@pytest.mark.parametrize("name", GUARDED)
def test_an_avr_refuses_what_python_finds_unfamiliar(tmp_path, name):
    mixture, states = guarded_policy(name)
    assert_guards_as_python(mixture, states, run_on_avr(mixture, states, tmp_path, guarded=True))


@pytest.mark.parametrize("chip", ["atmega328p", "atmega2560"])
def test_an_avr_regulates_as_python_does_with_only_its_state_in_ram(tmp_path, chip):
    regulator = named_law()
    states = regulator_states(regulator, 24)
    results = run_on_avr(regulator, states, tmp_path, chip, ram=11 * 4 + 2 + 2)
    assert_decides_as_python(regulator, states, results)
    assert set(results[:, -1]) == {0, 1, 2}


@pytest.mark.parametrize("n_bytes", [0, 65_000, 80_000], ids=["below", "across", "beyond"])
def test_a_large_avr_finds_the_tables_on_either_side_of_64_kb(tmp_path, n_bytes):
    mixture, states = guarded_policy("box")
    (tmp_path / "pictures.s").write_text(f'.section .progmem.data,"a"\n.fill {n_bytes}, 1, 1\n')
    results = run_on_avr(mixture, states, tmp_path, "atmega2560", guarded=True, first_sources=["pictures.s"])
    assert_guards_as_python(mixture, states, results)
    symbols = subprocess.check_output(["avr-nm", "-S", tmp_path / "main.elf"], text=True)
    start, size = (int(each, 16) for each in re.search(r"(\w+) (\w+) . policy_parameters", symbols).groups())
    assert (start > 2**16, start + size > 2**16) == (n_bytes > 2**16, n_bytes > 0)


@pytest.mark.parametrize(("first", "fits"), [(32_766, True), (32_767, False), (-32_767, True), (-32_768, False)])
def test_actions_beyond_an_avrs_int_do_not_build(tmp_path, first, fits):
    require_tools("avr-gcc")
    write_sources(random_mixture(first_action=first), tmp_path)
    result = subprocess.run(["avr-gcc", *UNO, "-std=c99", "-E", "decide.c"], cwd=tmp_path, capture_output=True, text=True)
    assert ("do not fit this chip's int" not in result.stderr) == fits


def test_the_manuals_sketch_builds_for_an_arduino_uno(tmp_path):
    require_tools("avr-gcc", "avr-g++", ARDUINO)
    manual = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    (sketch,) = re.findall(r"```cpp\n(.*?)```", manual, flags=re.DOTALL)
    (tmp_path / "sketch.cpp").write_text(f"#include <Arduino.h>\n{sketch}")
    cartpole_model().export(tmp_path / "policy.h")
    core = ARDUINO / "cores" / "arduino"
    options = [*UNO, f"-I{core}", f"-I{ARDUINO / 'variants' / 'standard'}"]
    subprocess.run(["avr-g++", *options, "-std=gnu++11", *WARNINGS[1:], "-c", "sketch.cpp"], cwd=tmp_path, check=True)
    sources = [core / name for name in ("main.cpp", "hooks.c", "wiring.c", "wiring_analog.c", "wiring_digital.c")]
    subprocess.run(["avr-gcc", *options, "sketch.o", *sources, "-o", "sketch.elf", "-lm"], cwd=tmp_path, check=True)
    flash, ram = avr_sizes(tmp_path / "sketch.elf")
    # The sketch's own two arrays and Arduino's clock take 35 bytes.
    assert ram < 64 < 4 * cartpole_model().n_parameters < flash < 32_000
