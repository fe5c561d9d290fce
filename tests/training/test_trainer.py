"""The state that a run remembers, the window of replay, and what is read once for a block of steps."""

import base64
import copy
import dataclasses
import io
import json
import pickletools
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ, Log, MlpPolicy, PlainMixture
from sb3_sgmm.envs import NoiseColumns
from sb3_sgmm.training import _state
from sb3_sgmm.training._replay import Sampler
from tests.tasks import Quiz, probes, small_model


def reloaded(model, *args, **kwargs):
    model.save(file := io.BytesIO())
    return SGMMQ.load(file, *args, **kwargs)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_only_the_trainer_writes_its_state(monkeypatch):
    writes = []

    def record(self, name, value):
        frame = sys._getframe(1)
        if frame.f_code.co_name not in ("__init__", "_filled", "from_dict"):
            writes.append((self, Path(frame.f_code.co_filename).name))
        object.__setattr__(self, name, value)

    def parts(state):
        return [state, *filter(dataclasses.is_dataclass, vars(state).values())]

    state = _state.TrainingState()
    for part in parts(state):
        if part is not state.returns:
            monkeypatch.setattr(type(part), "__setattr__", record)
    # A calibration fills in a copy of what is known of the task, so each write is checked as it happens.
    strangers, model = set(), SGMMQ.from_log(balancing_log(has_rewards=True), "CartPole-v1", n_updates=50, seed=0)
    model = reloaded(model, gym.make("CartPole-v1"), buffer_size=5000)
    strangers |= {file for part, file in writes if not isinstance(part, _state.TaskKnowledge)}

    def check(self, name, value):
        if any(self is part for part in parts(model.trainer.state)):
            strangers.add(Path(sys._getframe(1).f_code.co_filename).name)
        object.__setattr__(self, name, value)

    monkeypatch.setattr(_state.TaskKnowledge, "__setattr__", check)
    writes.clear()
    model.learn(1200).train(5)
    assert strangers | {file for _, file in writes} == {"_trainer.py"}


@pytest.mark.slow
def test_an_archive_names_no_class_of_ours_but_the_policy():
    model = SGMMQ.from_log(balancing_log(has_rewards=True), "CartPole-v1", n_updates=50, seed=0).learn(100)
    model.save(file := io.BytesIO())
    data = json.loads(zipfile.ZipFile(file).read("data"))
    pickles = [
        base64.b64decode(each[":serialized:"]) for each in data.values() if isinstance(each, dict) and ":serialized:" in each
    ]
    words = {word for each in pickles for _, word, _ in pickletools.genops(each) if isinstance(word, str)}
    assert {word for word in words if word.startswith("sb3_sgmm")} == {"sb3_sgmm.policies"}
    assert data["sgmmq_format_version"] == 5 and SGMMQ.load(file).log_report == model.log_report


@pytest.mark.slow
def test_an_archive_keeps_the_whole_state():
    model = small_model(VecNormalize(make_vec_env("Pendulum-v1"))).learn(1300)
    original, loaded = (each.trainer.state.to_dict() for each in (model, reloaded(model)))
    for state in (original, loaded):
        del state["due"]["calibration"], state["task"]["has_own_units"]
    np.testing.assert_equal(loaded, original)
    assert loaded["was_normalized"] and loaded["step"] == 1300 and loaded["task"]["outcomes_differ"]


@pytest.mark.parametrize("norm_obs", [False, True])
def test_only_learning_changes_whether_a_model_was_normalised(norm_obs):
    model = small_model(VecNormalize(make_vec_env("CartPole-v1"), norm_obs=norm_obs)).learn(60)
    model = reloaded(model, gym.make("CartPole-v1"))
    assert model.trainer.state.was_normalized == norm_obs
    assert not model.learn(10).trainer.state.was_normalized


@pytest.mark.slow
def test_a_loaded_model_does_not_take_up_holding_actions_again():
    model = SGMMQ("MlpPolicy", "Pendulum-v1", seed=0).learn(1500)
    silence = NormalActionNoise(np.zeros(1), np.zeros(1))
    model = reloaded(model, gym.make("Pendulum-v1"), exploration_final_eps=1.0, action_noise=silence)
    assert np.diff(model.learn(150).replay_buffer.actions[:150, 0, 0]).all()


def balancing_log(has_rewards):
    log = Log.record("CartPole-v1", lambda obs: int(obs[2] + 0.5 * obs[3] > 0), 2000, seed=0)
    return log if has_rewards else dataclasses.replace(log, rewards=None)


