"""The choices that the paper leaves open, and the search among them."""

import csv
import inspect

import gymnasium as gym
import numpy as np
import optuna
import pytest
import torch as th

from sb3_sgmm import SGMMQ
from sb3_sgmm.benchmark._experiment import merge_settings
from sb3_sgmm.benchmark.paper import __main__ as search
from sb3_sgmm.benchmark.paper._policy import PaperPolicy
from sb3_sgmm.envs._wrappers import AcrobotAngles
from sb3_sgmm.model._optim import MixtureAdam
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml

START = dict(factor=5, weight=2, weight_std=0.5, mean_std=0.3, width=2, axis_scales=[1, 1, 1, 4], projection_dim=None)

OPEN = {"policy", "n_timesteps", "gamma", "policy_kwargs", "env_wrapper"}


def started(**changes):
    return SGMMQ(PaperPolicy, "CartPole-v1", seed=0, learning_starts=50, policy_kwargs={**START, **changes})


@pytest.mark.parametrize("n_steps", [0, 51], ids=["new", "after the scaling is fitted"])
def test_the_start_is_as_given(n_steps):
    model = started(n_components=2000)
    model.learning_rate = 0.0
    mixture = model.learn(n_steps).q_net.mixture
    weights = mixture.weights.detach()
    assert (mixture.factors[:, 1:] == 5).all()
    np.testing.assert_allclose([weights.mean(), weights.std()], [2, 0.5], rtol=0.05)
    np.testing.assert_allclose(mixture.means.detach().std(dim=0), [0.3, 0.3, 0.3, 1.2], rtol=0.08)
    assert (mixture.whiteners == th.diag(th.tensor([0.5, 0.5, 0.5, 0.125]))).all()


def test_the_start_can_be_off_centre_and_alike_for_all_actions():
    mixture = started(n_components=2000, weight_std=0, common_std=3, centre=[1, 0, 0, -2]).q_net.mixture
    weights = mixture.weights.detach()
    assert (weights[:, 0] == weights[:, 1]).all() and weights.std() == pytest.approx(3, rel=0.05)
    np.testing.assert_allclose(mixture.means.detach().mean(dim=0), [1, 0, 0, -2], atol=0.08)


@pytest.mark.parametrize(
    "changes, message",
    [
        (dict(factor=0), "factor must be a number above 0"),
        (dict(width=-1), "width must be a number above 0"),
        (dict(axis_scales=[1, 2]), "axis_scales must be 4 numbers"),
        (dict(centre=[0]), "centre must be 4 numbers"),
        (dict(axis_scales=[]), "axis_scales must be 4 numbers"),
        (dict(axis_scales=[1, 1, 1, 0]), "Each of axis_scales"),
    ],
)
def test_a_bad_start_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        started(**changes)


def test_a_model_and_its_policy_are_saved(tmp_path):
    model, state = started().learn(100), np.full(4, 0.01, np.float32)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    for loaded in (SGMMQ.load(tmp_path / "model").policy, PaperPolicy.load(tmp_path / "policy")):
        assert loaded._start == model.policy._start
        np.testing.assert_array_equal(loaded.q_values(state), model.q_values(state))


def test_acrobots_four_numbers_are_its_state():
    env = AcrobotAngles(gym.make("Acrobot-v1"))
    env.reset(seed=0)
    for _ in range(150):
        observation, *_ = env.step(2 if env.unwrapped.state[3] > 0 else 0)
        np.testing.assert_allclose(observation, env.unwrapped.state, atol=1e-5)
        assert observation in env.observation_space
    with pytest.raises(ValueError, match="Acrobot's six numbers"):
        AcrobotAngles(gym.make("CartPole-v1"))


@pytest.mark.parametrize("env_id, buffer_size", [("Acrobot-v1", 10_000), ("LunarLander-v3", 100_000)])
def test_the_search_and_the_preset_keep_what_the_paper_states(env_id, buffer_size):
    point, _ = search.suggest(optuna.create_study().ask(), env_id)
    preset, printed = (
        merge_settings(read_yaml(hyperparams_path(name))[env_id]) for name in ("sgmmq_paper.yml", "sgmmq_paper_printed.yml")
    )
    for settings in (point, preset):
        policy = settings["policy_kwargs"]
        assert (settings["learning_rate"], settings["batch_size"], settings["buffer_size"]) == (1e-4, 64, buffer_size)
        assert (policy["n_components"], policy["n_factors"]) == (500, 3)
        assert {name for name in {*printed, *settings} if settings.get(name) != printed.get(name)} <= OPEN
        assert {name for name, value in printed["policy_kwargs"].items() if policy[name] != value} <= {"optimizer_kwargs"}


#: Arguments that leave the learning of these tasks as it is.
NEUTRAL = {
    *("replay_buffer_class", "replay_buffer_kwargs", "optimize_memory_usage", "use_masking", "action_noise", "backend"),
    *("stats_window_size", "tensorboard_log", "verbose", "seed", "device", "_init_setup_model"),
    *("features_extractor_class", "features_extractor_kwargs", "normalize_images"),
}


@pytest.mark.parametrize("name", ["sgmmq_paper.yml", "sgmmq_paper_printed.yml", "sgmmq_paper_near.yml"])
def test_no_default_reaches_a_preset(name):
    for entry in map(merge_settings, read_yaml(hyperparams_path(name)).values()):
        policy = entry["policy_kwargs"]
        for cls, stated in ((SGMMQ, entry), (SGMMQPolicy, policy), (MixtureAdam, {"lr": None, **policy["optimizer_kwargs"]})):
            arguments = inspect.signature(cls.__init__).parameters.values()
            assert {each.name for each in arguments if each.default is not each.empty} - NEUTRAL - stated.keys() == set()


def test_the_near_preset_departs_only_where_it_says():
    strict, near = (
        merge_settings(read_yaml(hyperparams_path(name))["LunarLander-v3"])
        for name in ("sgmmq_paper.yml", "sgmmq_paper_near.yml")
    )
    departures = {"learning_rate", "tau", "exploration_initial_eps", "exploration_final_eps", "exploration_fraction"}
    assert {name for name in strict | near if strict[name] != near[name]} - OPEN == departures | {"sparsity_coef"}
    strict, near = strict["policy_kwargs"], near["policy_kwargs"]
    assert {name for name in strict | near if strict[name] != near[name]} == {"factor", "optimizer_kwargs"}


@pytest.mark.parametrize("databases", [("db", "db"), ("db", "new")], ids=["from the database", "from the table"])
@pytest.mark.slow
def test_a_search_goes_on_where_it_stopped(databases, tmp_path, monkeypatch):
    monkeypatch.setitem(search.TASKS, "Acrobot-v1", search.Task(200, 100, (100,), {"velocity_scale": [-1]}, {}))
    monkeypatch.setattr(search, "N_EPISODES", 1)
    tables = []
    for name in databases:
        search.main(["Acrobot-v1", "--minutes=0.002", f"--table={tmp_path}/t.csv", f"--storage=sqlite:///{tmp_path}/{name}"])
        tables.append(list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines())))
    before, after = tables
    assert after[: len(before)] == before and after[len(before)]["trial"] == str(len(before))
    first = after[0]
    assert (first["factor"], first["width"]) == ("5", "1.2")
    assert float(first["score"]) == np.mean([float(each) for each in first["returns"].split()])
