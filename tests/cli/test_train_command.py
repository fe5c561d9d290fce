import re
import signal
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.classic_control import PendulumEnv
from gymnasium.envs.registration import EnvSpec

from sb3_sgmm import SGMMQ
from sb3_sgmm.cli import _verdict as verdict
from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.zoo._commands import terminate_as_interrupt
from tests.tasks import Quiz

TRAIN = "train --algo sgmmq --env Quiz-v0 -n 600 --seed 0 -params learning_starts:100"
MODEL = "logs/sgmmq/Quiz-v0_1/Quiz-v0.zip"


@pytest.fixture(autouse=True)
def registered_quiz(monkeypatch):
    monkeypatch.setitem(gym.registry, "Quiz-v0", EnvSpec("Quiz-v0", Quiz, reward_threshold=0.8, max_episode_steps=1))


def fact(name, printed):
    return re.search(rf"^  {name} +(.*)", printed, re.MULTILINE)[1]


def suggested(printed):
    return re.findall(r"^  .*sb3.sgmm (.*)", printed, re.MULTILINE)


@pytest.mark.slow
def test_a_bar_and_a_verdict_take_the_tables_place_and_its_commands_run(run):
    printed = run(f"{TRAIN} -f 'my runs'")
    path = MODEL.replace("logs", "my runs")
    assert "600/600" in printed and "rollout/" not in printed and printed.count("\n") < 25
    assert "Quiz-v0 is solved." in printed
    assert float(fact("Return", printed).split()[0]) >= 0.8 > float(fact("Random play", printed)) > 0.2
    assert (fact("Threshold", printed), fact("Model", printed)) == ("0.8", path)
    assert re.match(r"600 steps in \d+\.\d seconds", fact("Training", printed))
    assert fact("Size", printed).startswith(f"{SGMMQ.load(path).n_components} Gaussians")

    explain, export = suggested(printed)
    run(f"{explain} --no-frames")
    run(export)
    assert "policy_act" in Path("policy.h").read_text() and Path("report.html").stat().st_size > 1000


@pytest.mark.parametrize(("flags", "has_tables"), [("--verbose 1", True), ("--log-interval 50", True), ("--verbose 0", False)])
@pytest.mark.slow
def test_the_zoos_own_output_is_a_flag_away(run, flags, has_tables):
    printed = run(f"{TRAIN} {flags} --eval-episodes 3")
    assert ("rollout/" in printed) == has_tables and "600/600" not in printed
    assert "in 3 new episodes" in printed


@pytest.mark.slow
def test_without_evaluation_no_second_environment_is_made(run, monkeypatch):
    made = []
    monkeypatch.setitem(gym.registry, "Quiz-v0", EnvSpec("Quiz-v0", lambda **_: made.append(Quiz()) or made[-1]))
    printed = run(f"{TRAIN} --eval-freq -1")
    assert len(made) == 1
    assert "training episodes" in fact("Return", printed) and 0.3 < float(fact("Random play", printed)) < 0.7


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_an_interrupted_run_is_saved_and_judged(run, monkeypatch, number):
    class Interrupted(Quiz):
        n_steps = 0

        def step(self, action):
            self.n_steps += 1
            if self.n_steps == 301:
                # Or the signal would end the tests.
                assert callable(signal.getsignal(number))
                signal.raise_signal(number)
            return super().step(action)

    monkeypatch.setitem(gym.registry, "Quiz-v0", EnvSpec("Quiz-v0", Interrupted))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert fact("Training", run(TRAIN)).startswith("300 steps") and SGMMQ.load(MODEL).num_timesteps == 300
    finally:
        signal.signal(signal.SIGINT, before)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_sigterm_waits_for_an_update_also_in_a_job_that_ignores_ctrl_c():
    reached = []
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with pytest.raises(KeyboardInterrupt), terminate_as_interrupt():
            signal.raise_signal(signal.SIGINT)
            assert callable(signal.getsignal(signal.SIGTERM))
            with uninterrupted():
                signal.raise_signal(signal.SIGTERM)
                reached.append("the end of the update")
        assert reached and signal.getsignal(signal.SIGINT) is signal.SIG_IGN
    finally:
        signal.signal(signal.SIGINT, before)


class Wage(Quiz):
    def __init__(self, pay=1.0, render_mode=None):
        super().__init__()
        self.pay = pay

    def step(self, action):
        return self.observation.copy(), self.pay, False, False, {}


