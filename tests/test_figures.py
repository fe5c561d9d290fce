"""The tables of the manual and the README are those of the stored runs."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from sb3_sgmm import cli
from sb3_sgmm.benchmark.regulators._cases import TARGET_GYM

CLONE = Path(__file__).parent.parent
DOCS = CLONE / "docs"
OVERVIEWS = [(suite, "overview") for suite in ("defaults", "continuous", "unseen")]


@pytest.fixture
def printed(capsys):
    def printed(suite, kind):
        cli.main(["report", str(DOCS / "results"), "--suite", suite, "--print", kind])
        return capsys.readouterr().out.split("\n\n")[1]

    return printed


def cells(table):
    """Each cell of a Markdown table, under its row's first cell and its column's heading, without emphasis."""
    headings, _, *rows = ([cell.strip(" *") for cell in line.split("|")[1:-1]] for line in table.strip().splitlines())
    return {row[0]: dict(zip(headings, row, strict=True)) for row in rows}


def numbers(text):
    return [float(each.replace(",", "")) for each in re.findall(r"(?<![\w-])-?\d[\d,]*(?:\.\d+)?", text)]


@pytest.mark.parametrize(("suite", "kind"), [*OVERVIEWS, ("plants", "costs"), ("dm_control", "published")])
def test_a_table_of_results_is_that_of_the_stored_runs(suite, kind, printed):
    assert printed(suite, kind) in (DOCS / "results.md").read_text(encoding="utf-8")


def test_the_readmes_figures_are_those_of_the_stored_runs(printed):
    control = cells(printed("dm_control", "published"))
    baselines = cells(printed("headline", "returns"))
    classic, continuous = (cells(printed(suite, "overview")) for suite in ("defaults", "continuous"))
    zoo = cells(re.search(r"^\| Task \| SAC.*?\n\n", (DOCS / "baselines.md").read_text(encoding="utf-8"), re.S | re.M)[0])

    def published(group):
        return "", control[group]["SGMMQ"], *(control[group][f"{name}, published"] for name in ("SAC", "TD-MPC2", "BRO"))

    def timed(row, *rivals):
        return row["Steps"], row["Seconds"], row["Random play"], row.get("SGMMQ") or row["Defaults"], *rivals

    expected = {
        "DeepMind Control, 8 tasks tuned on": published("Mean of 8: tuned on"),
        "DeepMind Control, 7 held out": published("Mean of 7: held out"),
        "DeepMind Control, all 15": published("Mean of all 15"),
        "CartPole": timed(classic["CartPole-v1"], baselines["DQN"]["CartPole-v1"], baselines["PPO"]["CartPole-v1"]),
        "LunarLander": timed(classic["LunarLander-v3"], *(baselines[name]["LunarLander-v3"] for name in ("DQN", "PPO"))),
        "BipedalWalker": timed(continuous["BipedalWalker-v3"], zoo["BipedalWalker-v3"]["SAC"].split()[0]),
        "HalfCheetah": timed(continuous["HalfCheetah-v5"], zoo["HalfCheetah-v3"]["SAC"].split()[0]),
    }
    readme = (CLONE / "README.md").read_text(encoding="utf-8")
    shown = cells(re.search(r"^\| Task \|.*?\n\n", readme, re.S | re.M)[0])
    assert shown.keys() == expected.keys()
    for name, row in shown.items():
        stored = numbers(" ".join(expected[name]))
        figures = numbers(" ".join(list(row.values())[1:]))[-len(stored) :]
        assert figures == [pytest.approx(each, abs=0.5 if abs(each) > 10 else 0) for each in stored], name


def test_the_readmes_figures_of_regulate_are_those_of_the_stored_runs():
    stored = [json.loads(line) for line in (DOCS / "results" / "regulators.jsonl").read_text().splitlines()]
    runs = {
        kind: [(key[1], run) for key, run in stored if key[0] == kind and key[1] in TARGET_GYM] for (kind, *_), _ in stored
    }
    baselines = dict(runs["baselines"])

    def share(kind, field=None):
        return np.mean([(run[field] if field else run) / baselines[plant]["mpc"] for plant, run in runs[kind]])

    shares = [share("baselines", "random"), share("plain_sgmmq"), share("baselines", "pid")]
    shares += [share("regulated", "law"), share("regulated", "whole")]
    n_wins = sum(run["whole"] > baselines[plant]["pid"] for plant, run in runs["regulated"])
    readme = (CLONE / "README.md").read_text(encoding="utf-8")
    assert f"| {' | '.join(f'{each:.2f}' for each in shares)} |" in readme
    assert f"in {n_wins} of {len(runs['regulated'])} runs" in readme
