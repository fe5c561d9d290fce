"""
Install this clone into a virtual environment, without a CUDA build of PyTorch on a machine that has no GPU.

Package metadata cannot ask for that: pip has no notion of a GPU, and its default PyTorch for Linux is the CUDA one.
This uses only the standard library, because it runs before anything is installed.
"""

import argparse
import configparser
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

CLONE = Path(__file__).resolve().parent.parent
# Only a CPU build carries this label, so asking for it cannot start a CUDA download.
CPU_TORCH = "torch==2.13.0+cpu"
OFFICIAL_CPU_INDEX = "https://download.pytorch.org/whl/cpu"
NO_CPU_TORCH = f"Warning: found no {CPU_TORCH}, so pip's usual PyTorch is installed, with several GB of CUDA libraries."


def has_nvidia_gpu() -> bool:
    # The tool is often there without a card, so ask it to list one.
    tool = shutil.which("nvidia-smi")
    return tool is not None and b"GPU 0" in subprocess.run([tool, "-L"], capture_output=True).stdout


def installed_torch(python: Path) -> str | None:
    # Isolated mode, so that only the environment's own packages count.
    code = "from importlib.metadata import version; print(version('torch'))"
    return subprocess.run([python, "-I", "-c", code], capture_output=True, text=True).stdout.strip() or None


def pip_install(python: Path, *arguments: str) -> bool:
    return subprocess.run([python, "-m", "pip", "install", *arguments], cwd=CLONE).returncode == 0


def install_cpu_torch(python: Path, index: str | None) -> bool:
    """Try the given index alone, or else pip's own sources and then PyTorch's. Return whether one had the build."""
    for source in [["--index-url", index]] if index else [[], ["--index-url", OFFICIAL_CPU_INDEX]]:
        if pip_install(python, "--no-deps", *source, CPU_TORCH):
            return True
    if index:
        raise SystemExit(f"pip could not install {CPU_TORCH} from {index}. Correct --torch-index, or leave it out.")
    print(NO_CPU_TORCH, file=sys.stderr)
    return False


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Install this clone, editable, into a virtual environment.")
    parser.add_argument("extras", nargs="*", help="optional parts, such as box2d, tests or all")
    parser.add_argument("--venv", type=Path, default=CLONE / ".venv", help="made if it is missing (default: .venv)")
    build = parser.add_mutually_exclusive_group()
    build.add_argument(
        "--torch-index",
        metavar="URL",
        default=os.environ.get("TORCH_INDEX"),
        help="the package index that has PyTorch's CPU build (default: $TORCH_INDEX, else pip's sources, else PyTorch's)",
    )
    build.add_argument("--any-torch", action="store_true", help="take pip's usual PyTorch even without a GPU")
    args = parser.parse_args(argv)

    # pip only warns of a misspelt extra, after a long install.
    metadata = configparser.ConfigParser(interpolation=None)
    metadata.read(CLONE / "setup.cfg", encoding="utf-8")
    known = list(metadata["options.extras_require"])
    for extra in args.extras:
        if extra not in known:
            parser.error(f"'{extra}' is not an extra. The extras are: {', '.join(known)}")
    oldest = metadata["options"]["python_requires"].removeprefix(">=")
    if sys.version_info < tuple(map(int, oldest.split("."))):
        parser.error(f"this needs Python {oldest} or newer, and was started with {sys.version.split()[0]}")
    return args


def main(argv: list[str] | None = None) -> None:
    args = parse_arguments(argv)
    environment = args.venv.resolve()
    scripts = environment / ("Scripts" if os.name == "nt" else "bin")
    python = scripts / "python"
    # Looking for pip, which comes last, also mends an environment whose creation was cut short.
    if shutil.which("pip", path=scripts) is None:
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")

    # pip's usual builds for macOS and Windows are CPU ones already.
    wants_cpu_build = sys.platform == "linux" and not args.any_torch and not has_nvidia_gpu()
    if wants_cpu_build and installed_torch(python) is None:
        wants_cpu_build = install_cpu_torch(python, args.torch_index)

    # Naming the installed build stops pip from swapping it for a CUDA one.
    keep_torch = [f"torch=={installed_torch(python)}"] if wants_cpu_build else []
    project = f".[{','.join(args.extras)}]" if args.extras else "."
    if not pip_install(python, *keep_torch, "--editable", project):
        raise SystemExit("The install failed; pip's message is above.")
    print(f"Installed. The command is {scripts / 'sb3-sgmm'}")


if __name__ == "__main__":
    main()
