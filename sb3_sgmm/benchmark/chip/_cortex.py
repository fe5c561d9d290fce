"""The flash, the RAM and the instructions of a decision on a Cortex-M, with every library function counted."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sb3_sgmm.benchmark.chip._harness import TIMEOUT, WARNINGS, Subject, read_actions, run, stack_bound, write_sources

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
_INSTALL = "On Debian or Ubuntu: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm."


#: The turns of a loop of two instructions, which tells how many ticks of the timer an instruction takes.
CALIBRATION_TURNS = 50_000

LINKER_SCRIPT = """\
MEMORY {{ FLASH (rx) : ORIGIN = 0, LENGTH = {flash}K  RAM (rw) : ORIGIN = 0x20000000, LENGTH = {ram}K }}
SECTIONS {{
    .text : {{ KEEP(*(.vectors)) *(.text*) *(.rodata*) }} > FLASH
    .ARM.exidx : {{ *(.ARM.exidx*) }} > FLASH
    .data : ALIGN(4) {{ data_start = .; *(.data*) . = ALIGN(4); data_end = .; }} > RAM AT > FLASH
    .bss : {{ *(.bss*) *(COMMON) . = ALIGN(4); bss_end = .; }} > RAM
    data_image = LOADADDR(.data);
    stack_top = ORIGIN(RAM) + LENGTH(RAM);
}}
"""

#: A bare program for any Cortex-M under QEMU, which decides at each state of a file and records what that cost
SOURCE = """\
#include <stdint.h>
#include "decide.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_MAX 0xFFFFFFu
#define PAINT 0xA5C3E187u

extern uint32_t data_start[], data_end[], data_image[], bss_end[], stack_top[];
static float obs[N_OBS];
static Action action[N_ACTUATORS];

/* Arm's semihosting, by which the emulator reads and writes files for the program. */
enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, READ_MODE = 1, WRITE_MODE = 5, FINISHED = 0x20026, CRASHED = 0x20023 };

static uintptr_t ask_host(uintptr_t operation, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uintptr_t ask_host_3(uintptr_t operation, uintptr_t first, uintptr_t second, uintptr_t third)
{
    const uintptr_t arguments[] = {first, second, third};
    return ask_host(operation, (uintptr_t)arguments);
}

#define OPEN_FILE(name, mode) ask_host_3(OPEN, (uintptr_t)name, mode, sizeof name - 1)
#define TRANSFER(operation, file, array) ask_host_3(operation, file, (uintptr_t)array, sizeof array)

static void do_nothing(const float *unused_obs, Action *unused_action) { (void)unused_obs, (void)unused_action; }

static void spin(const float *unused_obs, Action *unused_action)
{
    uint32_t turns = CALIBRATION_TURNS;
    (void)unused_obs, (void)unused_action;
    __asm__ volatile(".syntax unified\\n1: subs %0, #1\\nbne 1b" : "+l"(turns) : : "cc");
}

/* Record the ticks that a call takes, and the bytes of stack that it writes to. */
static __attribute__((noipa)) void measure(void (*function)(const float *, Action *), uintptr_t file)
{
    volatile uint32_t *word, *top;
    uint32_t cost[2], start;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - STACK_WORDS; word < top; ++word) *word = PAINT;
    start = SYSTICK_VALUE;
    function(obs, action);
    cost[0] = (start - SYSTICK_VALUE) & SYSTICK_MAX;
    for (word = top - STACK_WORDS; word < top && *word == PAINT;) ++word;
    cost[1] = (uint32_t)(top - word) * sizeof *word;
    TRANSFER(WRITE, file, cost);
}

void reset(void)
{
    uintptr_t states, actions, costs;
    volatile uint32_t *word;

#ifdef __ARM_FP
    COPROCESSOR_ACCESS |= 0xFu << 20;
    __asm__ volatile("dsb\\nisb");
#endif
    for (word = data_start; word < bss_end; ++word) *word = word < data_end ? data_image[word - data_start] : 0;
    if (stack_top - bss_end < STACK_WORDS + 64) ask_host(EXIT, CRASHED);
    SYSTICK_RELOAD = SYSTICK_MAX;
    SYSTICK_VALUE = 0;
    SYSTICK_CONTROL = 5; /* On, from the processor's clock, with no interrupt. */

    states = OPEN_FILE("states.bin", READ_MODE);
    actions = OPEN_FILE("actions.bin", WRITE_MODE);
    costs = OPEN_FILE("costs.bin", WRITE_MODE);
    measure(do_nothing, costs);
    measure(spin, costs);
    while (TRANSFER(READ, states, obs) == 0) {
        measure(decide, costs);
        TRANSFER(WRITE, actions, action);
    }
    ask_host(EXIT, FINISHED);
}

