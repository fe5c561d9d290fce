"""The benchmark of ``regulate``."""

import json

import pytest

from sb3_sgmm.benchmark.regulators import __main__ as command
from sb3_sgmm.benchmark.regulators import _cases


@pytest.mark.slow
def test_a_loop_is_scored_against_its_pi_controller_and_kept(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_cases, "LOOP_SEEDS", range(5))
    keep = tmp_path / "kept.jsonl"
    command.main(["--cases", "Heater", "--seeds", "0", "--steps", "20000", "--sgmmq-seeds", "0", "--keep", str(keep)])
    regulated, baselines = (json.loads(line)[1] for line in keep.read_text().splitlines())
    ratio = regulated["whole"] / baselines["pid"]
    assert 0.7 < ratio < 1.3 < baselines["random"] / baselines["pid"]
    assert f"{ratio:#.3g}" in capsys.readouterr().out.splitlines()[-1]


def test_the_mean_share_of_the_mpc_is_given_for_each_seed():
    numbers = {"random": [1], "pid": [5], "mpc": [10], "sgmmq": [6], "law": [7, 9], "whole": [8, 10]}
    rows = {name: {**numbers, "has_trim": [True, False], "offset": [], "seconds": [1]} for name in _cases.TARGET_GYM}
    cells = [cell.strip() for cell in command.table(rows).splitlines()[-1].split("|")]
    assert cells[1:8] == ["Mean share of the MPC's", "0.100", "0.500", "1.00", "0.600", "0.800", "0.800, 1.00"]
