"""The zoo's commands, run as a user runs them."""

import os
import subprocess
import sys

import gymnasium as gym
import imageio
import numpy as np
import optuna
import pytest
import yaml
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import VecEnvWrapper

from sb3_sgmm import SGMMQ, cli
from sb3_sgmm.benchmark._plan import Selection, plan_cells
from sb3_sgmm.benchmark._run import execute
from sb3_sgmm.benchmark._suite import read_suite

CONFIG = """\
CartPole-v1:
  policy: MlpPolicy
  n_timesteps: 4e2
  learning_rate: 1e-3
  learning_starts: 2e2
  policy_kwargs:
    n_components: 1.2e1
    n_factors: 2
"""
MODEL = "logs/sgmmq/CartPole-v1_1/CartPole-v1.zip"


def python(folder, *arguments):
    variables = os.environ | {"SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "dummy", "OMP_NUM_THREADS": "1"}
    result = subprocess.run([sys.executable, *arguments], cwd=folder, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result


def sb3_sgmm(folder, words):
    return python(folder, "-m", "sb3_sgmm", *words.split())


@pytest.mark.slow
def test_train_enjoy_film_and_continue(tmp_path, run):
    # As Notepad saves it.
    (tmp_path / "mine.yml").write_text(CONFIG, encoding="utf-8-sig", newline="\r\n")
    training = sb3_sgmm(tmp_path, "train --algo sgmmq --env CartPole-v1 -conf mine.yml --seed 0 --save-replay-buffer")
    # No warnings: the only line allowed is the notice of a first run.
    assert [line for line in training.stderr.splitlines() if "compiling the update" not in line] == []
    model = SGMMQ.load(tmp_path / MODEL)
    assert (model.num_timesteps, model.lr_schedule(0.5), model.n_components) == (400, 1e-3, 12)

    printed = run(
        "enjoy --algo sgmmq --env CartPole-v1 -n 501 --no-render",
        "record_video --algo sgmmq --env CartPole-v1 -n 10 -o videos",
        # With the shipped config this time, which must leave the saved settings alone.
        f"train --algo sgmmq --env CartPole-v1 -i {MODEL} -n 300",
    )
    assert "Episode Reward" in printed

    (video,) = (tmp_path / "videos").glob("*.mp4")
    with imageio.get_reader(video) as reader:
        frames = np.array(list(reader.iter_data()))
    assert len(frames) >= 10
    assert np.any(frames[0] != frames[-1])

    assert "Loading replay buffer" in printed
    continued = SGMMQ.load(tmp_path / MODEL.replace("_1/", "_2/"))
    assert (continued.lr_schedule(0.5), continued.n_components) == (1e-3, 12)
    assert continued._n_updates > model._n_updates
    assert np.any(continued.q_values(np.zeros(4)) != model.q_values(np.zeros(4)))


@pytest.mark.slow
def test_tune_then_train_with_a_trial(tmp_path, run):
    (tmp_path / "mine.yml").write_text(CONFIG)
    train = "train --algo sgmmq --env CartPole-v1 -conf mine.yml --storage study.log --study-name mine --seed 0"
    tune = f"{train} -optimize --n-trials 2 --no-optim-plots --optimization-log-path trials --eval-episodes 1"
    run(tune, f"{train} --trial-id 0 -f final")
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(tmp_path / "study.log")))
    trials = optuna.load_study(study_name="mine", storage=storage).trials
    assert [trial.state.name for trial in trials] == ["COMPLETE", "COMPLETE"]
    assert len(list(tmp_path.glob("logs/sgmmq/report_*.csv"))) == 1

    for path, trial in [
        ("trials/trial_0/best_model.zip", trials[0]),
        ("trials/trial_1/best_model.zip", trials[1]),
        (MODEL.replace("logs", "final"), trials[0]),
    ]:
        model, point = SGMMQ.load(tmp_path / path), trial.params
        assert model.policy_kwargs["n_factors"] == 2
        assert model.policy_kwargs["n_components"] == point["n_components"]
        assert [model.lr_schedule(left) for left in (1, 0.5, 0)] == [point["learning_rate"], point["learning_rate"] / 2, 0]
        assert (model.batch_size, model.gamma) == (2 ** point["batch_size_pow"], 1 - point["one_minus_gamma"])
        for name in ("tau", "advantage_coef", "sparsity_coef"):
            assert getattr(model, name) == point[name]


