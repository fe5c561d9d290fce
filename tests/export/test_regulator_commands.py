"""A regulator's JSON, and the commands that take it."""

import json
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

from sb3_sgmm import load_json
from sb3_sgmm.benchmark.chip import _cortex as cortex
from sb3_sgmm.regulation import Regulator
from sb3_sgmm.regulation._report import Report, Stage
from tests.export.regulators import closed_loop, named_law
from tests.export.running import require_tools


class Lags(gym.Env):
    observation_space = gym.spaces.Box(-1e3, 1e3, (4,))
    action_space = gym.spaces.Box(np.float32([0, -1]), np.float32([100, 1]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.time = np.float32([self.np_random.uniform(30, 40), 55, 2, 0]), 0
        return self.state.copy(), {}

    def step(self, action):
        self.state[[0, 2]] += 0.1 * (np.array([20 + 0.5 * action[0], 4 * action[1]]) - self.state[[0, 2]])
        self.time += 1
        return self.state.copy(), -abs(float(self.state[0]) - 55), False, self.time == 80, {}


@pytest.fixture
def regulator(empty_folder):
    """It lies in loop.json, and one that trims a base in trim.json."""
    report = Report([Stage("law", [-1.0], 0, "kept")], [], 0, 2.0, 3, 10, None, 1000)
    for name, has_base in (("trim.json", True), ("loop.json", False)):
        named = named_law(has_base)
        regulator = Regulator(named.law, named.axis_names, named.action_names, named.examples, report)
        regulator.export(name)
    return regulator


def test_json_gives_back_the_whole_regulator(regulator):
    loaded = load_json("loop.json")
    assert isinstance(loaded, Regulator) and str(loaded) == str(regulator)
    runs = [closed_loop(lambda obs, *_, act=act: (act(obs), act.status), {}) for act in (regulator, loaded)]
    np.testing.assert_equal(*runs)


@pytest.mark.slow
def test_loading_and_acting_need_neither_torch_nor_numba(regulator):
    code = (
        "import sys; from sb3_sgmm.export import load_json; load_json('loop.json')([40, 50, 0, 0]);"
        "print(sorted({'torch', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_damaged_or_newer_file_is_explained(regulator, tmp_path):
    path = tmp_path / "loop.json"
    fields = json.loads(path.read_text())
    damaged = [({**fields, "version": 2}, r"version 2.*Upgrade"), ({**fields, "law": {}}, "lacks the field")]
    damaged += [({**fields, name: 0.5}, "is damaged") for name in fields.keys() - {"format"}]
    for content, message in damaged:
        path.write_text(json.dumps(content))
        with pytest.raises(ValueError, match=message):
            load_json(path)


def test_the_export_command_writes_each_format(regulator, run, tmp_path):
    assert "loop_step(&state, obs, action)" in run("export loop.json loop.h")
    assert "trim_step(&state, obs, base_output, action)" in run("export trim.json trim.h")
    assert "FB_loop" in run("export loop.json loop.st --action-names steam drain")
    regulator.export("again/loop.h")
    assert (tmp_path / "loop.h").read_text() == (tmp_path / "again" / "loop.h").read_text()
    assert '"drain"' in (tmp_path / "loop.st").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("export loop.json loop.onnx", "cannot be written as"),
        ("export loop.json loop.h --env Pendulum-v1", "leave --env out"),
        ("export loop.json loop.h --axis-names one", "4"),
        ("explain loop.json -o page.html", "holds a regulator"),
        ("benchmark c-policy loop.json --try-act", "Leave --try-act out"),
        ("benchmark c-policy trim.json --env Pendulum-v1", "does not hold the base"),
        ("benchmark c-policy loop.json --env Pendulum-v1", "must have shape"),
    ],
)
def test_what_does_not_apply_to_a_regulator_is_refused(regulator, run, capsys, tmp_path, command, message):
    with pytest.raises(SystemExit) as refusal:
        run(command)
    assert message in str(refusal.value) + capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["loop.json", "trim.json"]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["--decisions 100", "--chip cortex-m0"])
def test_the_benchmark_closes_the_loop_with_the_compiled_regulator(regulator, run, place):
    require_tools(*cortex.TOOLS)
    printed = run(f"benchmark c-policy loop.json --env {__name__}:Lags {place}")
    compiled, python = map(float, re.search(r"return (\S+), and (\S+) in Python", printed).groups())
    assert compiled == pytest.approx(python, rel=1e-4) and python < -50
    assert 0 < float(re.search(r"(\S+) of its range, in 80 steps", printed)[1]) < 1e-5
    assert "80 of 80" in printed and "60 of 60" in run(f"benchmark c-policy trim.json {place}")
