import errno
import io
import itertools
import json
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

from sb3_sgmm import SGMMQ, MlpPolicy
from sb3_sgmm.common._persistence import FORMAT_KEY, FORMAT_VERSION
from tests.tasks import Quiz, both_backends, mean_return, probes, small_model

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.slow
@both_backends
def test_a_model_saved_at_any_moment_loads_anywhere_and_learns_on(backend, tmp_path):
    model, saved = small_model(backend=backend, max_components=3), {}
    sizes = {0: [12], 20: [12], 120: range(4, 12), 300: [3]}

    def save(*_):
        if model.num_timesteps in sizes:
            model.save(tmp_path / str(model.num_timesteps))
            saved[model.num_timesteps] = model.q_values(probes())
        return True

    save()
    model.learn(300, callback=save)
    places = [(None, "numba"), (None, "torch"), (make_vec_env("CartPole-v1", 2), "numba"), (model.env, "torch")]
    for moment, (env, stepper) in itertools.product(sizes, places):
        loaded = SGMMQ.load(tmp_path / str(moment), env, backend=stepper)
        assert loaded.n_components in sizes[moment]
        np.testing.assert_array_equal(loaded.q_values(probes()), saved[moment])
        if env is None:
            assert loaded.replay_buffer is None
            loaded.set_env(gym.make("CartPole-v1"))
        assert loaded.learn(80).n_components == 3
        assert not np.array_equal(loaded.q_values(probes()), saved[moment])


@pytest.mark.slow
def test_a_solved_task_stays_solved_after_loading_and_learning_on(tmp_path):
    SGMMQ("MlpPolicy", "CartPole-v1", seed=1).learn(20_000).save(tmp_path / "model")
    for n_steps in (300, 3000):
        model = SGMMQ.load(tmp_path / "model", gym.make("CartPole-v1")).learn(n_steps)
        assert model.exploration_rate == model.exploration_final_eps
        assert mean_return(model, "CartPole-v1") >= 475


def test_the_model_saved_in_format_1_loads_to_the_same_q_values():
    expected = json.loads((DATA / "format_1.json").read_text())
    model = SGMMQ.load(DATA / "format_1.zip", gym.make("CartPole-v1"))
    np.testing.assert_allclose(model.q_values(np.array(expected["observations"])), expected["q_values"], rtol=1e-5)
    assert model.learn(100).n_components == 3


@pytest.mark.slow
@both_backends
def test_parameters_move_between_models_of_different_sizes(backend, tmp_path):
    pruned, dense = small_model(max_components=3).learn(200), small_model(seed=1).learn(100)
    pruned.save(tmp_path / "pruned")
    model = small_model(backend=backend).learn(60)
    for source, given in [(pruned, tmp_path / "pruned"), (dense, dict(reversed(dense.get_parameters().items())))]:
        q_values = source.q_values(probes())
        model.set_parameters(given)
        np.testing.assert_array_equal(model.q_values(probes()), q_values)
        th.testing.assert_close(*(each.policy.optimizer.state_dict()["state"] for each in (model, source)), rtol=0, atol=0)
        assert model.learn(20).n_components == source.n_components
        np.testing.assert_array_equal(source.q_values(probes()), q_values)


def test_parameters_that_do_not_fit_change_nothing():
    model = small_model().learn(60)
    q_values = model.q_values(probes())
    with pytest.raises(ValueError, match="do not fit"):
        model.set_parameters(small_model(Quiz(), n_components=3).get_parameters())
    with pytest.raises(ValueError, match="another number of Gaussians"):
        model.set_parameters({"policy.optimizer": small_model(n_components=3).policy.optimizer.state_dict()}, False)
    np.testing.assert_array_equal(model.q_values(probes()), q_values)


def test_a_policy_saves_alone(tmp_path):
    model = small_model(max_components=3, policy_kwargs=dict(n_factors=2)).learn(200)
    model.policy.save(tmp_path / "policy.pth")
    np.testing.assert_array_equal(MlpPolicy.load(tmp_path / "policy.pth").q_values(probes()), model.q_values(probes()))


@pytest.mark.filterwarnings("error")
def test_settings_given_to_load_take_effect_and_are_checked():
    file = io.BytesIO()
    small_model(n_steps=3, learning_rate=np.float32(0.01)).learn(60).save(file)
    model = SGMMQ.load(file, gym.make("CartPole-v1"), gamma="5e-1", learning_rate=0.0, exploration_initial_eps=0.005)
    q_values = model.q_values(probes())
    assert model.replay_buffer.gamma == 0.5
    assert model.learn(20).exploration_rate == pytest.approx(0.005)
    np.testing.assert_allclose(model.q_values(probes()), q_values, rtol=1e-4)
    with pytest.raises(ValueError, match="gamma must be"):
        SGMMQ.load(file, gamma=2)
    with pytest.raises(ValueError, match="Did you mean 'gamma'"):
        SGMMQ.load(file, gama=0.9)
    with pytest.raises(ValueError, match="no environment"):
        SGMMQ.load(file).learn(1)


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
@pytest.mark.parametrize("saver", ["model", "policy", "buffer"])
def test_a_failed_save_leaves_the_earlier_file(fault, saver, tmp_path, monkeypatch):
    model, path = small_model(), tmp_path / "saved.zip"
    save = {"model": model.save, "policy": model.policy.save, "buffer": model.save_replay_buffer}[saver]
    save(path)
    earlier = path.read_bytes()

    def fail(_, file, **__):
        file.write(b"half")
        raise fault

    monkeypatch.setattr(th, "save", fail)
    monkeypatch.setattr("pickle.dump", fail)
    with pytest.raises(type(fault)):
        save(path)
    assert path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("read", [SGMMQ.load, lambda path: small_model().set_parameters(path)], ids=["load", "set_parameters"])
def test_a_file_that_cannot_be_loaded_says_why(read, tmp_path):
    path = tmp_path / "model.zip"
    small_model().save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(io.BytesIO(whole)) as archive:
        data = json.loads(archive.read("data"))
    assert data[FORMAT_KEY] == 5

    for damaged in (b"", whole[: len(whole) // 2], whole[:5000] + bytes(50) + whole[5050:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            read(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data", json.dumps({**data, FORMAT_KEY: FORMAT_VERSION + 1}))
    with pytest.raises(ValueError, match=r"newer.*Upgrade sb3-sgmm"):
        read(path)
    DQN("MlpPolicy", "CartPole-v1", buffer_size=10).save(path)
    with pytest.raises(ValueError, match=r"another algorithm.*dqn"):
        read(path)
