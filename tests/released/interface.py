"""
The interface of a release: each public name, with its signature and its members.

With that release installed: ``python tests/released/interface.py tests/released/COMMIT``.
"""

import ast
import importlib
import inspect
import json
import sys
from pathlib import Path

import sb3_sgmm

Parameter = inspect.Parameter
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("sb3_sgmm")


def signature_text(function):
    """Such as ``(a, b=0, *, c=0)``: the parameters, and which of them are optional. None for what has no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else 0) for each in parameters
    ]
    return str(inspect.Signature(bare))


def member_names(cls):
    ours = [parent for parent in cls.__mro__ if is_ours(parent)]
    names = {name for parent in ours for name in (*vars(parent), *vars(parent).get("__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_"))


def describe(value):
    """A function's signature; for a class, that of each member and, under ``""``, its own; None for a constant."""
    if not (callable(value) and is_ours(value)):
        return None
    if not inspect.isclass(value):
        return signature_text(value)
    members = {name: getattr(value, name, None) for name in member_names(value)}
    return {"": signature_text(value)} | {
        name: signature_text(member) if inspect.isroutine(member) else None for name, member in members.items()
    }


def defined_names(file):
    """What a module defines, or what a package imports from its files."""
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            yield from (each.id for each in ast.walk(node) if isinstance(each, ast.Name) and type(each.ctx) is ast.Store)
        elif isinstance(node, ast.ImportFrom) and file.stem == "__init__" and node.module.startswith("sb3_sgmm"):
            yield from (alias.name for alias in node.names)


def interface():
    root, found = Path(sb3_sgmm.__file__).parent, {}
    for file in sorted(root.rglob("*.py")):
        path = ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
        found[path] = {}
        names = {name for name in defined_names(file) if not name.startswith("_")}
        if names and "._" not in path.removesuffix(".__main__"):
            module = importlib.import_module(path)
            names = {name for name in {*names, *getattr(module, "__all__", ())} if name[0] != "_" and hasattr(module, name)}
            found[path] = {name: describe(getattr(module, name)) for name in sorted(names)}
    return found


def parameters_of(text):
    return list(inspect.signature(eval(f"lambda {text[1:-1]}: 0")).parameters.values())


def takes_the_same_calls(old_text, new_text, renamed=None):
    """Whether every call that fitted the old signature fits the new one, with the same meaning."""
    if old_text is None or new_text is None:
        return old_text is None
    renamed, old, new = renamed or {}, parameters_of(old_text), parameters_of(new_text)
    by_name, kinds = {each.name: each for each in new}, {each.kind for each in new}
    in_order = [each.name for each in new if each.kind in POSITIONAL]
    for place, was in enumerate(old):
        name = was.name if was.name in by_name else renamed.get(was.name, was.name)
        now = by_name.pop(name, None)
        if was.kind in VARIADIC:
            is_served = was.kind in kinds
        elif now is None:
            is_served = Parameter.VAR_KEYWORD in kinds and (was.kind not in POSITIONAL or Parameter.VAR_POSITIONAL in kinds)
        else:
            keeps_its_place = was.kind not in POSITIONAL or in_order[place : place + 1] == [name]
            is_served = keeps_its_place and (was.default is was.empty or now.default is not now.empty)
        if not is_served:
            return False
    return all(each.kind in VARIADIC or each.default is not each.empty for each in by_name.values())


if __name__ == "__main__":
    lines = ",\n".join(f"{json.dumps(path)}: {json.dumps(names)}" for path, names in interface().items())
    Path(sys.argv[1], "interface.json").write_text(f"{{\n{lines}\n}}\n")
