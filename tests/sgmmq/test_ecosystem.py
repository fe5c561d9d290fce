"""What works with SB3's DQN works here."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sb3_sgmm import SGMMQ
from sb3_sgmm.training._replay import Sampler
from tests.tasks import Quiz, Treadmill, accuracy, both_backends, probes, small_model

QUICK = dict(learning_starts=500, learning_rate=0.01)
ONE_ARRAY = dict(optimize_memory_usage=True, replay_buffer_kwargs=dict(handle_timeout_termination=False))


class ContraryBuffer(ReplayBuffer):
    def _get_samples(self, *args, **kwargs):
        samples = super()._get_samples(*args, **kwargs)
        return samples._replace(rewards=1 - samples.rewards)


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("vec_env_cls", [DummyVecEnv, SubprocVecEnv])
def test_several_environments(backend, vec_env_cls):
    options = dict(start_method="fork") if vec_env_cls is SubprocVecEnv else {}
    env = make_vec_env(Quiz, 2, vec_env_cls=vec_env_cls, vec_env_kwargs=options)
    model = small_model(env, backend=backend, **QUICK).learn(1000)
    env.close()
    assert accuracy(model, Quiz()) >= 0.9


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("wrap", [VecNormalize, lambda env: VecFrameStack(env, 2)])
def test_vec_env_wrappers(backend, wrap):
    env = wrap(make_vec_env(Quiz))
    model = small_model(env, backend=backend, **QUICK).learn(800)
    assert evaluate_policy(model, env, 100)[0] >= 0.9


@pytest.mark.slow
@both_backends
def test_a_users_buffer_decides_what_is_learned(backend):
    model = small_model(Quiz(), backend=backend, replay_buffer_class=ContraryBuffer, **QUICK).learn(800)
    assert accuracy(model, Quiz()) <= 0.1


@pytest.mark.slow
@both_backends
def test_memory_optimised_buffer(backend):
    assert accuracy(small_model(Quiz(), backend=backend, buffer_size=300, **ONE_ARRAY, **QUICK).learn(800), Quiz()) >= 0.9


@pytest.mark.slow
@both_backends
def test_n_step_returns_use_their_own_discounts(backend):
    class Endless(Treadmill):
        def step(self, action):
            return *super().step(action)[:2], False, False, {}

    model = small_model(Endless(False), backend=backend, n_steps=3, gamma=0.5, learning_rate=0.02).learn(500)
    assert isinstance(model.replay_buffer, NStepReplayBuffer)
    assert model.q_values(np.zeros(1)).max() == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@both_backends
def test_hindsight_replay(backend, tmp_path):
    def make():
        return make_vec_env(BitFlippingEnv, env_kwargs=dict(n_bits=2, max_steps=2), seed=0)

    options = dict(backend=backend, replay_buffer_class=HerReplayBuffer, gamma=0.5, **QUICK)
    small_model(make(), "MultiInputPolicy", 32, **options).learn(1000).save(tmp_path / "model")
    assert evaluate_policy(SGMMQ.load(tmp_path / "model"), make(), 50)[0] > -0.9


@pytest.mark.parametrize("n_steps", [30, 60, 200], ids=["filling", "just full", "wrapped"])
@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("options", [{}, ONE_ARRAY, dict(replay_buffer_class=type("Own", (ReplayBuffer,), {}))])
def test_batches_hold_what_sb3_would_sample_and_the_newest(options, n_envs, n_steps):
    env = VecNormalize(make_vec_env(lambda: gym.make("CartPole-v1", max_episode_steps=10), n_envs))
    buffer = small_model(env, buffer_size=60, gradient_steps=0, **options).learn(n_steps).replay_buffer

    def rows(*columns):
        return {tuple(row) for row in np.column_stack(columns).astype(np.float32).tolist()}

    def rows_of(samples):
        return rows(samples.observations, samples.next_observations, samples.actions, samples.rewards, (1 - samples.dones) / 2)

    assert rows(*Sampler(buffer, 3000, 0).sample(0.5, env)) == rows_of(buffer.sample(3000, env))
    newest = rows_of(buffer._get_samples(np.full(99, (buffer.pos - 1) % buffer.buffer_size), env))
    for size in (1, 2, 8):
        assert rows(*Sampler(buffer, size, 0).sample(0.5, env)) & newest


@pytest.mark.parametrize("n_steps", [30, 60, 200], ids=["filling", "just full", "wrapped"])
@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize], ids=["raw", "normalised"])
def test_n_step_batches_hold_what_sb3_would_sample(wrap, n_envs, n_steps):
    env = wrap(make_vec_env(lambda: gym.make("CartPole-v1", max_episode_steps=10), n_envs))
    model = small_model(env, buffer_size=60, gradient_steps=0, n_steps=3, gamma=0.5).learn(n_steps)
    ours = Sampler(model.replay_buffer, 3000, 0).sample(0.5, model.get_vec_normalize_env())
    theirs = model.replay_buffer.sample(3000, model.get_vec_normalize_env())
    columns = (
        theirs.observations,
        theirs.next_observations,
        theirs.actions,
        theirs.rewards,
        (1 - theirs.dones) * theirs.discounts,
    )
    np.testing.assert_allclose(*(np.unique(np.column_stack(each), axis=0) for each in (ours, columns)), rtol=1e-5, atol=1e-6)


@both_backends
@pytest.mark.parametrize(
    ("train_freq", "gradient_steps", "n_updates"),
    [(1, 1, 20), (5, 2, 8), ((5, "step"), -1, 20), ([2, "episode"], 3, 30), (1, 0, 0)],
)
def test_train_freq_and_gradient_steps(backend, train_freq, gradient_steps, n_updates):
    assert (
        small_model(Quiz(), backend=backend, train_freq=train_freq, gradient_steps=gradient_steps).learn(70)._n_updates
        == n_updates
    )


@both_backends
def test_a_schedule_sets_the_rates_and_never_gets_a_negative_progress(backend):
    seen = []
    model = small_model(backend=backend, learning_rate=lambda left: seen.append(left) or np.float32(left / 64), train_freq=32)
    model.learn(128, callback=lambda *_: model.num_timesteps < 100)
    assert model.policy.optimizer.param_groups[0]["lr"] == 0.25 / 64
    model.learn(70)
    assert min(seen) == 0


@both_backends
def test_the_target_copy_moves_as_in_dqn(backend):
    model = small_model(backend=backend, tau=1.0, target_update_interval=80).learn(79)
    online = model.q_net.mixture.means.detach().clone()
    assert not np.allclose(model.q_net_target.mixture.means.detach(), online)
    model.learn(5, reset_num_timesteps=False)
    np.testing.assert_array_equal(model.q_net_target.mixture.means.detach(), online)


def test_exploration_follows_its_fraction_and_never_rises_again():
    model, rates = small_model(exploration_fraction=0.5, exploration_final_eps=0.1), []
    for n_steps in (100, 300):
        model.learn(n_steps, callback=lambda *_: rates.append(model.exploration_rate) or True)
    assert len(rates) == 400 and rates == sorted(rates, reverse=True)
    assert [rates[0], rates[25], rates[50], rates[-1]] == pytest.approx([1, 0.55, 0.1, 0.1])


def test_predict_before_learning_and_exploring_for_each_observation_apart():
    model = small_model()
    observations = np.zeros((400, 4))
    greedy = model.predict(observations, deterministic=True)[0]
    model.exploration_rate = 0.5
    assert 0.15 < np.mean(model.predict(observations)[0] != greedy) < 0.35
    model.exploration_rate = 1.0
    assert {int(model.predict([0, 0, 0, 0])[0]) for _ in range(30)} == {0, 1}
    assert model.predict(observations[:0])[0].shape == (0,)


@pytest.mark.slow
@both_backends
def test_callbacks_logs_and_progress_bar(backend, tmp_path):
    # Without advantage learning every Q lies between the rewards, 0 and 1, so the logs can be checked.
    model = small_model(Quiz(), backend=backend, tensorboard_log=str(tmp_path), advantage_coef=0, **QUICK)
    evaluation = EvalCallback(make_vec_env(Quiz), n_eval_episodes=50, eval_freq=400, best_model_save_path=tmp_path, verbose=0)
    model.learn(800, [evaluation, CheckpointCallback(400, tmp_path, save_replay_buffer=True)], 50, progress_bar=True)
    assert evaluation.n_calls == 800
    for name in ("best_model", "rl_model_800_steps"):
        assert accuracy(SGMMQ.load(tmp_path / name), Quiz()) >= 0.9
    model.load_replay_buffer(tmp_path / "rl_model_replay_buffer_400_steps")
    assert model.learn(10).replay_buffer.size() == 409
    events = EventAccumulator(str(tmp_path / "SGMMQ_1")).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert (last["train/n_components"], last["train/n_parameters"]) == (12, 12 * 7)
    assert 0 < last["train/td_error"] < 0.5 and 0 < last["train/mean_q"] < 1.2 and last["train/loss"] > 0
    assert {"rollout/exploration_rate", "train/learning_rate"} <= set(last)


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))], ids=["copy", "pickle"])
def test_a_copy_is_equal_and_independent(backend, duplicate):
    model = small_model(backend=backend, max_components=7).learn(100)
    twin, q_values = duplicate(model), model.q_values(probes())
    np.testing.assert_array_equal(twin.q_values(probes()), q_values)
    np.testing.assert_array_equal(duplicate(model.policy).q_values(probes()), q_values)
    before = twin.q_net.mixture.whiteners.detach().clone()
    assert not np.allclose(twin.learn(50).q_net.mixture.whiteners.detach(), before)
    assert twin.policy.optimizer.state[twin.q_net.mixture.whiteners]["exp_avg_sq"].shape == (7, 1, 1)
    np.testing.assert_array_equal(model.q_values(probes()), q_values)


def test_parameters_as_a_vector():
    source, model = small_model(seed=1), small_model()
    expected = source.q_values(probes())
    assert not np.allclose(model.q_values(probes()), expected)
    model.policy.load_from_vector(source.policy.parameters_to_vector())
    np.testing.assert_array_equal(model.q_values(probes()), expected)
