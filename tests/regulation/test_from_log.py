"""``regulate`` on a log, and the command that takes a file."""

import functools
import pickle
import subprocess
import sys

import numpy as np
import pytest

from sb3_sgmm import load_json, regulate
from sb3_sgmm.benchmark.offline._loops import LOOP_LOGS
from sb3_sgmm.cli import main
from sb3_sgmm.envs._processes import PH
from tests.simulator.processes import read, table

pytestmark = pytest.mark.slow


@functools.cache
def neutraliser():
    log = LOOP_LOGS["ph"].log(0)
    return log, regulate(log, {"PV": "SP"}, n_steps=60_000)


def test_it_beats_the_logged_pi_on_the_true_plant_as_its_verdict_says():
    log, regulator = neutraliser()
    assert LOOP_LOGS["ph"].cost_ratios([regulator], 0, 20)[0] < 0.65 and PH.offset(regulator) < 0.1
    assert regulator.log_report.verdict == "better" and regulator.log_report == log.judge(regulator)


def test_the_verdict_is_printed_and_saved_and_loads_without_pytorch(tmp_path):
    regulator = neutraliser()[1]
    regulator.export(tmp_path / "loop.json")
    for copy in (load_json(tmp_path / "loop.json"), pickle.loads(pickle.dumps(regulator))):
        assert copy.log_report == regulator.log_report and "better than the logged controller" in str(copy)
    program = "import sys, sb3_sgmm; print(sb3_sgmm.load_json(sys.argv[1]).log_report.verdict, 'torch' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program, tmp_path / "loop.json"], capture_output=True, text=True).stdout
    assert printed.split() == ["better", "False"]


def test_the_command_needs_no_reward_and_obeys_max_move(tmp_path, capsys):
    table(1500, dead_time=2).drop(columns="terminated").to_csv(tmp_path / "loop.csv", index=False)
    flags = "--observation pv sp --action op --bounds 0 100 --set-point pv=sp --max-move 3 -n 40000".split()
    main(["regulate", str(tmp_path / "loop.csv"), *flags, "-o", str(tmp_path / "loop.json")])
    printed = " ".join(capsys.readouterr().out.split())
    assert "A step costs its squared errors" in printed and "better than the logged" in printed
    regulator = load_json(tmp_path / "loop.json")
    regulator.reset([50])
    assert [regulator(np.array([40, goal])).item() for goal in (40, 60, 60)] == pytest.approx([50, 53, 56])


def test_a_base_controller_is_trimmed_in_the_simulator():
    def timid(observation):
        return observation[1] + 0.2 * (observation[1] - observation[0])

    regulator = regulate(read(table(1000)), {"pv": "sp"}, base=timid, n_steps=40_000)
    first, *_, last = regulator._report.stages
    assert regulator.base is timid and last.verdict == "kept" and np.mean(last.returns) > np.mean(first.returns)


def test_a_log_that_does_not_show_the_plant_warns_and_gets_no_verdict():
    with pytest.warns(UserWarning, match="too poor to use"):
        regulator = regulate(read(table(600, hold=10**6, load=1)), {"pv": "sp"}, n_steps=10_000)
    assert regulator.log_report.verdict == "unknown"


@pytest.mark.parametrize(
    ("set_points", "options", "message"),
    [
        ({"pvv": "sp"}, {}, "Did you mean 'pv'"),
        ({"sp": "pv"}, {}, "do not seem to move 'sp'|move none of its columns"),
        ({"pv": "sp"}, {"action_space": [40, 60]}, "continuous actions"),
    ],
)
def test_what_cannot_be_regulated_is_refused(set_points, options, message):
    frame = table(600)
    log = read(frame.assign(op=np.where(frame.op > 50, 60, 40)) if options else frame, **options)
    with pytest.raises(ValueError, match=message):
        regulate(log, set_points)
