"""The tables of the manual and the README are those of the stored runs."""

import re
from pathlib import Path

import pytest

from sb3_sgmm import cli

CLONE = Path(__file__).parent.parent
DOCS = CLONE / "docs"
OVERVIEWS = [(suite, "overview") for suite in ("defaults", "continuous", "tasks", "unseen")]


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


@pytest.mark.parametrize(
    ("suite", "kind"), [*OVERVIEWS, ("actions", "returns"), ("plants", "costs"), ("dm_control", "published")]
)
def test_a_table_of_results_is_that_of_the_stored_runs(suite, kind, printed):
    assert printed(suite, kind) in (DOCS / "results.md").read_text(encoding="utf-8")


def test_the_figures_of_other_packages_tasks_are_those_of_the_stored_runs(printed):
    flappy, highway = cells(printed("other_tasks", "overview")).values()
    stored = [flappy[key] for key in ("SGMMQ", "DQN", "Random play")]
    stored += [highway[key] for key in ("SGMMQ", "DQN", "Best constant action")]
    shown = re.search(r"Suite `other_tasks`.*?\n\n", (DOCS / "results.md").read_text(encoding="utf-8"), re.S)[0]
    assert numbers(shown) == numbers(" ".join(stored))


def test_the_readmes_figures_are_those_of_the_stored_runs(printed):
    control = cells(printed("dm_control", "published"))
    plants = cells(printed("plants", "costs"))
    baselines = cells(printed("headline", "returns"))
    classic, continuous, unseen = (cells(printed(suite, "overview")) for suite in ("defaults", "continuous", "unseen"))
    zoo = cells(re.search(r"^\| Task \| SAC.*?\n\n", (DOCS / "baselines.md").read_text(encoding="utf-8"), re.S | re.M)[0])

    def published(group):
        return "", control[group]["SGMMQ"], *(control[group][f"{name}, published"] for name in ("SAC", "TD-MPC2", "BRO"))

    def plant(name):
        return plants[name]["Random play"], plants[name]["IQM"], "1"

    def timed(row, *rivals):
        return row["Steps"], row["Seconds"], row["Random play"], row.get("SGMMQ") or row["Defaults"], *rivals

    expected = {
        "DeepMind Control, 8 tasks tuned on": published("Mean of 8: tuned on"),
        "DeepMind Control, 7 held out": published("Mean of 7: held out"),
        "Unstable mass, cost": plant("Unstable mass"),
        "Fast mass, cost": plant("Fast mass"),
        "Heater, cost": plant("Heater"),
        "CartPole": timed(classic["CartPole-v1"], baselines["DQN"]["CartPole-v1"], baselines["PPO"]["CartPole-v1"]),
        "LunarLander": timed(classic["LunarLander-v3"], *(baselines[name]["LunarLander-v3"] for name in ("DQN", "PPO"))),
        "BipedalWalker": timed(continuous["BipedalWalker-v3"], zoo["BipedalWalker-v3"]["SAC"].split()[0]),
        "HalfCheetah": timed(continuous["HalfCheetah-v5"], zoo["HalfCheetah-v3"]["SAC"].split()[0]),
        "Inventory, held out": timed(unseen["Inventory"], unseen["Inventory"]["Best constant action"]),
    }
    readme = (CLONE / "README.md").read_text(encoding="utf-8")
    shown = cells(re.search(r"^\| Task \|.*?\n\n", readme, re.S | re.M)[0])
    assert shown.keys() == expected.keys()
    for name, row in shown.items():
        stored = numbers(" ".join(expected[name]))
        figures = numbers(" ".join(list(row.values())[1:]))[-len(stored) :]
        assert figures == [pytest.approx(each, abs=0.5 if abs(each) > 10 else 0) for each in stored], name

    everything = control["Mean of all 15"]
    assert f"averages {everything['SGMMQ']}, where TD-MPC2 has {everything['TD-MPC2, published']}" in " ".join(readme.split())