@pytest.mark.slow
def test_a_short_fit_sheds_gaussians_as_it_goes_and_stays_an_imitation_until_it_learns():
    log = balancing_log(has_rewards=False)
    model = SGMMQ.from_log(log, "CartPole-v1", max_components=3, n_updates=1000, seed=0)
    assert np.mean(model.predict(log.observations, deterministic=True)[0] == log.actions[:, 0]) > 0.9
    assert PlainMixture.from_model(model.learn(0)).preferences
    assert not PlainMixture.from_model(model.learn(50)).preferences


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_after_a_short_fit_there_is_no_warm_up():
    model = SGMMQ.from_log(balancing_log(has_rewards=True), "CartPole-v1", n_updates=300, seed=0)
    before = model._n_updates
    assert model.learn(100)._n_updates - before == 100


def test_a_buffer_loads_after_the_old_one_was_deleted(tmp_path):
    model = small_model().learn(10)
    model.save_replay_buffer(tmp_path / "buffer")
    del model.replay_buffer
    model.load_replay_buffer(tmp_path / "buffer")
    assert model.learn(5).replay_buffer.size() == 15


def oldest_age(model):
    replay = model._current_replay()
    batch = replay.large_batch(model.policy.actuators, 0.99, model.trainer.state)
    return model.replay_buffer.pos - batch.observations[:, 0].min()


@pytest.mark.parametrize(
    ("buffer_size", "n_collected", "age"), [(None, 0, 45_000), (None, 45_000, 20_000), (50_000, 45_000, 45_000)]
)
def test_the_default_buffer_is_sampled_from_the_newest_of_the_models_own_steps(buffer_size, n_collected, age):
    model = SGMMQ("MlpPolicy", "CartPole-v1", buffer_size=buffer_size, seed=0)
    model.replay_buffer.observations[:, 0, 0] = np.arange(50_000)
    model.replay_buffer.pos = 45_000
    model.trainer.state.n_collected = n_collected
    assert 0.99 * age < oldest_age(model) <= age
    assert reloaded(model).trainer.state.replay_window == (None if buffer_size else 20_000)
    assert reloaded(model, buffer_size=60_000).trainer.state.replay_window is None


def test_batches_are_uniform_and_their_rows_independent():
    model = small_model(buffer_size=10).learn(10)
    model.replay_buffer.rewards[:, 0] = np.arange(10)
    sampler = Sampler(model.replay_buffer, 64, 0, includes_newest=False)
    rows = np.array([sampler.sample(0.99, None).rewards.copy() for _ in range(500)]).astype(int)
    pairs = np.bincount((10 * rows[:, 1:] + rows[:, :-1]).ravel(), minlength=100)
    assert 0.75 < pairs.min() / pairs.mean() and pairs.max() / pairs.mean() < 1.25


def parameters_after(change):
    def callback(local, _):
        if local["self"].num_timesteps == 5:
            change(local["self"])
        return local["self"].num_timesteps < 7

    model = small_model().learn(100)
    return model.learn(100_000, callback).policy.parameters_to_vector()


def negate_rewards(model):
    model.replay_buffer.rewards[:] *= -1


def halve_the_target(model):
    model.q_net_target.mixture.factors.data.mul_(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("replacing", "in_place"),
    [
        (lambda model: setattr(model.replay_buffer, "rewards", -model.replay_buffer.rewards), negate_rewards),
        (lambda model: setattr(factors := model.q_net_target.mixture.factors, "data", factors.data / 2), halve_the_target),
        (lambda model: setattr(model, "gamma", 0.5), lambda model: vars(model).update(gamma="0.5")),
    ],
    ids=["an array", "a tensor", "a setting"],
)
def test_what_a_callback_replaces_counts_from_the_next_update_on(replacing, in_place):
    np.testing.assert_array_equal(parameters_after(replacing), parameters_after(in_place))
    assert not np.array_equal(parameters_after(replacing), parameters_after(lambda _: None))


@pytest.mark.parametrize(("name", "value", "message"), [("tau", 3, "tau must be"), ("n_steps", 3, "n_steps was assigned")])
def test_a_senseless_assignment_in_a_callback_is_refused(name, value, message):
    with pytest.raises(ValueError, match=message):
        parameters_after(lambda model: setattr(model, name, value))


