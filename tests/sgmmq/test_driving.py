"""Training driven from outside one long ``learn``, and settings changed on the way."""

import copy
import io
import os
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.logger import Logger

from sb3_sgmm import SGMMQ
from tests.mixtures import SPACES, model_for
from tests.optional import onnxruntime
from tests.tasks import Quiz, accuracy, mean_return, probes, small_model


def reloaded(model, *args, **kwargs):
    model.save(file := io.BytesIO())
    return SGMMQ.load(file, *args, **kwargs)


@pytest.mark.slow
def test_a_loop_of_single_steps_learns():
    model = SGMMQ("MlpPolicy", gym.make("CartPole-v1"), seed=0)
    model.set_logger(Logger(None, []))
    for _ in range(8000):
        model.learn(1, reset_num_timesteps=False)
    assert mean_return(model, "CartPole-v1") >= 475


@pytest.mark.slow
def test_a_loop_of_ones_own_learns():
    env, model = gym.make("CartPole-v1"), SGMMQ("MlpPolicy", "CartPole-v1", seed=0)
    observation = env.reset(seed=0)[0]
    for step in range(8000):
        model.exploration_rate = max(1 - step / 5000, 0.02)
        action = model.predict(observation)[0]
        reached, reward, terminated, truncated, _ = env.step(action)
        info = {"TimeLimit.truncated": truncated and not terminated}
        model.replay_buffer.add(observation, reached, action, reward, terminated or truncated, [info])
        observation = env.reset()[0] if terminated or truncated else reached
        if step >= 1000:
            model.train(1, 64)
    assert mean_return(model, "CartPole-v1") >= 475


@pytest.mark.slow
def test_training_on_another_models_buffer_finds_the_shortest_way_and_ends_with_no_optimism():
    # Random play tries every action in every square. Without such coverage, plain Q-learning on a buffer is a matter of luck.
    env = gym.make("FrozenLake-v1", is_slippery=False)
    offline = SGMMQ("MlpPolicy", env, gamma=0.9, max_components=16, seed=0)
    offline.replay_buffer = SGMMQ("MlpPolicy", env, learning_starts=8000, seed=0).learn(8000).replay_buffer
    assert 0 < offline.replay_buffer.rewards.sum() < 8000 / 50  # So rare that Q starts optimistic.
    offline.train(14_000, 64)
    assert offline.n_components <= 16 and offline.policy.q_net.scaling.value_offset == 0
    assert mean_return(offline, gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=6), 1) == 1


def test_every_call_of_train_ends_within_the_budget():
    model = small_model(max_components=3, learning_starts=1000)
    model.replay_buffer = small_model().learn(40).replay_buffer
    model.train(1, 32)
    assert model.n_components == 3


