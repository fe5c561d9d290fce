"""The comparison with stored runs, on made-up scores: where it should find a fall, and where it should not."""

import numpy as np
import pytest
from scipy import stats

from sb3_sgmm.benchmark._regression import DECISIVE, SHOWN, Change
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.cli import main
from tests.benchmark.test_report import result, rows

STEADY = [98, 101, 100, 99, 102]


def store(folder, scores, floors=None, steps=3000):
    results = ResultStore(folder)
    for seed, score in enumerate(scores):
        results.add("key", {"env": "Task-v0", "steps": steps, "hyperparams": {"gamma": str(folder)}}, result(seed, score))
    if floors:
        results.write_floors("floors", {}, floors)
    description = {
        "title": "Trial",
        "tasks": [{"name": "Task-v0", "solved": None, "floors": "floors"}],
        "entries": [{"label": "ours"}],
        "cells": [{"label": "ours", "task": "Task-v0", "key": "key", "seeds": [*range(10)]}],
    }
    results.write_suite("trial", description)
    return str(folder)


@pytest.fixture
def compare(tmp_path, capsys):
    """The table's row, and the command's complaint if it fails."""

    def compare(old, new, floors=None, **changes):
        complaint = None
        try:
            main(["report", store(tmp_path / "new", new, **changes), "--against", store(tmp_path / "old", old, floors)])
        except SystemExit as stop:
            complaint = stop.code
        return rows(capsys.readouterr().out)["Task-v0"], complaint

    return compare


@pytest.mark.parametrize(
    ("old", "new", "verdict"),
    [
        (STEADY, STEADY, "identical"),
        (STEADY, STEADY[::-1], "no clear change"),
        (STEADY, [each - 1 for each in STEADY], "no clear change"),
        (STEADY, [each - 5 for each in STEADY], "worse: mean"),
        (STEADY, [93, 93, 95, 97, 94], "perhaps worse: mean"),
        (STEADY, [98, 101, 40, 99, 102], "worse: worst seed"),
        (STEADY, [each + 20 for each in STEADY], "better"),
        (STEADY, [140, 141, 40, 139, 142], "worse: worst seed"),
        ([1, 1, 1], [0, 0.01, 0], "worse: mean and worst seed"),
        ([*[100] * 9, 0], [0, *[100] * 9], "no clear change"),
        ([-100, -101, -99], [-130, -131, -129], "worse: mean and worst seed"),
    ],
)
def test_verdicts(compare, old, new, verdict):
    row, complaint = compare(old, new)
    assert row["Verdict"] == verdict
    assert complaint == ("ours on Task-v0 is worse than the stored runs." if verdict.startswith("worse") else None)


@pytest.mark.parametrize(("worst", "verdict"), [(-60, "perhaps worse: worst seed"), (40, "no clear change")])
def test_a_seed_near_random_play_is_pointed_out_however_spread_the_others_are(compare, worst, verdict):
    row, complaint = compare([230, 300, 250, 90, 280], [worst, 280, 220, 270, 250], {"random": -100})
    assert (row["Verdict"], complaint) == (verdict, None)


def test_a_reference_tells_a_bad_seed_from_hard_starts(compare):
    references = [-10, -30, -20, -50, -40]
    floors = {"random": -9000, "reference": [{"seed": seed, "return": each} for seed, each in enumerate(references)]}
    row, _ = compare([-10.1, -30.3, -20.2, -50.1, -40.2], [-20, -30.1, -20.3, -50.2, -40.1], floors)
    assert (row["Verdict"], row["Worst"]) == ("worse: worst seed", "-10.0")


@pytest.mark.parametrize(
    ("old", "new", "changes", "reason"),
    [([], STEADY, {}, "no stored runs"), (STEADY, [0], {}, "two seeds"), (STEADY, STEADY, {"steps": 5}, "task has changed")],
)
def test_what_cannot_be_compared_does_not_pass(compare, old, new, changes, reason):
    row, complaint = compare(old, new, **changes)
    assert reason in row["Verdict"] and complaint.startswith("Nothing could be compared")


def test_the_interval_is_that_of_a_paired_t_test():
    old, new = np.random.default_rng(0).normal(size=(2, 6))
    assert Change(old, new, 0).mean_interval(SHOWN) == pytest.approx(stats.ttest_rel(new, old).confidence_interval(SHOWN))


@pytest.mark.slow
def test_false_alarms_are_as_rare_as_the_confidence_says():
    changes = [Change(old, new, 0) for old, new in np.random.default_rng(0).normal(size=(1000, 2, 5))]
    hints = [change.falls(SHOWN) for change in changes]
    for kind in ("mean", "worst seed"):
        assert 10 <= sum(kind in each for each in hints) <= 40
    assert sum(bool(change.falls(DECISIVE)) for change in changes) <= 20
