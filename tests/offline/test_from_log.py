"""Fitting to a log, the report on it, and learning on."""

import dataclasses
import functools
import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ, Log, PlainMixture
from sb3_sgmm.benchmark.offline.__main__ import main as benchmark
from sb3_sgmm.benchmark.offline._cases import CASES
from sb3_sgmm.benchmark.offline._returns import mean_return
from sb3_sgmm.cli import main
from sb3_sgmm.offline import _fitting
from sb3_sgmm.offline._recipe import RECIPE
from sb3_sgmm.offline._report import hold_back
from sb3_sgmm.simulator import Verdict
from sb3_sgmm.simulator._data import usable_steps


@functools.cache
def recorded(name, n_rows=2000, seed=0):
    return CASES[name]._replace(n_rows=n_rows).record(seed)


@pytest.fixture
def direct(monkeypatch):
    """Keep the direct fit, also where a simulator would be good."""
    monkeypatch.setattr(_fitting, "_improve_in_simulator", lambda *_: _fitting._Findings(Verdict()))


def score(model, name, n_episodes):
    return mean_return(CASES[name].make_env(), lambda obs: model.predict(obs, deterministic=True)[0], 0, n_episodes)


def heater(n_rows=600):
    """One long run of a thermostat, in physical units, with a constant column and text actions."""
    kelvins = np.random.default_rng(0).uniform(285, 300, n_rows)
    setting = np.where(kelvins < 290, "full", np.where(kelvins < 295, "half", "off"))
    return pd.DataFrame(
        {"room (K)": kelvins, "<b>goal</b> */": 293.0, "heater": setting, "watts": 4000 - 200 * (kelvins - 285)}
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_timid_controller_is_beaten_unless_caution_is_high(seed, direct):
    name, case = "tank-timid-noisy", CASES["tank-timid-noisy"]
    env = case.make_env()
    timid = mean_return(env, case._replace(noise=0).controller(env, 0), 0, 10)
    bold, careful = (SGMMQ.from_log(recorded(name, 4000, seed), seed=seed, n_updates=2500, caution=each) for each in (1, 20))
    assert score(bold, name, 10) > 0.7 * timid
    assert score(careful, name, 10) == pytest.approx(timid, rel=0.2)
    assert careful.log_report.action_match > bold.log_report.action_match


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*every reward was the same")
@pytest.mark.parametrize("seed", [0, 1])
def test_an_experts_log_keeps_its_skill_also_while_learning_on(seed):
    log, env = recorded("cartpole-rule", seed=seed), Monitor(gym.make("CartPole-v1"))
    model = SGMMQ.from_log(log, env, seed=seed, n_updates=2000)
    assert model.replay_buffer.size() == len(log) and (model.tau, model.batch_size) == (0.15, 32)
    model.learn(1500)
    assert np.mean(env.get_episode_rewards()) > 400 and model.exploration_rate == model.exploration_final_eps


@pytest.mark.slow
def test_the_penalty_follows_the_log_and_then_fades(direct):
    names = ("cartpole-rule", "cartpole-random")
    expert, random = (SGMMQ.from_log(recorded(name, 5000), seed=0, n_updates=1000) for name in names)
    assert expert.trainer.state.log.penalty_coef > 5 * random.trainer.state.log.penalty_coef > 0
    trainer = expert.trainer
    assert [trainer.scheduled_at(step).objective.penalty_coef for step in (1000, 6000, 11_000)] == [4, 2, 0]


def test_random_discrete_play_is_trained_on_for_less_long(monkeypatch, direct):
    monkeypatch.setattr(_fitting, "RECIPE", RECIPE._replace(base_updates=400, random_updates=(0.0, 300)))
    random = SGMMQ.from_log(recorded("cartpole-random", 5000), seed=0)
    assert random._n_updates == random.trainer.state.plan.end == 300 < RECIPE.n_updates(5000)


@pytest.mark.slow
def test_imitation_answers_in_the_logs_units_and_with_its_names(tmp_path):
    frame, observed = heater(), ["room (K)", "<b>goal</b> */"]
    model = SGMMQ.from_log(Log.read(frame, observed, "watts"), seed=0, n_updates=1500)
    assert model.predict(np.array([290.0, 293.0]))[0] == pytest.approx([3000], abs=100)
    assert model.log_report.action_match > 0.95 and model.log_report.td_error is None and not model.log_report.warnings
    assert (model.log_report.n_held_back, model.log_report.n_held_episodes) == (60, 0)

    SGMMQ.from_log(Log.read(frame, observed, "heater"), seed=0, n_updates=1000).save(tmp_path / "model")
    model = SGMMQ.load(tmp_path / "model")
    actions = model.predict(np.array([[287, 293], [292.5, 293], [298, 293]]))[0]
    assert [model.action_names[action] for action in actions] == ["full", "half", "off"]
    assert "return is unknown" in str(model.log_report)
    mixture = PlainMixture.from_model(model)
    assert mixture.preferences and list(mixture.axis_names) == observed


@pytest.mark.slow
def test_the_report_sees_a_policy_leave_the_log():
    # The reward grows with the action, but the log only ever has small ones.
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=1000), "a": rng.uniform(0, 1, 1000)})
    log = Log.read(frame, "x", "a", lambda rows: rows.a, action_space=spaces.Box(-10, 10))
    reckless, careful = (SGMMQ.from_log(log, seed=0, n_updates=1500, caution=each, gamma=0).log_report for each in (0, 10))
    assert reckless.uncovered > 0.8 and "Raise caution" in str(reckless)
    assert careful.uncovered < 0.1 and "Raise caution" not in str(careful)


