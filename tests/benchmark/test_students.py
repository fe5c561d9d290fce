"""The benchmark of students."""

import pytest

from sb3_sgmm.benchmark.students import __main__ as command
from sb3_sgmm.benchmark.students import cases
from tests.distillation.test_distill import little_effort  # noqa: F401


def test_a_second_run_trains_nothing_and_another_size_keeps_the_teacher(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(cases.CASES, "small", cases.Case("SGMMQ", "CartPole-v1", 1100, 2))
    words = ["--cases", "small", "--seeds", "0", "--episodes", "2", "--folder", str(tmp_path)]
    command.main(words)
    table = capsys.readouterr().out
    assert "| SGMMQ, CartPole-v1 | 1 | 2 | 32 |" in table
    monkeypatch.setattr(cases.SGMMQ, "learn", lambda *arguments: pytest.fail("a teacher was trained again"))
    command.main(words)
    assert capsys.readouterr().out == table
    monkeypatch.setitem(cases.CASES, "small", cases.CASES["small"]._replace(n_components=1))
    command.main(words)
    assert "| 1 | 1 | 16 |" in capsys.readouterr().out
