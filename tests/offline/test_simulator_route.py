"""``from_log`` with a simulator: training in it, and choosing between the two routes."""

import dataclasses
import functools

import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

from sb3_sgmm import SGMMQ
from sb3_sgmm.benchmark.offline import _verdicts
from sb3_sgmm.benchmark.offline.__main__ import main as benchmark
from sb3_sgmm.benchmark.offline._cases import CASES
from sb3_sgmm.benchmark.offline._returns import mean_return
from sb3_sgmm.envs._plants import Tank, timid_pump
from sb3_sgmm.offline import _fitting
from sb3_sgmm.simulator._envs import VecSimulator
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._runs import Episodes
from tests.simulator.processes import read, table

pytestmark = pytest.mark.slow


@functools.cache
def tank_log():
    return CASES["tank-timid-noisy"]._replace(n_rows=1000, noise=0).record(0)


def test_caution_is_the_price_of_leaving_the_log():
    def earned(caution, pump):
        env = VecSimulator(Episodes(FittedPlant(tank_log()), 8), caution)
        env.seed(0)
        env.reset()
        return env.step(np.full((8, 1), pump))[1].mean()

    inside, outside = (earned(0, pump) - earned(1, pump) for pump in (5, 12))
    assert outside > 5 * inside > 0 and earned(0, 12) - earned(2, 12) == pytest.approx(2 * outside, rel=1e-3)


@pytest.fixture
def brief_direct_fit(monkeypatch):
    train = _fitting._fit_directly
    monkeypatch.setattr(_fitting, "_fit_directly", lambda *args: train(*args[:5], 50, *args[6:]))


def test_the_simulators_route_obeys_the_arguments_and_learning_goes_on(tmp_path, capsys, brief_direct_fit):
    log, settings = tank_log(), {"max_components": 8, "gamma": 0.95, "train_freq": 2, "seed": 0}
    model = SGMMQ.from_log(log, make_vec_env(Tank, 2), n_updates=8000, progress_bar=True, **settings)
    report = model.log_report
    assert (report.route, report.verdict, report.warnings) == ("simulator", "better", [])
    assert "Trained in a simulator" in str(report) and "Verdict, an estimate: better" in str(report)
    assert report.repeat_match > 0.99 > report.action_match and "Simulating" in capsys.readouterr().err
    assert model.n_components <= 8 and model._n_updates == pytest.approx(8000, abs=64) and model.train_freq.frequency == 2
    assert 2 * model.replay_buffer.size() == len(log) and model.n_envs == 2
    timid = mean_return(Tank(), timid_pump, 0, 10)
    assert mean_return(Tank(), model, 0, 10) > 0.6 * timid

    model.save(tmp_path / "model")
    loaded = SGMMQ.load(tmp_path / "model").log_report
    assert loaded == report and len(loaded.plot(tmp_path / "run.png").axes) == 8 and (tmp_path / "run.png").exists()
    assert (
        mean_return(Tank(), model.learn(1000), 0, 10) > 0.6 * timid and model.exploration_rate == model.exploration_final_eps
    )


def test_a_worse_policy_warns_and_so_does_a_wild_reward():
    log = dataclasses.replace(tank_log(), rewards=np.where(np.arange(1000) == 5, -1000, tank_log().rewards))
    with pytest.warns(UserWarning, match="estimated to be worse"), pytest.warns(UserWarning, match="outlying"):
        model = SGMMQ.from_log(log, n_updates=1, learning_rate=0, seed=0)
    assert model.log_report.verdict == "worse" and "do not put it on the plant" in " ".join(model.log_report.warnings)
    assert model.log_report.n_wild_rewards == 1 and model.replay_buffer.rewards.min() > -2


@pytest.mark.filterwarnings("ignore:This policy is estimated")
def test_high_caution_keeps_the_direct_fit_which_the_simulator_still_judges():
    report = SGMMQ.from_log(tank_log(), n_updates=300, caution=3, seed=0).log_report
    assert report.route == "direct" and "only judges" in str(report) and "in the simulator is" in report.reason


def test_without_a_good_simulator_the_verdict_is_unknown_and_the_report_says_why():
    poor, none = (SGMMQ.from_log(read(table(n_rows, hold=10**6)), n_updates=20).log_report for n_rows in (500, 50))
    assert (poor.route, poor.verdict, none.route, none.verdict) == ("direct", "unknown") * 2
    assert "too poor to use" in str(poor) and poor.plot().axes and "No simulator was fitted: it has 49" in str(none)
    with pytest.raises(ValueError, match="no free run"):
        none.plot()


def test_the_benchmark_counts_verdicts_and_resumes(tmp_path, monkeypatch, capsys):
    fits = iter([_verdicts.Fit(-10, cost, "simulator", "better", 1, None) for cost in (-5, -20, -10.2)])
    monkeypatch.setattr(_verdicts, "run", lambda *_: next(fits))
    path = tmp_path / "fits.jsonl"
    words = ["verdicts", "--cases", "tank", "--keep", str(path), "--seeds", "0", "1"]
    benchmark(words)
    path.write_text(path.read_text() + '[["tank", 2, 30], [-1')
    benchmark([*words, "2"])
    benchmark([*words, "2"])
    last = capsys.readouterr().out.split("| tank |")[-1]
    assert "0.50 better, 2.00 better, 1.02 better" in last and "| worse | 1 | 0 | 0 |" in last
