"""Replay buffers that users change, load, assign or write themselves."""

import copy
import gc
import weakref
from collections import namedtuple

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from sb3_sgmm import SGMMQ
from tests.released.write_files import make_env
from tests.tasks import Doors, sampled, small_model

CHANGES = {
    "rewards": lambda array: -array,
    "observations": lambda array: array[::-1],
    "next_observations": lambda array: 2 * array,
    "actions": lambda array: 1 - array,
    "dones": lambda array: np.asfortranarray(1 - array),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_an_array_assigned_anew_is_learned_from_as_one_changed_in_place(name):
    vectors = []
    for way in ("assigned", "in place", "unchanged"):
        model = small_model(buffer_size=200).learn(200)
        changed = CHANGES[name](getattr(model.replay_buffer, name).copy())
        if way == "assigned":
            setattr(model.replay_buffer, name, changed)
        elif way == "in place":
            getattr(model.replay_buffer, name)[:] = changed
        model.train(20, 32)
        vectors.append(model.learn(20).policy.parameters_to_vector())
    np.testing.assert_array_equal(vectors[0], vectors[1])
    assert not np.array_equal(vectors[0], vectors[2])


def test_one_key_of_a_dict_and_the_masks_can_be_assigned_anew():
    model = small_model(make_env("dict"), "MultiInputPolicy").learn(100)
    model.replay_buffer.observations["side"] = np.ones_like(model.replay_buffer.observations["side"])
    assert sampled(model, 32, 0.9).observations["side"].all()
    model = small_model(Doors(), use_masking=True).learn(100)
    model.replay_buffer.next_action_masks = np.ones_like(model.replay_buffer.next_action_masks)
    assert sampled(model, 32, 0.9).next_masks.all()


def test_an_array_of_another_size_never_reaches_a_kernel():
    model = small_model().learn(100)
    model.replay_buffer.rewards = model.replay_buffer.rewards[:50]
    with pytest.raises(ValueError, match=r"assigned to the replay buffer has shape \(50, 1\)"):
        model.train(1, 32)


@pytest.mark.slow
@pytest.mark.parametrize(("saved", "wanted"), [(None, 3), (2, 3), (3, 1), (3, None)])
@pytest.mark.parametrize("use_masking", [False, True])
def test_a_loaded_buffer_takes_the_models_n_steps(saved, wanted, use_masking, tmp_path):
    env = gym.make("Taxi-v4" if use_masking else "CartPole-v1")
    model = small_model(env, n_steps=saved, gamma=0.5, use_masking=use_masking).learn(100)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    model = SGMMQ.load(tmp_path / "model", env, n_steps=wanted)
    model.load_replay_buffer(tmp_path / "buffer")
    discounts = sampled(model, 500, 0.5).discounts
    assert discounts[discounts > 0].min() == 0.5 ** (wanted or 1)
    assert model.learn(10).replay_buffer.size() == 110


def test_an_assigned_buffer_takes_the_models_n_steps():
    model = small_model(n_steps=3, gamma=0.5)
    model.replay_buffer = small_model().learn(100).replay_buffer
    assert 0.125 in sampled(model, 500, 0.5).discounts


def test_a_buffer_that_does_not_fit_is_named(tmp_path):
    model = small_model().learn(60)
    small_model("Acrobot-v1").learn(20).save_replay_buffer(tmp_path / "other")
    with pytest.raises(ValueError, match="another task's"):
        model.load_replay_buffer(tmp_path / "other")
    assert model.replay_buffer.size() == 60
    small_model(make_vec_env("CartPole-v1", 3)).learn(30).save_replay_buffer(tmp_path / "three")
    model.load_replay_buffer(tmp_path / "three")
    with pytest.raises(ValueError, match=r"filled from 3 environments.*model has 1"):
        model.learn(1)


def test_a_users_buffer_is_asked_for_no_more_than_a_batch():
    sizes = []

    class Counting(ReplayBuffer):
        def sample(self, batch_size, env=None):
            sizes.append((batch_size, self.size()))
            return super().sample(batch_size, env)

    small_model(replay_buffer_class=Counting, learning_starts=10).learn(60)
    assert sizes and all(asked <= min(32, held) for asked, held in sizes)


def test_importance_weights_are_refused():
    class Prioritized(ReplayBuffer):
        def sample(self, batch_size, env=None):
            fields = (*ReplayBufferSamples._fields, "weights")
            return namedtuple("Samples", fields)(*super().sample(batch_size, env), th.rand(batch_size, 1))

    with pytest.raises(ValueError, match=r"Prioritized gives importance weights \('weights'\)"):
        small_model(replay_buffer_class=Prioritized).learn(60)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["plain", "function", "callbacks", "masks", "copy", "torch"])
def test_a_buffer_is_freed_with_its_model(way, tmp_path):
    def train():
        callback = {"function": lambda *_: True, "callbacks": [CheckpointCallback(999, tmp_path)]}.get(way)
        env = make_vec_env(Doors, 2) if way == "masks" else "CartPole-v1"
        model = small_model(env, use_masking=way == "masks", backend="torch" if way == "torch" else "auto")
        return weakref.ref((copy.deepcopy(model) if way == "copy" else model).learn(60, callback).replay_buffer)

    train()  # Imports and compiling leave garbage of their own.
    gc.disable()
    try:
        assert train()() is None
    finally:
        gc.enable()
