"""Reports of made-up results, whose right numbers can be worked out by hand."""

import numpy as np
import pytest
from scipy import stats

from sb3_sgmm.benchmark import _figures as figures
from sb3_sgmm.benchmark import _tables as tables
from sb3_sgmm.benchmark._outcomes import SuiteOutcome
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.cli import _report as report_command
from sb3_sgmm.evaluation._statistics import censored_median, iqm, probability_of_improvement


def result(seed, score, curve=(0, 100, 50), seconds=3.0, parameters=100):
    times = [seconds / 3, 2 * seconds / 3, seconds]
    return {
        "seed": seed,
        "return": score,
        "steps": 3000,
        "size": {"parameters": parameters},
        "curve": {"steps": [1000, 2000, 3000], "returns": list(curve), "wall": times, "cpu": [time / 2 for time in times]},
        "wall": {"train": seconds},
        "cpu": {"train": seconds / 2},
        "code": None,
        "versions": {"python": "3"},
        "hardware": {"cpu": "abacus", "cores": 1, "system": "none"},
    }


def store_suite(folder, results_by_label, seeds=4, series=None):
    store = ResultStore(folder)
    for key, results in enumerate(results_by_label.values()):
        for each in results:
            store.add(str(key), {}, each)
    labels = list(results_by_label)
    description = {
        "title": "Trial",
        "tasks": [{"name": "Task-v0", "solved": 100, "plane": None}],
        "entries": [
            {"label": label, "series": series, "speedup_target": 5 if index else None, "gaussians": False}
            for index, label in enumerate(labels)
        ],
        "cells": [
            {"label": label, "task": "Task-v0", "key": str(key), "seeds": [*range(seeds)]} for key, label in enumerate(labels)
        ],
    }
    store.write_suite("trial", description)
    return SuiteOutcome(store.read_suites()["trial"], store)


def rows(table):
    header, _, *body = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines() if line.startswith("|")
    )
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in body}


@pytest.fixture
def suite(tmp_path):
    ours = [result(seed, score) for seed, score in enumerate([-900, 100, 120, 500])]
    theirs = [result(seed, 110, seconds=30, parameters=5000) for seed in (0, 2, 99)]
    return store_suite(tmp_path, {"ours": ours, "theirs": theirs, "unrun": []})


def test_iqm_ignores_outliers_and_its_interval_has_the_right_width():
    assert iqm([-1e6, 0, 1, 2, 3, 4, 5, 1e3]).value == 2.5
    assert iqm([7]) == (7, None)
    assert iqm([7, 7, 7]) == (7, (7, 7))
    # For normal scores, the IQM has a standard error of 1.093 / sqrt(n).
    low, high = iqm(stats.norm.ppf((np.arange(100) + 0.5) / 100)).interval
    assert (low, high) == pytest.approx((-0.214, 0.214), abs=0.015)


def test_probability_of_improvement_is_mann_whitney():
    first, second = [1, 4, 4, 9, 6], [4, 2, 7]
    estimate = probability_of_improvement(first, second)
    assert estimate.value == pytest.approx(stats.mannwhitneyu(first, second).statistic / 15)
    assert estimate.interval[0] < estimate.value < estimate.interval[1]


@pytest.mark.parametrize(
    "reached, is_lower_bound", [([True, True, False], False), ([True, False, False], True), ([False, True, True], True)]
)
def test_a_median_over_seeds_that_gave_up(reached, is_lower_bound):
    assert censored_median([1, 2, 9], reached) == (2, is_lower_bound)


def test_compact_table(suite):
    cells = {label: row["Task-v0"] for label, row in rows(tables.compact_table(suite)).items()}
    assert cells == {"ours": "110.0 (3/4; 100)", "theirs": "110.0 (2/2; 5,000) †", "unrun": "not run"}


def test_summary_table(suite):
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in tables.summary_table(suite).splitlines()[:5]]
    assert [lines[0], *lines[2:]] == [
        ["Task", "Entry", "Return", "Seeds", "Solved", "Parameters"],
        ["Task-v0", "ours", "110.0", "4", "3", "100"],
        ["Task-v0", "theirs", "110.0", "2 of 4", "2", "5,000"],
        ["Task-v0", "unrun", "not run", "0 of 4", "", ""],
    ]