@pytest.mark.slow
def test_the_zoos_own_algorithms_are_still_served(run):
    commands = ["train --algo {} --env CartPole-v1 -n 64", "enjoy --algo {} --env CartPole-v1 -n 501 --no-render -f logs"]
    printed = run(*[command.format(algo) for algo in ("dqn", "ppo", "qrdqn") for command in commands])
    assert printed.count("Mean reward") == 3
    for algo in "dqn", "ppo", "qrdqn":
        assert os.path.join("rl_zoo3", "hyperparams", f"{algo}.yml") in printed


@pytest.mark.slow
def test_a_users_own_script_finds_the_shipped_config(tmp_path):
    (tmp_path / "train.py").write_text(
        "from rl_zoo3.train import train\nfrom sb3_sgmm.zoo import register\nregister()\nregister()\ntrain()\n"
    )
    printed = python(tmp_path, "train.py", *"--algo sgmmq --env FrozenLake-v1 -n 50".split()).stdout
    assert "Using 'default' hyperparameters" in printed
    saved = yaml.unsafe_load((tmp_path / "logs/sgmmq/FrozenLake-v1_1/FrozenLake-v1/config.yml").read_text())
    assert saved["policy"] == "MlpPolicy"
    assert SGMMQ.load(tmp_path / "logs/sgmmq/FrozenLake-v1_1/FrozenLake-v1.zip").num_timesteps == 50


@pytest.mark.slow
def test_masks_reach_every_evaluation(tmp_path, monkeypatch, capsys):
    # This environment fails on a forbidden action.
    monkeypatch.setitem(
        gym.registry, "Doors-v0", gym.envs.registration.EnvSpec("Doors-v0", "tests.tasks:Doors", kwargs={"in_info": True})
    )
    monkeypatch.chdir(tmp_path)
    training = "train --algo sgmmq --env Doors-v0 -n 200 --seed 0 -params use_masking:True learning_starts:50"
    (tmp_path / "suite.yml").write_text(
        "tasks: [Doors-v0]\nentries: [{algo: sgmmq, steps: 200, hyperparams: {use_masking: true}}]"
    )
    cli.main(f"{training} --eval-freq 100 --verbose 1".split())
    assert SGMMQ.load("logs/sgmmq/Doors-v0_1/best_model.zip").use_masking
    cli.main(f"{training} -optimize --n-trials 1 --n-evaluations 1 --no-optim-plots".split())
    cli.main("enjoy --algo sgmmq --env Doors-v0 -n 11 --no-render --exp-id 1".split())
    printed = capsys.readouterr().out
    assert "Eval num_timesteps=200" in printed and "Best trial" in printed and "Episode Reward" in printed
    run = plan_cells(read_suite("suite.yml"), Selection())[0].runs()[0]
    assert -15 <= execute(run)["return"] <= -7


class NoFirstAction(VecEnvWrapper):
    """Gives masks where the environments have none, and holds the agent to them."""

    def reset(self):
        self.reset_infos = [{"action_mask": [0, 1]}] * self.num_envs
        return self.venv.reset()

    def step_async(self, actions):
        assert np.all(actions == 1)
        self.venv.step_async(actions)

    def step_wait(self):
        *outcome, infos = self.venv.step_wait()
        return *outcome, [{**info, "action_mask": [0, 1]} for info in infos]


def as_matrix(env):
    return gym.wrappers.TransformAction(env, lambda action: action.mean(keepdims=True)[0], gym.spaces.Box(-2, 2, (2, 2)))