def test_a_frequency_that_is_assigned_as_training_starts_is_obeyed():
    class Slower(BaseCallback):
        def _on_training_start(self):
            self.model.train_freq = 5

        def _on_step(self):
            return True

    assert small_model().learn(100, Slower())._n_updates == 10


@pytest.mark.parametrize("interval", [1, 4])
def test_the_target_moves_once_for_each_interval_whoever_moves_it(interval):
    model = small_model(tau=0.1, target_update_interval=interval, learning_rate=0.0, reseed_fraction=0).learn(100)
    model.q_net_target.mixture.means.data.add_(1.0)
    model.trainer.state.due.calibration = 10**6
    model.learn(8)
    gap = (model.q_net_target.mixture.means - model.q_net.mixture.means).mean().item()
    assert gap == pytest.approx(0.9 ** (8 // interval), rel=1e-3)


@pytest.mark.parametrize("n_columns", [8, 400])
def test_epsilon_falls_as_fast_on_a_wide_task(n_columns):
    model = small_model(NoiseColumns(gym.make("CartPole-v1"), size=n_columns), learning_starts=2000, exploration_final_eps=0)
    assert model.learn(1000).exploration_rate == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(("n_columns", "n_axes", "share"), [(12, 12, 1.0), (24, 24, 0.5), (30, 25, 1.0)])
def test_a_wide_square_projection_learns_more_slowly(n_columns, n_axes, share):
    env = NoiseColumns(gym.make("CartPole-v1"), size=n_columns)
    model = small_model(env, n_components=4, learning_rate=0.001, policy_kwargs=dict(projection_dim=n_axes)).learn(2000)
    group = model.policy.optimizer.param_groups[-1]
    assert group["lr"] == pytest.approx(0.001 * share * group["rate_scale"])


@pytest.mark.parametrize("env_id", ["CartPole-v1", "Pendulum-v1"])
def test_one_action_follows_replaced_tensors_and_overridden_values(env_id):
    class Contrary(MlpPolicy):
        def q_values(self, observation):
            return -super().q_values(observation)

    model = small_model(env_id).learn(300)
    # An override sees only Q, in which these would round away the faint Gaussians of far states.
    for term in ("compression", "value_origin", "value_offset"):
        getattr(model.q_net.scaling, term).zero_()
    states = 10 * probes(model.observation_space.shape[0])

    def one_by_one(policy):
        return np.array([policy.predict(state)[0] for state in states])

    before = one_by_one(model.policy)
    np.testing.assert_array_equal(before, model.policy.predict(states)[0])
    contrary = copy.deepcopy(model.policy)
    contrary.__class__ = Contrary
    factors = model.q_net.mixture.factors
    factors.data = factors.data * th.tensor([-1.0, 1.0, 1.0]).view(1, 3, 1)
    assert not np.array_equal(one_by_one(model.policy), before)
    np.testing.assert_allclose(one_by_one(model.policy), one_by_one(contrary), atol=1e-4)


@pytest.mark.slow
def test_the_default_rate_is_held_in_a_first_call_alone_and_always_ends_near_zero():
    model = small_model()
    peak = model.lr_schedule(1)

    def rates():
        seen = []
        model.learn(2000, lambda *_: seen.append(model.policy.optimizer.param_groups[0]["lr"]) or True)
        return seen[1000] / peak, seen[-1] / peak

    assert rates() == pytest.approx((1, 0), abs=0.05)
    assert rates() == pytest.approx((0.5, 0), abs=0.05)


def test_after_a_simulator_the_log_counts_as_a_full_buffer():
    trained, model = small_model().learn(1000), small_model().learn(0)
    model.set_parameters(trained.get_parameters())
    model.trainer.take_over(trained.trainer)
    model.replay_buffer.pos = 40
    assert model.trainer.state.n_updates == trained._n_updates
    assert model._current_replay().buffer_fill_ratio(model.trainer.state) == 1


def test_the_environments_names_reach_the_model_unless_it_has_its_own():
    env = Quiz()
    env.axis_names = ["inlet", "outlet"]
    model = small_model(env)
    assert list(PlainMixture.from_model(model).axis_names) == ["inlet", "outlet"]
    model.axis_names = ["left", "right"]
    assert reloaded(model, env).axis_names == ["left", "right"]
    unnamed = reloaded(small_model(Quiz()))
    unnamed.set_env(env)
    assert list(unnamed.axis_names) == ["inlet", "outlet"]
