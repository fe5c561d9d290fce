"""Find the YAML files that ship with the package, and read the ones that people write."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

_MERGE_TAG = "tag:yaml.org,2002:merge"


def hyperparams_path(name: str) -> Path:
    """
    Locate a file of ``hyperparams/``.

    :param name: Its path inside that folder, such as ``"sgmmq.yml"`` or ``"suites/quick.yml"``
    :return: Where it is, which need not exist
    """
    package = Path(__file__).resolve().parent.parent
    # A wheel has the folder inside the package; a clone, and so an editable install, has it alongside.
    installed = package / "hyperparams"
    return (installed if installed.is_dir() else package.parent / "hyperparams") / name


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` as a number, and refuses a repeated key where PyYAML would keep the last."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        # Checked before merge keys are expanded, because overriding a merged key is what merging is for.
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _MERGE_TAG:
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice; keep one of them", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return node


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def read_yaml(path: str | os.PathLike[str]) -> dict[Any, Any]:
    """
    Read a YAML mapping, in UTF-8 or (with a byte-order mark) UTF-16, with any line ends.

    ``1e-3`` and ``1e5`` come back as floats. Any fault in the text is a ``ValueError`` that names the file and line.

    :param path: The file
    :return: Its mapping
    """
    try:
        # Given bytes, PyYAML follows the byte-order mark instead of the machine's locale.
        content = yaml.load(Path(path).read_bytes(), Loader=_Loader)
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{path} is not UTF-8 text ({error.reason}, at position {error.position}). Save it as UTF-8."
        ) from error
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path}{line}: {error.problem}.{_hint(error)}") from error
    if not isinstance(content, dict):
        found = "nothing" if content is None else f"a {type(content).__name__}"
        raise ValueError(f"{path} should hold 'name: value' lines, but holds {found}.")
    return content


def _hint(error: yaml.MarkedYAMLError) -> str:
    """Name the causes that an editor does not show."""
    if "'\\t'" in str(error.problem):
        return " Indent with spaces, not tabs."
    text = (error.problem_mark and error.problem_mark.buffer) or ""
    for number, line in enumerate(text.splitlines(), start=1):
        if "\N{NO-BREAK SPACE}" in line:
            return f" Line {number} has a non-breaking space: type a plain one instead."
    return ""