def write_config(folder, **settings):
    entry = {"policy": "MlpPolicy", "n_timesteps": 120, "learning_starts": 60, **settings}
    (folder / "mine.yml").write_text(yaml.safe_dump({"default": entry}))


@pytest.mark.parametrize(
    "env_id, settings, noise",
    [
        ("Pendulum-v1", {}, None),
        ("Pendulum-v1", {"noise_type": "ornstein-uhlenbeck", "noise_std": "3e-1", "n_envs": 2}, OrnsteinUhlenbeckActionNoise),
        ("Pendulum-v1", {"noise_type": "normal", "noise_std": 0.3, "env_wrapper": f"{__name__}.as_matrix"}, NormalActionNoise),
        ("Pendulum-v1", {"normalize": True, "frame_stack": 2}, None),
        ("Blackjack-v1", {"normalize": "{'norm_obs': False}"}, None),
        ("CartPole-v1", {"use_masking": True, "vec_env_wrapper": f"{__name__}.NoFirstAction"}, None),
    ],
    ids=["a Box", "noise", "a matrix of actions", "normalised frames", "a Tuple's rewards normalised", "a wrapper's masks"],
)
@pytest.mark.slow
def test_an_entry_trains_evaluates_plays_continues_and_tunes(env_id, settings, noise, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, **settings)
    training = f"train --algo sgmmq --env {env_id} -conf mine.yml --seed 0 --eval-episodes 1"
    cli.main(f"{training} --eval-freq 120 --verbose 1".split())
    cli.main(f"enjoy --algo sgmmq --env {env_id} -n 201 --no-render".split())
    cli.main(f"{training} -i logs/sgmmq/{env_id}_1/{env_id}.zip".split())
    cli.main(f"{training} -optimize --n-trials 1 --n-evaluations 1 --no-optim-plots --optimization-log-path trials".split())
    printed = capsys.readouterr().out
    assert "Eval num_timesteps=120" in printed and "Episode Reward" in printed and "Best trial" in printed
    paths = [f"logs/sgmmq/{env_id}_{number}/{env_id}.zip" for number in (1, 2)]
    first, continued, tuned = map(SGMMQ.load, [*paths, "trials/trial_0/best_model.zip"])
    assert continued._n_updates > first._n_updates > 0
    for model in (first, continued, tuned):
        used = getattr(model.action_noise, "base_noise", model.action_noise)
        assert (used and type(used)) is noise
        assert noise is None or used._sigma.tolist() == [0.3] * gym.spaces.flatdim(model.action_space)


@pytest.mark.parametrize(
    "env_id, settings, message",
    [
        ("Pendulum-v1", {"noise_std": 0.1}, "go together"),
        ("Pendulum-v1", {"noise_type": "normal"}, "go together"),
        ("Pendulum-v1", {"noise_type": "norml", "noise_std": 0.1}, "Did you mean 'normal'"),
        ("Pendulum-v1", {"noise_type": "normal", "noise_std": -1}, "0 or more"),
        ("Pendulum-v1", {"noise_type": "normal", "noise_std": [0.1, 0.2]}, "2 numbers for 1 actuators"),
        ("CartPole-v1", {"noise_type": "normal", "noise_std": 0.1}, "only be used with Box"),
    ],
)
def test_bad_noise_is_refused(env_id, settings, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, **settings)
    with pytest.raises(SystemExit, match="1"):
        cli.main(f"train --algo sgmmq --env {env_id} -conf mine.yml".split())
    assert message in capsys.readouterr().err and os.listdir() == ["mine.yml"]


@pytest.mark.parametrize(
    "words", ["--algo sgmmq -params gamma:2", "--algo sgmmq -params use_masking:True", "-params batch_size:1"]
)
def test_a_refused_run_leaves_no_folder(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="1"):
        cli.main(["train", "--env", "CartPole-v1", *words.split()])
    assert os.listdir() == []
    assert ("add --algo sgmmq" in capsys.readouterr().err) == ("--algo" not in words)
