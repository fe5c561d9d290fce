"""The manual's links lead somewhere, and its Python and its commands run."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sb3_sgmm import SGMMQ
from tests import optional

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
    if "import onnxruntime" in "".join(examples(page)):
        optional.onnxruntime()
    check = (
        "assert model.num_timesteps or model._n_updates"
        if page.name != "zoo.md"
        else "open('logs/sgmmq/CartPole-v1_1/CartPole-v1.zip')"
    )
    (tmp_path / "page.py").write_text("\n".join([*examples(page), check]), encoding="utf-8")
    zoo_flags = ["--algo", "sgmmq", "--env", "CartPole-v1", "-n", "1100"]
    subprocess.run([sys.executable, "page.py", *zoo_flags], cwd=tmp_path, env={**os.environ, "MPLBACKEND": "Agg"}, check=True)


def commands(page):
    """The page's ``sb3-sgmm`` commands, but for those that time the machine or need a cluster: they have their own tests."""
    blocks = "".join(re.findall(r"```bash\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL))
    lines = re.findall(r"(?:^|/)sb3-sgmm (.*)", blocks, flags=re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if not re.search("benchmark speed|--scheduler", line)]


def shortened(words):
    """The command with flags that cut its work, since of two equal flags the last counts."""
    cuts = {
        "train": "-n 1100 --eval-episodes 1" + (" --n-trials 2" if "-optimize" in words else ""),
        "enjoy": "-n 20 --no-render",
        "record_video": "-n 20",
        "explain": "--step 5" if "--step" in words else "",
        "benchmark": "--steps 1100 --seed 0 --label SGMMQ -j 1"
        if "quick" in words
        else ""
        if "c-policy" in words
        else "--dry-run",
    }
    return [*words, *cuts.get(words[0], "").split()]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_a_pages_commands_run_in_order(page, tmp_path):
    shutil.copytree(CLONE / "docs", tmp_path / "docs")
    SGMMQ("MlpPolicy", "LunarLander-v3", seed=0).learn(1100).save(tmp_path / "model.zip")
    script = f"from sb3_sgmm.cli import main\nfor words in {list(map(shortened, commands(page)))}: main(words)"
    variables = {**os.environ, "SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "dummy"}
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
