"""Run a page's Python examples in order, in the current folder. The tutorials' pictures are made this way."""

import argparse
import re
from pathlib import Path


def code_blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def run_examples(page: Path) -> dict[str, object]:
    """Return the names that the examples define."""
    names: dict[str, object] = {"__name__": "__main__"}
    for block in code_blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    return names


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path, help="a Markdown file")
    run_examples(parser.parse_args().page)
