"""The benchmark of students."""

import pytest

from sb3_sgmm.benchmark.students import __main__ as command
from sb3_sgmm.benchmark.students import _cases as cases
from sb3_sgmm.benchmark.students import _refining
from sb3_sgmm.envs._plants import HeaterPI, Mass
from sb3_sgmm.evaluation._episodes import play
from tests.distillation.test_distill import little_effort  # noqa: F401

pytestmark = pytest.mark.slow


def test_a_second_run_trains_nothing_and_another_size_keeps_the_teacher(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(cases.CASES, "small", cases.Case("SGMMQ", "CartPole-v1", 1100, 2))
    words = ["--cases", "small", "--seeds", "0", "--episodes", "2", "--folder", str(tmp_path)]
    command.main(words)
    table = capsys.readouterr().out
    assert "| SGMMQ, CartPole-v1 | 1 | 2 | 32 |" in " ".join(table.split())
    monkeypatch.setattr(cases.SGMMQ, "learn", lambda *arguments: pytest.fail("a teacher was trained again"))
    command.main(words)
    assert capsys.readouterr().out == table
    monkeypatch.setitem(cases.CASES, "small", cases.CASES["small"]._replace(n_components=1))
    command.main(words)
    assert "| 1 | 1 | 16 |" in " ".join(capsys.readouterr().out.split())


def test_a_refined_plant_is_measured_against_its_reference(tmp_path, monkeypatch, capsys):
    case = cases.Case("SGMMQ", "Mass-v0", 1100, 2, env_kwargs={"n_steps": 10})
    monkeypatch.setitem(_refining.REFINEMENTS, "mass", _refining.Refinement(case, 500))
    command.main(["--refine", "--cases", "mass", "--seeds", "0", "--episodes", "2", "--folder", str(tmp_path)])
    record = _refining.refined_record(_refining.REFINEMENTS["mass"], 0, 2, tmp_path)
    assert record["reference"] == play(Mass().reference(), Mass(n_steps=10), 2, cases.FIRST_EPISODE_SEED).returns.mean()
    assert f"| {record['return'] / record['reference']:.3f} (" in capsys.readouterr().out


def test_only_integral_action_leaves_no_offset():
    assert _refining.heater_offset(HeaterPI(integral=True)) < 0.05
    assert _refining.heater_offset(lambda observation: 40 + 3.5 * observation[0]) > 1
