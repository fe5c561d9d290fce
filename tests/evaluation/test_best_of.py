"""``SGMMQ.best_of`` and ``sb3-sgmm train --runs``, in real worker processes."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import zipfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_sgmm import SGMMQ, compare
from sb3_sgmm.evaluation import BestOfReport
from sb3_sgmm.evaluation._selection import plan_runs

slow = pytest.mark.slow
QUICK = {"learning_starts": 50, "n_jobs": 1, "verbose": 0}


class Gate(gym.Env):
    """
    One step, which pays 1 for opening above a level of 1,000 and for shutting below it. Always opening earns about 0.75.

    :param troubles: What befalls the run that has each of these seeds
    """

    observation_space = spaces.Box(900, 1100, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, troubles=(), parent=None, render_mode=None):
        self.troubles, self.parent = dict(troubles), parent

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        trouble = self.troubles.get(seed)
        if trouble == "raise":
            raise RuntimeError("the gate jammed")
        if trouble == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if trouble == "interrupt":
            os.kill(self.parent, signal.SIGINT)
            time.sleep(600)
        self.level = self.np_random.uniform(975, 1075, 1).astype(np.float32)
        return self.level, {}

    def step(self, action):
        return self.level.copy(), float(action == (self.level[0] > 1000)), True, False, {}


@pytest.fixture
def ctrl_c():
    """A background job ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@slow
def test_the_best_run_is_returned_and_scored_on_fresh_episodes(tmp_path, capsys):
    options = QUICK | {"n_jobs": 2, "verbose": 1}
    model = SGMMQ.best_of(3, "MlpPolicy", Gate, 500, vary={"learning_rate": [0, 0.01]}, seed=4, n_eval_episodes=200, **options)
    report = model.best_of_report
    assert [(run["seed"], run["settings"]["learning_rate"]) for run in report.runs] == [(4, 0), (5, 0.01), (6, 0)]
    means = [run["mean_return"] for run in report.runs]
    assert report.winner == np.argmax(means) == 1 and (model.seed, model.learning_rate) == (5, 0.01)

    fresh = {key: np.mean(returns) for key, returns in report.returns.items()}
    assert fresh == pytest.approx({"model": 0.97, "random": 0.5, "constant": 0.75}, abs=0.1) and report.constant_action == 1
    printed = capsys.readouterr().out
    assert str(report) in printed and "[3/3]" in printed and "not clearly" not in printed

    alone = SGMMQ("MlpPolicy", Gate(), 0.01, learning_starts=50, seed=5).learn(500)
    levels = np.linspace(975, 1075, 9, dtype=np.float32)[:, None]
    np.testing.assert_allclose(model.q_values(levels), alone.q_values(levels), rtol=1e-5, atol=1e-6)
    assert alone.best_of_report is None

    model.learn(60).save(tmp_path / "model")
    assert SGMMQ.load(tmp_path / "model").best_of_report == report
    assert ":serialized:" not in json.loads(zipfile.ZipFile(tmp_path / "model.zip").read("data"))["_best_of"]


@slow
def test_runs_meet_the_same_episodes_and_the_winner_meets_others():
    class Lottery(Gate):
        def step(self, action):
            return self.level, float(self.level[0]), True, False, {}

    report = SGMMQ.best_of(2, "MlpPolicy", Lottery(), 10, seed=0, **QUICK).best_of_report
    first, second = (run["mean_return"] for run in report.runs)
    assert first == second != np.mean(report.returns["model"]) and report.winner == 0
    assert report.returns["model"] == report.returns["random"] == report.returns["constant"]
    assert "not clearly better than random play" in str(report) and "than always taking the action" in str(report)


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "make_env",
    [lambda: VecNormalize(DummyVecEnv([Gate] * 2)), lambda: gym.wrappers.NormalizeObservation(Gate())],
    ids=["VecNormalize", "Gymnasium"],
)
def test_the_model_comes_with_the_statistics_of_its_training(make_env):
    model = SGMMQ.best_of(1, "MlpPolicy", make_env, 600, seed=0, n_eval_episodes=100, **QUICK)
    assert model.best_of_report.runs[0]["mean_return"] > 0.88
    assert compare({"best": model}, model.env, 100).returns["best"].mean() > 0.88


