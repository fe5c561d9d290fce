"""The direction of imports, and which names are public."""

import graphlib
import importlib
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import grimp
import pytest

import sb3_sgmm

CLONE = Path(__file__).parent.parent
PACKAGE = CLONE / "sb3_sgmm"
FOLDERS = sorted(".".join(path.parent.relative_to(CLONE).parts) for path in PACKAGE.rglob("__init__.py"))
PAGES = [CLONE / "README.md", *sorted((CLONE / "docs").glob("*.md"))]


@pytest.mark.slow
def test_imports_point_one_way():
    code = "import sys; from importlinter.cli import lint_imports; sys.exit(lint_imports(no_cache=True))"
    result = subprocess.run([sys.executable, "-c", code], cwd=CLONE, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_no_files_import_each_other_in_a_circle_even_lazily():
    graph = grimp.build_graph("sb3_sgmm", cache_dir=None)
    graphlib.TopologicalSorter({each: graph.find_modules_directly_imported_by(each) for each in graph.modules}).prepare()


def test_only_the_files_that_sb3_users_expect_have_a_public_name():
    files = {path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("[!_]*.py")}
    assert files == {"sgmmq.py", "policies.py", "q_network.py"}


def test_the_reference_lists_all_that_is_public():
    reference, missing = (CLONE / "docs" / "reference.md").read_text(encoding="utf-8"), []
    for folder in (each for each in FOLDERS if "._" not in each):
        names = vars(importlib.import_module(folder)).get("__all__", ())
        if f".. automodule:: {folder}\n   :members:\n" not in reference:
            missing += [f"{folder}.{name}" for name in names if not re.search(rf"\b{name}\b", reference)]
    assert missing == []


@pytest.mark.parametrize("file", [*PAGES, *sorted(CLONE.glob("hyperparams/**/*.yml"))], ids=lambda path: path.name)
def test_no_page_or_config_spells_a_private_or_an_old_path(file):
    paths = (
        set() if file.name == "upgrading.md" else set(re.findall(r"sb3_sgmm((?:\.\w+)+)", file.read_text(encoding="utf-8")))
    )
    for path in paths:
        parts = path.split(".")[1:]
        assert not any(part.startswith("_") and not part.endswith("__") for part in parts), path
        module = PACKAGE
        while parts and (module / parts[0] / "__init__.py").exists():
            module /= parts.pop(0)
        if parts and not (module / f"{parts[0]}.py").exists():
            folder = importlib.import_module(".".join(module.relative_to(CLONE).parts))
            assert parts[0] in vars(folder).get("__all__", ()), path


def test_the_map_names_only_files_that_exist_and_every_folder():
    page = (CLONE / "docs" / "architecture.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", page))
    assert [name for name in named if not ((PACKAGE / name).exists() or (CLONE / name).exists())] == []
    assert {f"{folder.split('.')[1]}/" for folder in FOLDERS[1:]} <= named


def test_the_top_offers_the_public_names():
    assert sb3_sgmm.__version__ == metadata.version("sb3-sgmm")
    assert all(hasattr(sb3_sgmm, name) for name in sb3_sgmm.__all__)
    with pytest.raises(AttributeError, match="SGMM'"):
        _ = sb3_sgmm.SGMM


@pytest.mark.slow
def test_a_pytorch_without_torchscript_serves_and_is_left_as_it_was():
    code = (
        "import torch; vars(torch.jit).pop('script', None); from sb3_sgmm import SGMMQ;"
        "model = SGMMQ('MlpPolicy', 'CartPole-v1', backend='torch', learning_starts=10).learn(15);"
        "print(model._n_updates, hasattr(torch.jit, 'script'))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "5 False\n"
