import gymnasium as gym
import numpy as np
import pytest
import torch as th
import yaml
from stable_baselines3.common.buffers import ReplayBuffer

from sb3_sgmm import SGMMQ
from sb3_sgmm.zoo._config import hyperparams_path
from tests.tasks import Quiz, Treadmill, accuracy, both_backends, mean_return, probes, small_model


class OwnBuffer(ReplayBuffer):
    pass


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("env_id", "solved"), [("CartPole-v1", 475), ("Acrobot-v1", -100)])
def test_defaults_solve_with_no_warning(env_id, solved):
    model = SGMMQ("MlpPolicy", env_id, seed=0)
    assert model.n_components == 64
    assert mean_return(model.learn(20_000), env_id, 20) >= solved


@pytest.mark.slow
def test_the_default_penalty_removes_half_of_the_gaussians_of_a_simple_task_and_keeps_its_score():
    sparse, dense = (
        SGMMQ("MlpPolicy", "CartPole-v1", seed=0, **kwargs).learn(20_000) for kwargs in ({}, {"sparsity_coef": 0})
    )
    assert sparse.n_components <= 32 and dense.n_components == 64
    assert mean_return(sparse, "CartPole-v1", 5) >= 475


@pytest.mark.slow
@pytest.mark.parametrize("reset_num_timesteps", [True, False])
def test_a_loop_of_short_runs_learns(reset_num_timesteps):
    model = SGMMQ("MlpPolicy", "CartPole-v1", seed=0)
    for _ in range(40):
        model.learn(500, reset_num_timesteps=reset_num_timesteps)
    assert mean_return(model, "CartPole-v1") >= 475


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("buffer_class", [None, OwnBuffer])
@pytest.mark.parametrize(("terminates", "value"), [(True, 1.0), (False, 2.0)])
def test_only_a_time_limit_is_bootstrapped(backend, buffer_class, terminates, value):
    rate = dict(learning_starts=500, learning_rate=lambda left: 0.1 * left)
    model = small_model(Treadmill(terminates), gamma=0.5, backend=backend, replay_buffer_class=buffer_class, **rate)
    assert model.learn(800).q_values(np.zeros(1)).max() == pytest.approx(value, abs=0.15)


@pytest.mark.slow
@both_backends
def test_the_seed_decides_the_model(backend):
    first, again, other = (small_model(backend=backend, seed=seed).learn(150).q_values(probes()) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.slow
def test_both_backends_learn_the_same_model_from_one_seed():
    fused, reference = (small_model(Quiz(), backend=name).learn(150).q_values(probes(2)) for name in ("numba", "torch"))
    np.testing.assert_allclose(fused, reference, rtol=1e-2, atol=1e-4)


@both_backends
def test_the_papers_settings_act_greedily_from_the_first_step(backend):
    config = yaml.safe_load(hyperparams_path("sgmmq_paper.yml").read_text())["default"]
    config.update(policy_kwargs=eval(config["policy_kwargs"]))
    del config["n_timesteps"]
    model = SGMMQ(env=gym.make("CartPole-v1"), backend=backend, seed=0, **config)

    def check_greedy(local, _):
        assert local["actions"] == model.q_values(model._last_obs).argmax()
        return True

    model.learn(30, callback=check_greedy)
    assert model._n_updates == 30
    assert not model.trainer.scheduled_at(30).objective.has_target
    assert model.q_net.scaling.value_scale == 1 and (model.q_net.scaling.inverse_scale == 1).all()


@pytest.mark.slow
def test_learning_needs_no_warm_up():
    model = SGMMQ("MlpPolicy", Quiz(), learning_starts=0, seed=0).learn(1000)
    assert accuracy(model, Quiz()) >= 0.95
    assert model._n_updates == 1000


@pytest.mark.slow
def test_learning_leaves_thread_settings_alone():
    before = th.get_num_threads()
    th.set_num_threads(2)
    try:
        small_model(max_components=3).learn(200)
        assert th.get_num_threads() == 2
    finally:
        th.set_num_threads(before)
