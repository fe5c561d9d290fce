"""The manual's links lead somewhere, and its Python runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

CLONE = Path(__file__).parent.parent
PAGES = [CLONE / "README.md", *sorted((CLONE / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists() and (not anchor or anchor in anchors(path)), f"{target}#{anchor}"


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize("index", [0, 1])
def test_the_examples_of_actions_train_a_model(index):
    names = {}
    exec(examples(CLONE / "docs" / "actions.md")[index], names)
    assert names["model"].num_timesteps == 2000


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_and_train_a_model(page, tmp_path):
    check = (
        "assert model.num_timesteps or model._n_updates"
        if page.name != "zoo.md"
        else "open('logs/sgmmq/CartPole-v1_1/CartPole-v1.zip')"
    )
    (tmp_path / "page.py").write_text("\n".join([*examples(page), check]), encoding="utf-8")
    zoo_flags = ["--algo", "sgmmq", "--env", "CartPole-v1", "-n", "1100"]
    subprocess.run([sys.executable, "page.py", *zoo_flags], cwd=tmp_path, env={**os.environ, "MPLBACKEND": "Agg"}, check=True)