@pytest.mark.parametrize(
    ("algo", "flags", "expected"), [("sgmmq", "", -12), ("dqn", "", -12), ("sgmmq", "--eval-env-kwargs pay:-2.0", -20)]
)
def test_evaluations_play_the_task_of_the_config(run, monkeypatch, algo, flags, expected):
    monkeypatch.setitem(gym.registry, "Wage-v0", EnvSpec("Wage-v0", Wage, reward_threshold=10, max_episode_steps=10))
    entry = "policy: MlpPolicy, n_timesteps: 20, env_kwargs: {pay: -1.0, max_episode_steps: 12}"
    Path("config.yml").write_text(f"Wage-v0: {{{entry}}}")
    printed = run(f"train --algo {algo} --env Wage-v0 -conf config.yml --eval-freq 20 --eval-episodes 5 {flags}")
    assert float(fact("Return", printed).split()[0]) == expected and "is solved" not in printed
    assert (np.load(f"logs/{algo}/Wage-v0_1/evaluations.npz")["results"] == expected).all()


def test_the_warm_up_is_random_play_and_no_part_of_the_policys_score():
    class Counting(Quiz):
        n_steps = 0

        def step(self, action):
            self.n_steps += 1
            return self.observation, float(self.n_steps), True, False, {}

    scores = verdict.scores_of_training(SGMMQ("MlpPolicy", Counting(), learning_starts=20).learn(23))
    assert (scores.random.mean, scores.learned.mean, scores.beats_random) == (10.5, 22, None)


def test_another_algorithm_is_offered_a_student(run):
    printed = run("train --algo dqn --env CartPole-v1 -n 64 --eval-episodes 2")
    assert suggested(printed) == ["distill logs/dqn/CartPole-v1_1/CartPole-v1.zip -o student.json"]
    assert fact("Threshold", printed) == "475" and "Gaussians," not in printed


RANDOM = [0, 1, 2] * 7


@pytest.mark.parametrize(
    ("learned", "random", "threshold", "expected"),
    [
        ([9, 11] * 3, RANDOM, 10, "is solved"),
        ([8, 10] * 3, RANDOM, 10, "not solved yet"),
        ([0, 3] * 3, RANDOM, 10, "not clearly better than random"),
        ([0, 3] * 3, RANDOM, None, "not clearly better than random"),
        (RANDOM, RANDOM, None, "not clearly better than random"),
        ([1] * 20, [1] * 20, None, "not clearly better than random"),
        ([8, 10] * 3, RANDOM, None, "beats random play"),
        ([8, 10] * 3, [*RANDOM, -1e9], None, "beats random play"),
        ([9] * 19 + [-1e9], RANDOM, None, "not clearly better than random"),
        ([9], [0], None, "takes 5 episodes"),
        ([11], RANDOM, 10, "takes 5 episodes"),
        ([8, 10] * 3, [0], None, "is done"),
        (None, RANDOM, 10, "no score"),
    ],
)
def test_the_headline_follows_the_scores(learned, random, threshold, expected):
    scores = learned and verdict.Scores.of(learned, random, "")
    assert expected in str(verdict.Verdict("Task", scores, threshold, 1, 1.0, 0.0, None, "model.zip")).splitlines()[0]


@pytest.mark.parametrize(
    ("started", "program"),
    [(["python", ".venv/bin/sb3-sgmm"], [".venv/bin/sb3-sgmm"]), (["python", "-m"], [sys.executable, "-m", "sb3_sgmm"])],
)
def test_a_command_that_is_not_on_the_path_is_named_so_that_it_runs(monkeypatch, started, program):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "orig_argv", started)
    assert verdict._program() == program


@pytest.mark.slow
def test_a_film_is_of_the_configs_task(run, monkeypatch):
    made = []

    def make(**arguments):
        made.append(arguments.get("g"))
        return PendulumEnv(**arguments)

    monkeypatch.setitem(gym.registry, "Moon-v0", EnvSpec("Moon-v0", make, max_episode_steps=5))
    Path("config.yml").write_text("Moon-v0: {policy: MlpPolicy, n_timesteps: 10, env_kwargs: {g: 1.6}}")
    run("train --algo sgmmq --env Moon-v0 -conf config.yml --eval-freq -1", "record_video --algo sgmmq --env Moon-v0 -n 2")
    assert made == [1.6, 1.6]