def test_returns_table(suite):
    table = tables.returns_table(suite)
    assert rows(table) == {"ours": {"Task-v0": "110.0"}, "theirs": {"Task-v0": "110.0"}, "unrun": {"Task-v0": "not run"}}
    assert "Some seeds have not run" in table


def test_an_algorithm_has_one_colour_wherever_it_stands(tmp_path):
    def colours(*labels):
        suite = store_suite(tmp_path / labels[0], {label: [result(0, 1)] for label in labels}, seeds=1)
        return [line.get_color() for line in figures.curves_figure(suite, suite.finished()).axes[0].lines[: len(labels)]]

    ours, ppo, other_ppo = colours("SGMMQ", "PPO", "PPO at length")
    mine, ppo_again, ours_again = colours("Mine", "PPO", "SGMMQ")
    assert (ours, ppo, ppo) == (ours_again, ppo_again, other_ppo) and len({ours, ppo, mine}) == 3


def test_full_table(suite):
    assert rows(tables.task_table(suite, "Task-v0"))["theirs"] == {
        "Seeds": "2 of 4",
        "Steps": "3,000",
        "Final return, IQM [95%]": "110.0 [110.0, 110.0]",
        "Solved": "2/2",
        "P(ours is better)": "0.50 [0.00, 1.00]",
        "Reached": "2/2",
        "Steps to reach": "2,000",
        "Seconds to reach": "20.0",
        "Training seconds": "30.0",
        "CPU seconds": "15.0",
        "Parameters": "5,000",
    }


@pytest.mark.parametrize(
    "we_solve, they_solve, seconds, expected",
    [
        (True, True, 30, "20.0 s (10.0x, met)"),
        (True, True, 6, "4.00 s (2.00x, missed)"),
        (True, False, 30, "> 30.0 s (> 15.0x, met)"),
        (True, False, 6, "> 6.00 s (> 3.00x, undecided)"),
        (False, True, 6, "4.00 s (\\< 1.33x, missed)"),
        (False, True, 30, "20.0 s (\\< 6.67x, undecided)"),
        (False, False, 30, "> 30.0 s"),
    ],
)
def test_speed_is_never_claimed_beyond_what_is_known(tmp_path, we_solve, they_solve, seconds, expected):
    ours, theirs = result(0, 0, (0, 100 * we_solve, 0)), result(0, 0, (0, 100 * they_solve, 0), seconds)
    suite = store_suite(tmp_path, {"ours": [ours], "theirs": [theirs]}, seeds=1)
    assert rows(tables.speedup_table(suite))["theirs"]["Task-v0"] == expected


def test_speed_by_the_cpu_clock(suite):
    assert rows(tables.speedup_table(suite, "cpu"))["theirs"]["Task-v0"] == "10.0 s (10.0x, met)"


@pytest.mark.parametrize("processor", ["abacus", "slide rule"])
def test_times_from_different_processors_are_flagged(processor, tmp_path):
    theirs = result(0, 110)
    theirs["hardware"]["cpu"] = processor
    table = tables.speedup_table(store_suite(tmp_path, {"ours": [result(0, 110)], "theirs": [theirs]}))
    assert ("different processors" in table) == (processor != "abacus")


@pytest.mark.slow
def test_a_partial_report_says_what_is_missing_and_rebuilds_the_same(suite, tmp_path):
    for folder in ("first", "second"):
        report_command.main([str(tmp_path), "--output", str(tmp_path / folder)])
    page = (tmp_path / "first/trial.md").read_text(encoding="utf-8")
    assert "6 of 12 runs have no result.\n\n- Task-v0: theirs (seeds 1, 3); unrun" in page
    assert "4 of the 4 runs of ours shared a core" in page
    for name in ("trial.md", "trial-curves.png"):
        assert (tmp_path / "first" / name).read_bytes() == (tmp_path / "second" / name).read_bytes()


def test_a_suite_with_no_result_yet(tmp_path):
    store_suite(tmp_path, {"ours": []}, series="all")
    report_command.main([str(tmp_path)])
    assert "4 of 4 runs have no result" in (tmp_path / "trial.md").read_text(encoding="utf-8")