@pytest.mark.slow
def test_rounds_of_saving_and_loading_learn_and_say_once_what_does_better():
    model = SGMMQ("MlpPolicy", gym.make("CartPole-v1"), seed=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(24):
            model = reloaded(model.learn(500, reset_num_timesteps=False), gym.make("CartPole-v1"))
    assert sum("save_replay_buffer" in str(each.message) for each in caught) == 1
    assert mean_return(model, "CartPole-v1") >= 100


def test_the_first_steps_after_a_load_leave_the_units_alone():
    model = reloaded(SGMMQ("MlpPolicy", "CartPole-v1", seed=0).learn(1200), gym.make("CartPole-v1"))
    model.learning_starts, scaling = 2, model.policy.q_net.scaling
    before = scaling.value_scale.clone(), scaling.inverse_scale.clone()
    model.learn(5, reset_num_timesteps=False)
    assert th.equal(scaling.value_scale, before[0]) and th.equal(scaling.inverse_scale, before[1])


@pytest.mark.parametrize(
    ("name", "value"), [("lr_schedule", lambda _: 0.002), ("learning_rate", 0.002), ("learning_rate", "2e-3")]
)
@pytest.mark.parametrize("before", [None, 0.01])
def test_an_assigned_rate_is_obeyed_and_saved(name, value, before):
    model = small_model(learning_rate=before).learn(60)
    setattr(model, name, value)
    given = reloaded(small_model(learning_rate=before), gym.make("CartPole-v1"), custom_objects={name: value})
    for each in (reloaded(model, gym.make("CartPole-v1")), copy.deepcopy(model), model, given):
        assert each.learn(60).policy.optimizer.param_groups[0]["lr"] == 0.002


def test_an_assigned_exploration_schedule_is_obeyed_and_saved():
    model = small_model()
    model.exploration_schedule = lambda remaining: 0.25 + remaining / 2
    for each in (reloaded(model, gym.make("CartPole-v1")), model):
        assert each.learn(20).exploration_rate == 0.25


@pytest.mark.parametrize("reset_num_timesteps", [True, False])
@pytest.mark.parametrize("way", ["keyword", "custom_objects", "assignment"])
def test_changing_exploration_restarts_it_and_resuming_does_not(way, reset_num_timesteps):
    changes, env = dict(exploration_initial_eps=0.3, exploration_fraction=0.5), gym.make("CartPole-v1")
    model = small_model(exploration_fraction=0.1).learn(100)
    assert reloaded(model, env, exploration_fraction=0.1).learn(1).exploration_rate == 0.005
    if way == "assignment":
        vars(model).update(changes)
    else:
        model = reloaded(model, env, **(changes if way == "keyword" else {way: changes}))
    rates = []
    model.learn(100, lambda *_: rates.append(model.exploration_rate) or True, reset_num_timesteps=reset_num_timesteps)
    assert [rates[0], rates[25], rates[50]] == pytest.approx([0.3, 0.1525, 0.005])


def test_other_assignments_are_obeyed_or_refused():
    model = small_model(n_steps=2).learn(60)
    model.backend, model.gamma = "torch", 0.5
    assert type(model.learn(2).trainer.stepper).__name__ == "TorchStepper" and model.replay_buffer.gamma == 0.5
    assert reloaded(model, model.env, stats_window_size=7).learn(1).ep_info_buffer.maxlen == 7
    model.buffer_size = 10
    with pytest.raises(ValueError, match=r"buffer_size was assigned.*load\("):
        model.learn(1)
    model.buffer_size, model.tau = 2000, 3
    with pytest.raises(ValueError, match="tau must be"):
        model.learn(1)


def test_a_seed_set_before_the_environment_counts():
    def run(seed):
        model = reloaded(small_model())
        model.set_random_seed(seed)
        model.set_env(gym.make("CartPole-v1"))
        return model.learn(40).replay_buffer.observations[:40].tolist()

    assert run(1) == run(1) != run(2)


@pytest.mark.filterwarnings("error")
def test_dqns_target_interval_without_tau_gets_a_warning():
    for options in (dict(tau=1), dict(tau=0.15)):
        small_model(target_update_interval=600, **options)
    with pytest.warns(UserWarning, match="Add tau=1"):
        small_model(target_update_interval=600)
    with pytest.warns(UserWarning, match="Add tau=1"):
        reloaded(small_model(), target_update_interval=600)


def test_a_tau_of_zero_holds_the_target_and_an_endless_run_ends_by_callback():
    model = small_model(Quiz(), tau=0, learning_starts=500, advantage_coef=0).learn(501)
    before = model.q_net_target.mixture.factors.detach().clone()
    model.learn(float("inf"), lambda *_: model.num_timesteps < 450)
    assert th.equal(model.q_net_target.mixture.factors, before) and model.num_timesteps == 450
    assert accuracy(model, Quiz()) >= 0.9


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(th.jit, "trace"), reason="this PyTorch has no TorchScript")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SPACES)
def test_tracing_and_onnx_follow_the_input(name):
    policy, space = model_for(name).policy, SPACES[name]
    space.seed(0)
    samples = [space.sample() for _ in range(40)]
    batch = {key: np.stack([each[key] for each in samples]) for key in space} if name == "dict" else np.stack(samples)
    example, inputs = policy.q_net.obs_to_tensor(samples[0])[0], policy.obs_to_tensor(batch)[0]
    expected = policy.q_values(batch)
    assert np.ptp(expected, axis=0).min() > 1e-2
    np.testing.assert_allclose(th.jit.trace(policy.q_net, (example,))(inputs).detach(), expected, atol=1e-3)
    assert th.jit.trace(policy, (example,))(inputs).tolist() == policy.predict(batch)[0].tolist()
    if name != "dict":
        th.onnx.export(policy, (example,), file := io.BytesIO(), input_names=["obs"], dynamic_axes={"obs": [0]}, dynamo=False)
        (actions,) = onnxruntime().InferenceSession(file.getvalue()).run(None, {"obs": inputs.numpy()})
        assert actions.tolist() == policy.predict(batch)[0].tolist()


def test_a_vector_of_parameters_carries_the_units():
    source, model = small_model().learn(600), small_model(seed=1)
    vector = source.policy.parameters_to_vector()
    model.policy.load_from_vector(vector)
    np.testing.assert_array_equal(model.q_values(probes()), source.q_values(probes()))
    with pytest.raises(ValueError, match="takes a vector of"):
        model.policy.load_from_vector(vector[1:])


@pytest.mark.slow
def test_a_copy_goes_on_as_the_original_does():
    model = small_model().learn(1300)
    twin = copy.deepcopy(model)
    for each in (twin, model):
        each.set_random_seed(1)
        each.learn(900)
    np.testing.assert_array_equal(twin.policy.parameters_to_vector(), model.policy.parameters_to_vector())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("space", [spaces.Box(-1, 1, (2,)), spaces.Discrete(3)])
def test_an_environment_may_return_tensors(space):
    env = gym.wrappers.TransformObservation(Quiz(space, lambda obs: 1), th.as_tensor, space)
    assert small_model(gym.wrappers.TransformReward(env, th.as_tensor)).learn(60).replay_buffer.size() == 60


def python(code, **variables):
    result = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_without_numbas_compiler_torch_serves():
    code = "from sb3_sgmm import SGMMQ; print(SGMMQ('MlpPolicy', 'CartPole-v1', learning_starts=8).learn(20)._n_updates)"
    assert python(code, NUMBA_DISABLE_JIT="1") == "12\n"