static void crash(void) { ask_host(EXIT, CRASHED); }

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, crash, crash}};
"""


class Chip(NamedTuple):
    flags: tuple[str, ...]
    #: QEMU's name for a board that has it, and that board's memory in KB
    board: str
    flash: int
    ram: int


CHIPS = {
    "cortex-m0": Chip(("-mcpu=cortex-m0", "-mthumb"), "microbit", 256, 16),
    "cortex-m4f": Chip(("-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"), "mps2-an386", 4096, 4096),
}


@dataclass(frozen=True)
class ChipCost:
    #: Bytes of code and constants, from a program that is linked of the policy and what it calls
    flash: int
    static_ram: int
    #: The most that any decision used
    stack: int
    #: For each state, to within two
    instructions: np.ndarray
    actions: np.ndarray
    compiler: str


def require_tools() -> None:
    if missing := [tool for tool in TOOLS if shutil.which(tool) is None]:
        raise FileNotFoundError(f"Running on a Cortex-M needs {', '.join(missing)}. {_INSTALL}")


def emulator(chip: Chip) -> list[str]:
    """The command that runs firmware.elf, with no devices attached and a clock that each instruction moves by 64 ns."""
    options = "-nodefaults -nic none -display none -semihosting -icount shift=6 -kernel firmware.elf"
    return [TOOLS[2], "-machine", chip.board, *options.split()]


def measure_on_chip(
    mixture: Subject, states: np.ndarray, folder: Path, chip: Chip, flags: Sequence[str], *, guarded: bool = False
) -> ChipCost:
    """Cross-compile in ``folder``, and decide at each of the float32 states under QEMU."""
    require_tools()
    write_sources(mixture, folder, guarded=guarded)
    (folder / "firmware.c").write_text(SOURCE)
    (folder / "firmware.ld").write_text(LINKER_SCRIPT.format(flash=chip.flash, ram=chip.ram))
    states.tofile(folder / "states.bin")

    advice = f"Check --cflags, and that the policy fits {chip.flash} KB of flash and {chip.ram} KB of RAM."
    compiler, linking = [TOOLS[0], *chip.flags, *WARNINGS], ["-nostartfiles", "-Tfirmware.ld", "-Wl,--gc-sections", "-lm"]
    counts = [f"-DCALIBRATION_TURNS={CALIBRATION_TURNS}", f"-DSTACK_WORDS={stack_bound(mixture)}"]
    run([*compiler, *flags, "-c", "decide.c"], folder, f"{advice} {_INSTALL}")
    run([*compiler, "decide.o", "-edecide", "-o", "alone.elf", *linking], folder, advice)
    run([*compiler, "-O1", *counts, "firmware.c", "decide.o", "-ereset", "-o", "firmware.elf", *linking], folder, advice)
    run(emulator(chip), folder, advice, TIMEOUT)

    text, data, bss = map(int, run([TOOLS[1], "alone.elf"], folder, advice).splitlines()[1].split()[:3])
    ticks, stacks = np.fromfile(folder / "costs.bin", "<u4").astype(np.int64).reshape(-1, 2).T
    # The first call was of an empty function, whose one instruction returns. The second was of the loop.
    instructions = 1 + (ticks[2:] - ticks[0]) * 2 * CALIBRATION_TURNS / (ticks[1] - ticks[0])
    version = run([TOOLS[0], "--version"], folder, advice).partition("\n")[0]
    return ChipCost(
        flash=text + data,
        static_ram=data + bss,
        stack=int(stacks[2:].max()),
        instructions=instructions.round().astype(int),
        actions=read_actions(mixture, folder / "actions.bin", guarded=guarded),
        compiler=f"{version}, {' '.join([*chip.flags, *flags])}",
    )
