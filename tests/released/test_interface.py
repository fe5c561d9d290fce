"""Every path, name, signature and member of a release still serves."""

import dis
import importlib
import importlib.util
import inspect
import json
from pathlib import Path

import pytest

from sb3_sgmm._compat._tables import MEMBERS, MODULES, NAMES, locate
from tests.released.interface import signature_text, takes_the_same_calls

HERE = Path(__file__).parent
#: These only register other packages' tasks, and need an extra that the tests do without.
NEED_EXTRAS = {f"sb3_sgmm.benchmark.tasks.{name}" for name in ("minatar_games", "_control_suite", "_process_control")}
_KERNELS = """
    adam.adam_step backward.backpropagate backward.state_pulls layout.Workspace.__init__ loss.are_valid loss.best_value
    loss.load_states loss.loss_gradient loss.taken_value_and_gap loss.td_loss predict.predict_q_values
"""
_CONSTRUCTORS = """
    common.recipe.Recipe
    persistence.PersistentAlgorithm common.persistence.PersistentAlgorithm training.assembly.AssembledAlgorithm
    training.exploration.ExploringAlgorithm training.learner.Learner training.online.OnlineAlgorithm
"""
#: Signatures that a later release replaced with another under the same name. The later one is kept. docs/upgrading.md says so.
SUPERSEDED = dict.fromkeys(
    ("442a02b", "eab6c70", "5616dcb"),
    frozenset(
        [f"sb3_sgmm.updates.kernels.{name}" for name in _KERNELS.split()]
        + [f"sb3_sgmm.{name}.__init__" for name in _CONSTRUCTORS.split()]
    ),
)


def renamed_fields(cls):
    tables = [MEMBERS.get(f"{each.__module__.removeprefix('sb3_sgmm.')}:{each.__name__}", {}) for each in cls.__mro__]
    return {old: new for table in tables for old, new in table.items()}


def has_member(cls, name):
    """On the class, or declared for its instances, or assigned to them."""
    if hasattr(cls, name) or any(name in vars(parent).get("__annotations__", ()) for parent in cls.__mro__):
        return True
    methods = (inspect.unwrap(each) for parent in cls.__mro__ for each in vars(parent).values() if inspect.isfunction(each))
    steps = (step for method in methods for step in dis.get_instructions(method))
    return any((step.opname, step.argval) == ("STORE_ATTR", name) for step in steps)


def breaks_of(value, was):
    if isinstance(was, str) and not takes_the_same_calls(was, signature_text(value)):
        yield f" took {was}, and takes {signature_text(value)}"
    if isinstance(was, dict) and not inspect.isclass(value):
        yield " is no class"
    elif isinstance(was, dict):
        for member, text in was.items():
            if member and not has_member(value, member):
                yield f".{member} is gone"
            elif text is not None:
                now = signature_text(getattr(value, member, None) if member else value)
                if not takes_the_same_calls(text, now, {} if member else renamed_fields(value)):
                    yield f".{member or '__init__'} took {text}, and takes {now}"


def breaks_in(path, names):
    if importlib.util.find_spec(path) is None:
        yield f"{path} is gone"
    elif path not in NEED_EXTRAS:
        module = importlib.import_module(path)
        for name, was in names.items():
            found = breaks_of(getattr(module, name), was) if hasattr(module, name) else [" is gone"]
            yield from (f"{path}.{name}{each}" for each in found)


@pytest.mark.parametrize("file", sorted(HERE.glob("*/interface.json")), ids=lambda path: path.parent.name)
def test_every_path_name_signature_and_member_serves(file):
    interface = json.loads(file.read_text())
    assert len(interface) > 50
    breaks = [each for path, names in interface.items() for each in breaks_in(path, names)]
    breaks = [each for each in breaks if each.partition(" took ")[0] not in SUPERSEDED.get(file.parent.name, ())]
    assert not breaks, "\n".join(breaks)


@pytest.mark.parametrize("file", sorted(HERE.glob("*/names.json")), ids=lambda path: path.parent.name)
def test_the_names_that_a_release_listed_import(file):
    breaks = [each for path, names in json.loads(file.read_text()).items() for each in breaks_in(path, dict.fromkeys(names))]
    assert not breaks, "\n".join(breaks)


def test_every_entry_of_the_tables_leads_somewhere():
    homes = {home for homes in MODULES.values() for home in homes.split()}
    assert [home for home in homes if not importlib.util.find_spec(f"sb3_sgmm.{home}")] == []
    retired = [new for members in MEMBERS.values() for new in members.values() if ":" in new]
    assert [entry for entry in (*NAMES.values(), *MEMBERS, *retired) if not hasattr(*locate(entry))] == []


@pytest.mark.parametrize(
    ("old", "new", "serves"),
    [
        ("(a, b=0)", "(a, b=0, c=0)", True),
        ("(a, *, b)", "(a, b=0)", True),
        ("(a, b=0)", "(*args, **kwargs)", True),
        ("(a, b=0)", "(a, b)", False),
        ("(a, b=0)", "(a, c=0, b=0)", False),
        ("(a, b=0)", "(a, *, b=0)", False),
        ("(a, b=0)", "(a, c=0)", False),
        ("(a, b=0)", "(a, **kwargs)", False),
        ("(a)", "(a, *, b)", False),
        ("(a, **kwargs)", "(a)", False),
    ],
)
def test_the_check_of_signatures(old, new, serves):
    assert takes_the_same_calls(old, new) == serves
