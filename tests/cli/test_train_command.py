import re
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

from sb3_sgmm import SGMMQ
from sb3_sgmm.cli import verdict
from sb3_sgmm.training.progress import Returns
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
def test_the_zoos_own_output_is_a_flag_away(run, flags, has_tables):
    printed = run(f"{TRAIN} {flags} --eval-episodes 3")
    assert ("rollout/" in printed) == has_tables and "600/600" not in printed
    assert "in 3 new episodes" in printed


def test_without_evaluation_no_second_environment_is_made(run, monkeypatch):
    made = []
    monkeypatch.setitem(gym.registry, "Quiz-v0", EnvSpec("Quiz-v0", lambda **_: made.append(Quiz()) or made[-1]))
    printed = run(f"{TRAIN} --eval-freq -1")
    assert len(made) == 1
    assert "training episodes" in fact("Return", printed) and 0.3 < float(fact("Random play", printed)) < 0.7


def test_an_interrupted_run_is_saved_and_judged(run, monkeypatch):
    def interrupt_once(model):
        if model.num_timesteps == 300:
            raise KeyboardInterrupt

    monkeypatch.setattr(SGMMQ, "_update_exploration_rate", interrupt_once)
    assert fact("Training", run(TRAIN)).startswith("300 steps") and SGMMQ.load(MODEL).num_timesteps == 300


def test_another_algorithm_is_offered_a_student(run):
    printed = run("train --algo dqn --env CartPole-v1 -n 64 --eval-episodes 2")
    assert suggested(printed) == ["distill logs/dqn/CartPole-v1_1/CartPole-v1.zip -o student.json"]
    assert fact("Threshold", printed) == "475" and "Gaussians," not in printed


@pytest.mark.parametrize(
    ("learned", "threshold", "expected"),
    [
        ([9, 11], 10, "is solved"),
        ([8, 10], 10, "not solved yet"),
        ([0, 3], 10, "not clearly better than random"),
        ([0, 3], None, "not clearly better than random"),
        ([8, 10], None, "beats random play"),
        (None, 10, "no score"),
    ],
)
def test_the_headline_follows_the_scores(learned, threshold, expected):
    scores = learned and verdict.Scores(Returns.of(learned), Returns.of([0, 2]), "")
    assert expected in str(verdict.Verdict("Task", scores, threshold, 1, 1.0, 0.0, None, "model.zip")).splitlines()[0]


@pytest.mark.parametrize(
    ("started", "program"),
    [(["python", ".venv/bin/sb3-sgmm"], [".venv/bin/sb3-sgmm"]), (["python", "-m"], [sys.executable, "-m", "sb3_sgmm"])],
)
def test_a_command_that_is_not_on_the_path_is_named_so_that_it_runs(monkeypatch, started, program):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "orig_argv", started)
    assert verdict._program() == program