@slow
def test_a_run_that_fails_costs_only_itself():
    with pytest.warns(UserWarning, match="2 of 3 runs failed.*the gate jammed"):
        model = SGMMQ.best_of(3, "MlpPolicy", partial(Gate, {0: "raise", 1: "die"}), 10, seed=0, **QUICK)
    assert model.seed == 2 and re.search("Run 1: RuntimeError: the gate jammed\nRun 2: .* died", str(model.best_of_report))
    with pytest.raises(ValueError, match=r"Every run failed.*Did you mean 'gamma'"):
        SGMMQ.best_of(2, "MlpPolicy", Gate, 10, gama=0.9, **QUICK)


@slow
def test_ctrl_c_keeps_the_best_so_far(ctrl_c):
    make_env = partial(Gate, {1: "interrupt"}, os.getpid())
    report = SGMMQ.best_of(3, "MlpPolicy", make_env, 10, seed=0, **QUICK).best_of_report
    assert [run["failure"] for run in report.runs] == [None, "It was interrupted.", "It was interrupted."]
    assert len(report.returns["model"]) == 30
    with pytest.raises(KeyboardInterrupt):
        SGMMQ.best_of(2, "MlpPolicy", make_env, 10, seed=1, **QUICK)


@slow
def test_a_baseline_that_breaks_the_plant_does_not_cost_the_model():
    class Fragile(Gate):
        def step(self, action):
            return self.level, np.nan if os.getpid() == self.parent and action else 0.0, True, False, {}

    with pytest.warns(UserWarning, match="could not be scored"):
        report = SGMMQ.best_of(1, "MlpPolicy", Fragile(parent=os.getpid()), 10, seed=0, **QUICK).best_of_report
    assert "random" not in report.returns and report.constant_action == 0


@slow
def test_a_script_needs_no_main_guard_and_may_register_its_own_task(tmp_path):
    script = """
import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv
from sb3_sgmm import SGMMQ

class Own(CartPoleEnv):
    pass

print("started")
gym.register("Own-v0", "__main__:Own", max_episode_steps=3)
SGMMQ.best_of(1, "MlpPolicy", lambda: gym.make("Own-v0"), 10, n_eval_episodes=2)
"""
    (tmp_path / "script.py").write_text(script)
    printed = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert printed.count("started") == 1 and "return 3\n" in printed


@slow
def test_a_dask_cluster_chooses_as_local_workers_do():
    distributed = pytest.importorskip("distributed")
    options = QUICK | {"seed": 0, "vary": {"gamma": [0.9, 7]}, "n_jobs": None}
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **loopback) as cluster:
        with pytest.warns(UserWarning, match="1 of 3 runs failed.*gamma"):
            remote = SGMMQ.best_of(3, "MlpPolicy", Gate, 150, scheduler=cluster.scheduler_address, **options)
    with pytest.warns(UserWarning, match="1 of 3 runs failed.*gamma"):
        assert SGMMQ.best_of(3, "MlpPolicy", Gate, 150, **options).best_of_report == remote.best_of_report


def test_runs_take_the_combinations_in_turn():
    runs = plan_runs(5, {"a": [1, 2], "b": np.array([3, 4])}, seed=7)
    assert [(run.seed, *run.settings.values()) for run in runs] == [(7, 1, 3), (8, 1, 4), (9, 2, 3), (10, 2, 4), (11, 1, 3)]


