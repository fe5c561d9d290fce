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

from sb3_sgmm._compat._formats_benchmark import first_fingerprint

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
NOT_TRAINING = ("sb3_sgmm.explain", "sb3_sgmm.export", "sb3_sgmm._plain_mixture", "sb3_sgmm._copying", "sb3_sgmm._compat")


def versions(gym_packages: list[str]) -> dict[str, str]:
    """The versions of Python and of the installed packages that a run depends on."""
    others = (package for package in gym_packages if not package.startswith("sb3_sgmm."))
    return {"python": platform.python_version(), **_package_versions((*PACKAGES, *others))}


def has_todays_versions(stored: dict[str, str], gym_packages: list[str]) -> bool:
    """Whether a result with these versions was made with the packages that are installed now."""
    return versions(gym_packages).items() <= stored.items()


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


class _Bare(ast.NodeTransformer):
    """Strips what does not decide a result: docstrings, imports, and which of the ``modules`` a name is taken from."""

    def __init__(self, modules: set[str]) -> None:
        self.modules = modules

    def visit(self, node: ast.AST) -> Any:
        is_prose = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
        if is_prose or isinstance(node, ast.Import | ast.ImportFrom):
            return None
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in self.modules:
            return ast.Name(node.attr)
        return self.generic_visit(node)


def _imported_modules(tree: ast.Module) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def source_fingerprint(module: str, root: Path) -> str | None:
    """A digest of a module and all that it imports from this package. Editing comments or moving code does not change it."""
    trees: dict[str, ast.Module] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name in trees or not name.startswith("sb3_sgmm.") or name.startswith(NOT_TRAINING):
            continue
        stem = root.joinpath(*name.split("."))
        for file in filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")):
            trees[name] = ast.parse(file.read_bytes())
            waiting.extend(_imported_modules(trees[name]))
    statements: list[str] = []
    for tree in trees.values():
        bare = _Bare({name.rpartition(".")[2] for name in _imported_modules(tree) if name in trees}).visit(tree)
        statements.extend(map(ast.unparse, bare.body))
    return hashlib.sha256(repr(sorted(statements)).encode()).hexdigest()[:8] if trees else None


@cache
def code_fingerprint(algorithm: type) -> str | None:
    """The fingerprint of one of this package's algorithms. Another package's has its version instead."""
    return first_fingerprint(source_fingerprint(algorithm.__module__, Path(__file__).resolve().parents[2]))