def test_figures_show_the_results(suite, tmp_path):
    line = figures.curves_figure(suite, suite.finished()).axes[0].lines[0]
    assert line.get_xydata().tolist() == [[1000, 0], [2000, 100], [3000, 50]]
    results = {"wide": [result(0, 9, parameters=900)], "narrow": [result(0, 1, parameters=10)]}
    by_size = store_suite(tmp_path / "size", results, series="nets")
    assert figures.size_figure(by_size, by_size.finished()).axes[0].lines[0].get_xydata().tolist() == [[10, 1], [900, 9]]


@pytest.mark.slow
def test_many_rivals_get_a_panel_each_beside_the_first_entry(tmp_path):
    results = {label: [result(0, 1, curve=(level,) * 3)] for level, label in enumerate(["ours", "a 1", "a 2", "b", "c", "d"])}
    suite = store_suite(tmp_path, results, seeds=1)
    panels = figures.curves_figure(suite, suite.finished()).axes
    assert [[line.get_ydata()[0] for line in ax.lines] for ax in panels] == [[0, rival, 100] for rival in range(1, 6)]
    assert len({ax.get_ylim() for ax in panels}) == 1
    families = figures.size_figure(suite, suite.finished()).axes
    assert [len(ax.collections) for ax in families] == [3, 2, 2, 2]


def test_a_family_that_fails_does_not_flatten_the_others(tmp_path):
    scores = {"ours": 110, "a": -900, "b": 120, "c": 130}
    suite = store_suite(tmp_path, {label: [result(0, score)] for label, score in scores.items()}, seeds=1)
    assert [ax.get_ylim()[0] > 90 for ax in figures.size_figure(suite, suite.finished()).axes] == [False, True, True]


def test_a_rival_without_results_on_a_task_has_no_panel_there(tmp_path):
    store_suite(tmp_path, {label: [result(0, 1)] for label in "abcd"}, seeds=1)
    store = ResultStore(tmp_path)
    description = store.read_suites()["trial"]
    description["tasks"].append({"name": "Other-v0", "solved": None, "plane": None})
    description["cells"] += [{**cell, "task": "Other-v0"} for cell in description["cells"] if cell["label"] in "ac"]
    suite = SuiteOutcome(description, store)
    assert [ax.get_visible() for ax in figures.curves_figure(suite, suite.finished()).axes] == [True] * 3 + [
        False,
        True,
        False,
    ]


def test_labels_stay_text(tmp_path):
    label = "_a|b <i> $\\x$ n_steps"
    suite = store_suite(tmp_path, {label: [result(0, 1)]}, seeds=1)
    for table in (tables.compact_table, tables.summary_table, tables.returns_table):
        assert r"| \_a\|b \<i\> \$\\x\$ n_steps |" in table(suite)
    figure = figures.curves_figure(suite, suite.finished())
    figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [f"{label} (n=1)"]


def test_other_files_are_not_overwritten(suite, tmp_path):
    (tmp_path / "trial.md").write_text("my notes")
    (tmp_path / "mine.json").write_text("[1]")
    with pytest.raises(ValueError, match="not written by this command"):
        report_command.main([str(tmp_path)])
    with pytest.raises(ValueError, match="not a suite's results"):
        ResultStore(tmp_path).write_suite("mine", {})
    assert [(tmp_path / name).read_text() for name in ("trial.md", "mine.json")] == ["my notes", "[1]"]


@pytest.mark.parametrize("name", ["trial.json", "runs/0.jsonl"])
def test_a_newer_format_is_refused(suite, tmp_path, name):
    path = tmp_path / name
    path.write_text(path.read_text().replace('"format": 1', '"format": 2').replace('"format":1', '"format":2'))
    with pytest.raises(ValueError, match="result format 2"):
        report_command.main([str(tmp_path), "--print", "compact"])


def test_a_folder_without_results(tmp_path):
    with pytest.raises(ValueError, match="holds no results"):
        report_command.main([str(tmp_path / "absent")])


def test_overview_table(suite):
    assert rows(tables.overview_table(suite))["Task-v0"] == {
        **{"Steps": "3,000", "Seconds": "2", "Parameters": "100", "Solved": "3/4", "Worst seed": "-900.0"},
        **{"ours": "110.0", "theirs": "110.0", "unrun": "not run"},
    }