@pytest.mark.slow
def test_held_back_episodes_are_whole_and_do_not_shape_the_model(direct):
    log = recorded("cartpole-random")
    held, n_episodes = hold_back(log, usable_steps(log))
    assert n_episodes == log.episode_ends[held].sum() >= 8 and log.episode_ends[:-1][held[1:] != held[:-1]].all()
    spoilt = dataclasses.replace(log, rewards=np.where(held, 1000.0, log.rewards))
    clean, other = (SGMMQ.from_log(each, seed=0, n_updates=100) for each in (log, spoilt))
    np.testing.assert_array_equal(clean.q_values(log.observations), other.q_values(log.observations))
    assert other.log_report.td_error > 900 and "fit new steps much worse" in str(other.log_report)


def test_the_buffer_bootstraps_time_outs_and_not_terminal_states():
    frame = pd.DataFrame({"x": range(12), "a": [2, 3] * 6, "r": range(12), "run": np.repeat([0, 1, 2], 4)})
    model = SGMMQ.from_log(Log.read(frame.assign(terminated=frame.x == 7), "x", "a", "r", "run"), n_updates=5)
    buffer, rows = model.replay_buffer, slice(model.replay_buffer.size())
    assert (
        buffer.observations[rows].ravel().tolist() == buffer.rewards[rows].ravel().tolist() == [0, 1, 2, 4, 5, 6, 7, 8, 9, 10]
    )
    assert buffer.next_observations[rows].ravel().tolist() == [1, 2, 3, 5, 6, 7, 7, 9, 10, 11]
    assert np.flatnonzero(buffer.dones).tolist() == [2, 6, 9] and np.flatnonzero(buffer.timeouts).tolist() == [2, 9]
    assert model.log_report.n_unused == 2 and model.action_names == ("a=2", "a=3")


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "n_envs"), [("Blackjack-v1", 1), ("FrozenLake-v1", 3), ("Pendulum-v1", 2)])
def test_a_table_is_fitted_in_an_environments_spaces(tmp_path, env_id, n_envs):
    env = gym.make(env_id)
    columns = Log.record(env, lambda _: env.action_space.sample(), 100, seed=0).write(tmp_path / "log.csv")
    log = Log.read(tmp_path / "log.csv", columns["observation"], columns["action"], "reward", "episode")
    model = SGMMQ.from_log(log, make_vec_env(env_id, n_envs), n_updates=20, max_components=5).learn(30)
    assert model.observation_space == env.observation_space and model.action_space == env.action_space
    assert model.n_components <= 5 and len(PlainMixture.from_model(model).axis_names) == spaces.flatdim(env.observation_space)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"log": "plant.csv"}, "needs a Log"),
        ({"log": recorded("cartpole-rule", 9)}, "has 9 steps"),
        ({"log": dataclasses.replace(recorded("cartpole-rule", 50), rewards=None), "caution": 2}, "caution has no effect"),
        ({"caution": -1}, "caution must be"),
        ({"env": "Acrobot-v1"}, "observation has 6 entries, but the log's has 4"),
        ({"log": recorded("tank-timid-noisy", 50), "env": "MountainCarContinuous-v0"}, "lies outside the environment's"),
        ({"env": VecNormalize(make_vec_env("CartPole-v1"))}, "VecNormalize"),
        ({"buffer_size": 10}, "cannot hold"),
        ({"use_masking": True}, "no action masks"),
    ],
)
def test_what_cannot_be_fitted_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        SGMMQ.from_log(**({"log": recorded("cartpole-rule", 50)} | changes))


@pytest.mark.slow
def test_the_command_fits_a_model_that_exports_and_explains(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    heater(100).to_csv("plant.csv", sep=";", decimal=",", index=False)
    words = ["fit", "plant.csv", "--observation", "room (K)", "<b>goal</b> */", "--action", "heater", "--n-updates", "50"]
    main([*words, "--choices", "off", "half", "full", "--reward-formula=-abs(`room (K)` - 293) - WATTS / 1000"])
    assert "checked on 10 others" in capsys.readouterr().out
    for path in ("policy.json", "policy.h"):
        main(["export", "plant.zip", path])
    assert json.loads((tmp_path / "policy.json").read_text())["action_names"] == ["off", "half", "full"]
    assert "</b> */" not in (tmp_path / "policy.h").read_text()
    main(["explain", "plant.zip"])
    assert "room" in capsys.readouterr().out
    for more, message in (([], "plant.zip exists"), (["-o", "x.zip", "--reward-formula", "wats"], "Did you mean 'watts'")):
        with pytest.raises(SystemExit):
            main([*words, *more])
        assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_benchmark_prints_a_row_for_a_case(monkeypatch, capsys, direct):
    monkeypatch.setitem(CASES, "short", CASES["tank-timid-noisy"]._replace(n_rows=101))
    benchmark(["returns", "--cases", "short", "--seeds", "0", "--episodes", "1"])
    cells = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    assert cells[:2] == ["short", "101"] and float(cells[4]) == round(recorded("tank-timid-noisy", 101).episode_returns[0])
