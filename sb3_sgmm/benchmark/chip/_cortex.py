"""The flash, the RAM and the instructions of a decision on a Cortex-M, with every library function counted."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sb3_sgmm.benchmark.chip import _firmware as firmware
from sb3_sgmm.benchmark.chip._harness import WARNINGS, read_actions, run, write_sources
from sb3_sgmm.portable._plain import PlainMixture

TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
_INSTALL = "On Debian or Ubuntu: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm."
_TIMEOUT = 600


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
    mixture: PlainMixture, states: np.ndarray, folder: Path, chip: Chip, flags: Sequence[str], *, guarded: bool = False
) -> ChipCost:
    """Cross-compile in ``folder``, and decide at each of the float32 states under QEMU."""
    require_tools()
    write_sources(mixture, folder, guarded=guarded)
    (folder / "firmware.c").write_text(firmware.SOURCE)
    (folder / "firmware.ld").write_text(firmware.LINKER_SCRIPT.format(flash=chip.flash, ram=chip.ram))
    states.tofile(folder / "states.bin")

    advice = f"Check --cflags, and that the policy fits {chip.flash} KB of flash and {chip.ram} KB of RAM."
    compiler, linking = [TOOLS[0], *chip.flags, *WARNINGS], ["-nostartfiles", "-Tfirmware.ld", "-Wl,--gc-sections", "-lm"]
    stack_words = 256 + mixture.n_axes + 2 * mixture.means.shape[1] + mixture.n_actions
    counts = [f"-DCALIBRATION_TURNS={firmware.CALIBRATION_TURNS}", f"-DSTACK_WORDS={stack_words}"]
    run([*compiler, *flags, "-c", "decide.c"], folder, f"{advice} {_INSTALL}")
    run([*compiler, "decide.o", "-edecide", "-o", "alone.elf", *linking], folder, advice)
    run([*compiler, "-O1", *counts, "firmware.c", "decide.o", "-ereset", "-o", "firmware.elf", *linking], folder, advice)
    run(emulator(chip), folder, advice, _TIMEOUT)

    text, data, bss = map(int, run([TOOLS[1], "alone.elf"], folder, advice).splitlines()[1].split()[:3])
    ticks, stacks = np.fromfile(folder / "costs.bin", "<u4").astype(np.int64).reshape(-1, 2).T
    # The first call was of an empty function, whose one instruction returns. The second was of the loop.
    instructions = 1 + (ticks[2:] - ticks[0]) * 2 * firmware.CALIBRATION_TURNS / (ticks[1] - ticks[0])
    version = run([TOOLS[0], "--version"], folder, advice).partition("\n")[0]
    return ChipCost(
        flash=text + data,
        static_ram=data + bss,
        stack=int(stacks[2:].max()),
        instructions=instructions.round().astype(int),
        actions=read_actions(mixture, folder / "actions.bin", guarded=guarded),
        compiler=f"{version}, {' '.join([*chip.flags, *flags])}",
    )