def test_a_report_without_fresh_scores_says_so():
    run = {"seed": 0, "settings": {}, "mean_return": 1.0, "failure": None}
    assert "has not been scored" in str(BestOfReport([run], 0, 30, {}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_runs": 0}, "number of runs"),
        ({"total_timesteps": float("inf")}, "total_timesteps"),
        ({"vary": {"gamma": 0.9}}, "list of values for 'gamma'"),
        ({"vary": {"seed": [1, 2]}}, "seed of its own"),
        ({"vary": {"gamma": [0.8, 0.9, 0.99]}}, "3 combinations"),
        ({"vary": {"gamma": [0.9]}, "gamma": 0.8}, "both an argument and in vary"),
        ({"env": DummyVecEnv([Gate])}, "environment of its own"),
        ({"env": lambda: "CartPole-v1"}, "must return a Gymnasium environment"),
        ({"env": "CartPoll-v1"}, "Cannot make"),
        ({"env": Gate(parent=(each for each in ()))}, "cannot be sent"),
        ({"n_jobs": 0}, "number of jobs"),
    ],
)
def test_bad_input_is_refused_before_any_run(changes, message):
    with pytest.raises(ValueError, match=message):
        SGMMQ.best_of(**{"n_runs": 2, "policy": "MlpPolicy", "env": Gate, "total_timesteps": 10, **changes})


TRAIN = "train --algo sgmmq --env Gate-v0 --seed 4"
FOLDER = Path("logs/sgmmq/Gate-v0_1")


@pytest.fixture
def register_gate(monkeypatch):
    def register(**kwargs):
        monkeypatch.setitem(gym.registry, "Gate-v0", EnvSpec("Gate-v0", Gate, max_episode_steps=1, kwargs=kwargs))

    register()
    return register


@slow
def test_the_command_saves_the_best_run_as_a_run_of_the_zoo(run, register_gate):
    flags = "--runs 3 --vary learning_rate:0,lin_0.01 --eval-episodes 100 -params learning_starts:50 normalize:True"
    printed = run(f"{TRAIN} -n 500 {flags}")
    assert re.search(r"2 +5 +lin_0.01 +[\d.]+ +best", printed) and "beats random play" in printed
    facts = [float(re.search(rf"^  {name} +([\d.]+)", printed, re.M)[1]) for name in ("Return", "Random play", "Constant")]
    assert facts == pytest.approx([0.97, 0.5, 0.75], abs=0.12)
    assert [path.name for path in FOLDER.parent.iterdir()] == [FOLDER.name] and "best" in (FOLDER / "runs.txt").read_text()
    assert yaml.unsafe_load((FOLDER / "Gate-v0/args.yml").read_text())["seed"] == 5
    assert yaml.unsafe_load((FOLDER / "Gate-v0/config.yml").read_text())["learning_rate"] == "lin_0.01"
    assert float(re.search(r"Return +([\d.]+)", run(f"compare {FOLDER}/Gate-v0.zip --episodes 100"))[1]) > 0.88


@slow
@pytest.mark.filterwarnings("ignore:1 of 4 runs failed")
def test_an_interrupted_command_keeps_the_best_run_of_any_algorithm(run, register_gate, ctrl_c):
    register_gate(troubles={4: "raise", 6: "interrupt"}, parent=os.getpid())
    Path("own.yml").write_text("Gate-v0: {policy: MlpPolicy, n_timesteps: 8, buffer_size: 10}")
    printed = run("train --algo dqn --env Gate-v0 -conf own.yml --seed 4 --runs 4 --jobs 1")
    assert re.search(r"2 +5 +[\d.]+ +best", printed) and "Run 3: It was interrupted" in printed
    assert Path("logs/dqn/Gate-v0_1/Gate-v0.zip").is_file()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--jobs 2", "--jobs is for several runs"),
        ("--runs 0", "number of runs"),
        ("--runs 2 -optimize", "cannot be combined"),
        ("--runs 2 --vary gama:0.9,0.99", "Did you mean 'gamma'"),
        ("--runs 2 --vary gamma:0.9,0.99 -params gamma:0.8", "given twice"),
        ("--runs 1 --vary 'policy_kwargs:dict(n_components=4, n_factors=1),dict()'", "2 combinations"),
        pytest.param("--runs 1 -params gamma:7", "Every run failed", marks=slow),
    ],
)
def test_a_refused_command_leaves_no_folder(run, register_gate, capsys, flags, message):
    with pytest.raises(SystemExit):
        run(f"{TRAIN} -n 10 {flags}")
    assert message in capsys.readouterr().err and not Path("logs").exists()
