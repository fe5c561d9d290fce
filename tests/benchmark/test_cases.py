"""The file from which the benchmarks that are not suites resume."""

import pytest

from sb3_sgmm.benchmark._cases import remembered


def test_a_result_is_measured_once_for_each_key(tmp_path):
    path = tmp_path / "new" / "results.jsonl"
    assert remembered(path, ("a", (1, 2)), lambda: {"cost": (3, 4)}) == {"cost": [3, 4]}
    assert remembered(path, ("a", (1, 3)), lambda: 5) == 5
    assert remembered(path, ("a", (1, 2)), pytest.fail) == {"cost": [3, 4]}
    assert [remembered(None, "a", lambda each=each: each) for each in (1, 2)] == [1, 2]


def test_a_line_that_was_cut_short_costs_only_its_result(tmp_path):
    path = tmp_path / "results.jsonl"
    path.write_text('[["a"], [1]]\n[["b"], [2')
    assert remembered(path, ["b"], lambda: [3]) == [3]
    assert [remembered(path, [key], pytest.fail) for key in "ab"] == [[1], [3]]
