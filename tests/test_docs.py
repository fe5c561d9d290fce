"""The manual's links lead somewhere, and its Python and its commands run."""

import itertools
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import matplotlib
import matplotlib.pyplot as plt
import pytest

from sb3_sgmm import SGMMQ, cli
from tests import optional

CLONE = Path(__file__).parent.parent
DOCS = CLONE / "docs"
PAGES = [CLONE / "README.md", *sorted(DOCS.glob("*.md"))]
#: The others have tests of their own.
GUIDES = [page for page in PAGES if not page.name.startswith(("tutorial", "regulate"))]
RUNNER = runpy.run_path(str(DOCS / "run_examples.py"))
code_blocks = RUNNER["code_blocks"]
run_examples = RUNNER["run_examples"]
run_firmware = RUNNER["run_firmware"]


@pytest.fixture(autouse=True)
def no_windows(empty_folder):
    matplotlib.use("Agg")
    yield
    plt.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists() and (not anchor or anchor in anchors(path)), f"{target}#{anchor}"


def figures(pattern, text):
    return [float(figure) for figure in re.search(pattern, text, flags=re.MULTILINE).groups()]


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1])
def test_the_examples_of_actions_train_a_model(index):
    names = {}
    exec(code_blocks(DOCS / "actions.md", "python")[index], names)
    assert names["model"].num_timesteps == 2000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Learning seems|The student of|In .* steps every reward")
@pytest.mark.parametrize("page", [page for page in GUIDES if code_blocks(page, "python")], ids=lambda page: page.name)
def test_a_pages_examples_run_in_order_and_train_a_model(page, monkeypatch):
    if "import onnxruntime" in page.read_text(encoding="utf-8"):
        optional.onnxruntime()
    # How well these tasks are learned has tests of its own.
    learn = SGMMQ.learn

    def learn_briefly(model, total_timesteps, *args, **kwargs):
        return learn(model, min(total_timesteps, 3000), *args, **kwargs)

    monkeypatch.setattr(SGMMQ, "learn", learn_briefly)
    monkeypatch.setattr(sys, "argv", "train.py --algo sgmmq --env CartPole-v1 -n 1100".split())
    names = run_examples(page)
    model = SGMMQ.load("logs/sgmmq/CartPole-v1_1/CartPole-v1.zip") if page.name == "zoo.md" else names["model"]
    assert model.num_timesteps or model._n_updates


def commands(page):
    """The page's ``sb3-sgmm`` commands, but for those that time the machine or need a cluster: they have their own tests."""
    lines = re.findall(r"(?:^|/)sb3-sgmm (.*)", "".join(code_blocks(page, "bash")), flags=re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines if not re.search("benchmark speed|--scheduler", line)]


def shortened(words):
    """The command with flags that cut its work, since of two equal flags the last counts."""
    cuts = {
        "train": "-n 1100 --eval-episodes 1" + (" --n-trials 2" if "-optimize" in words else ""),
        "enjoy": "-n 20 --no-render",
        "record_video": "-n 20",
        "explain": "--step 5 --max-steps 20" if "--step" in words else "--max-steps 20" if "--env" in words else "",
        "regulate": "-n 20000",
        "fit": "--n-updates 500",
        "benchmark": "--steps 1100 --seed 0 --label SGMMQ --task CartPole-v1 -j 1"
        if "quick" in words
        else ""
        if "c-policy" in words
        else "--dry-run",
    }
    return [*words, *cuts.get(words[0], "").split()]


def written_by(words):
    """The files that a command is told to write."""
    named = words[words.index("-o") + 1 :] if "-o" in words else words[2:3] if words[0] == "export" else []
    return itertools.takewhile(lambda word: not word.startswith("-"), named)


#: What each command prints when it has done its work.
PRINTS = {
    "train": r"[Rr]andom play|Best trial",
    "enjoy": r"Loading \S+\.zip",
    "record_video": r"\.mp4",
    "explain": r"\.(html|png)",
    "export": r"\.(h|st)\b",
    "distill": r"\d+ Gaussians?, \d+ parameters",
    "compare": r"Return +-?\d",
    "regulate": r"Gains, with time",
    "fit": r"\d steps",
    "benchmark": r"\d+ to run, \d+ already done|instructions",
    "report": r"\|.*\d.*\||\.md",
}


@pytest.fixture(scope="module")
def lander():
    return SGMMQ("MlpPolicy", gym.make("LunarLander-v3"), seed=0).learn(1100)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_a_pages_commands_run_in_order(page, lander, capsys):
    shutil.copytree(DOCS, "docs")
    lander.save("model.zip")
    for words in commands(page):
        outputs = [Path(word) for word in written_by(words)]
        for path in outputs:
            path.unlink(missing_ok=True)
        cli.main(shortened(words))
        printed = capsys.readouterr().out
        assert re.search(PRINTS[words[0]], printed), (words, printed)
        assert all(path.stat().st_size > 300 for path in outputs), words
