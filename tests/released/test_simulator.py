"""Pickled simulators and log reports of earlier releases have today's members."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from sb3_sgmm.offline import LogReport

RELEASE = Path(__file__).parent / "9250d01"


def test_a_pickled_simulator_gives_its_rewards_alone_and_can_be_vectorized():
    simulator = pickle.loads((RELEASE / "simulator.pkl").read_bytes())
    before, _ = simulator.reset(seed=0)
    assert simulator.step(np.float32([0]))[1] == pytest.approx(-((before[0] - before[1]) ** 2), abs=1e-4)
    assert (simulator.report.paths, simulator.report.stiction) == ((), {})
    env = simulator.vectorized(3)
    rows = env.reset()
    assert env.step(np.zeros((3, 1)))[1] == pytest.approx(-((rows[:, 0] - rows[:, 1]) ** 2), abs=1e-4)


@pytest.mark.parametrize("name", ["tank", "imitator"])
def test_a_pickled_report_becomes_plain_data_and_back(name):
    report = pickle.loads((RELEASE / f"{name}.pkl").read_bytes()).log_report
    copy = LogReport.from_dict(json.loads(json.dumps(report.to_dict())))
    assert copy == report and str(copy) == str(report) and copy.travel == {}
