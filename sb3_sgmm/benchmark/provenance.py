"""What a result was made with: versions, source code and hardware. Never a path or a host name."""

import ast
import hashlib
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

PACKAGES = (
    "sb3-sgmm",
    "stable_baselines3",
    "sb3_contrib",
    "rl_zoo3",
    "gymnasium",
    "torch",
    "numpy",
    "numba",
    "geoopt",
    "box2d",
)
# An algorithm may import these, but they take no part in training.
NOT_TRAINING = ("sb3_sgmm.explain", "sb3_sgmm.export", "sb3_sgmm.plain")


def versions(gym_packages: list[str]) -> dict[str, str]:
    """The versions of Python and of the installed packages that a run depends on."""
    return {"python": platform.python_version(), **_package_versions((*PACKAGES, *gym_packages))}


@cache
def _package_versions(packages: tuple[str, ...]) -> dict[str, str]:
    found = {}
    for package in packages:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package.partition(".")[0])
    return found


def processor_name(cpuinfo: str) -> str:
    """The name in Linux's cpuinfo, with the model's numbers: a virtual machine may give every generation one name."""
    fields = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in cpuinfo.splitlines())}
    name = fields.get("model name", "")
    return (
        f"{name} (family {fields['cpu family']} model {fields['model']})" if {"cpu family", "model"} <= set(fields) else name
    )


@cache
def hardware() -> dict[str, Any]:
    """The processor, its number of cores, and the operating system."""
    processor = ""
    with suppress(OSError):
        processor = processor_name(Path("/proc/cpuinfo").read_text())
    return {
        "cpu": processor or platform.processor() or platform.machine(),
        "cores": os.cpu_count(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def _without_prose(tree: ast.Module) -> str:
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def _imported_modules(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def source_fingerprint(module: str, root: Path) -> str | None:
    """A digest of a module and of all that it imports from this package, blind to comments and docstrings."""
    sources: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in sources or not name.startswith("sb3_sgmm.") or name.startswith(NOT_TRAINING):
            continue
        stem = root.joinpath(*name.split("."))
        for file in filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")):
            tree = ast.parse(file.read_bytes())
            waiting.extend(_imported_modules(tree))
            sources[name] = _without_prose(tree)
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:8] if sources else None


@cache
def code_fingerprint(algorithm: type) -> str | None:
    """The fingerprint of one of this package's algorithms. Another package's has its version instead."""
    return source_fingerprint(algorithm.__module__, Path(__file__).resolve().parents[2])
