"""The manual's links lead somewhere, and its examples of masks and actuators run."""

import re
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


@pytest.mark.parametrize("index", [0, 1])
def test_the_examples_of_actions_train_a_model(index):
    text, names = (CLONE / "docs" / "actions.md").read_text(encoding="utf-8"), {}
    exec(re.findall(r"```python\n(.*?)```", text, flags=re.DOTALL)[index], names)
    assert names["model"].num_timesteps == 2000
