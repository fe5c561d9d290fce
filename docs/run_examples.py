"""Run a page's examples in order, in the current folder. The tutorials' figures and pictures are made this way."""

import argparse
import re
import subprocess
from pathlib import Path


def code_blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def run_examples(page: Path) -> dict[str, object]:
    """Run the Python blocks, and return the names that they define."""
    names: dict[str, object] = {"__name__": "__main__"}
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    return names


def run_firmware(page: Path) -> str:
    """Save the C blocks as ``main.c``, run the ``sh`` blocks, and return what those print."""
    Path("main.c").write_text("".join(code_blocks(page, "c")), encoding="utf-8")
    script = "".join(code_blocks(page, "sh"))
    return subprocess.run(["sh", "-ec", script], check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="a Markdown file")
    parser.add_argument("--firmware", action="store_true", help="after its Python, build and run its C")
    args = parser.parse_args()
    run_examples(args.page)
    if args.firmware:
        print(run_firmware(args.page), end="")
