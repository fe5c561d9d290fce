"""A call of ``learn`` does not end far below what it had reached, and one that holds its level is left alone."""

import io
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from sb3_sgmm import SGMMQ
from tests.tasks import Quiz, accuracy, probes

pytestmark = pytest.mark.slow
N_STEPS = 4000


class Late(BaseCallback):
    """Does something once, at four fifths of the run, and can stop it just before its end."""

    def __init__(self, deed, stops=False):
        super().__init__()
        self.deed, self.stops = deed, stops

    def _on_step(self):
        if self.n_calls == 0.8 * N_STEPS:
            self.deed(self.model)
        return not (self.stops and self.n_calls == N_STEPS - 10)


@th.no_grad()
def wreck(model):
    """Swap the values of the two actions, for good."""
    model.learning_rate = 0.0
    model.q_net.mixture.set_weights(model.q_net.mixture.weights.flip(1).double())


def train(deed, env=None, stops=False, **kwargs):
    """The model, and the warnings of a fall."""
    model = SGMMQ("MlpPolicy", env or Quiz(), seed=0, learning_starts=500, exploration_fraction=0.2, **kwargs)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(N_STEPS, Late(deed, stops))
    return model, [str(each.message) for each in caught if "gone back" in str(each.message)]


@pytest.mark.parametrize("limit", [None, 4])
def test_a_late_fall_is_undone_within_the_limit_and_with_no_extra_step(limit, tmp_path):
    env = gym.wrappers.RecordEpisodeStatistics(Quiz())
    model, (warning,) = train(wreck, env, max_components=limit)
    assert accuracy(model, Quiz()) > 0.9 and "keep_best=False" in warning
    assert model.n_components <= (limit or 64) and env.episode_count == N_STEPS

    model.save(tmp_path / "kept")
    loaded = SGMMQ.load(tmp_path / "kept", Quiz(), learning_rate=None)
    assert accuracy(loaded.learn(1500), Quiz()) > 0.9


def test_a_run_that_holds_its_level_ends_as_it_would_have():
    (kept, said), (plain, _) = (train(lambda _: None, keep_best=flag) for flag in (True, False))
    assert not said
    assert th.equal(kept.q_net.mixture.means, plain.q_net.mixture.means)


@pytest.mark.parametrize("kwargs", [{"keep_best": False}, {"stops": True}])
def test_the_last_model_stays_if_the_user_says_so_or_a_callback_has_chosen_it(kwargs):
    model, said = train(wreck, **kwargs)
    assert not said and accuracy(model, Quiz()) < 0.1


def test_parameters_that_the_user_has_set_stay():
    def set_wrecked(model):
        wreck(model)
        model.set_parameters(model.get_parameters())

    model, said = train(set_wrecked)
    assert not said and accuracy(model, Quiz()) < 0.1


def test_more_exploration_is_no_fall():
    assert not train(lambda model: setattr(model, "exploration_schedule", lambda _: 1.0))[1]


def test_a_checkpoint_beyond_a_limit_that_came_later_is_not_used():
    def wreck_and_limit(model):
        wreck(model)
        model.max_components = 4

    model, said = train(wreck_and_limit)
    assert not said and model.n_components <= 4


def test_a_normaliser_goes_back_with_the_model():
    def wreck_and_shift(model):
        wreck(model)
        model.get_env().obs_rms.mean += 0.5

    env = VecNormalize(DummyVecEnv([Quiz]))
    model, said = train(wreck_and_shift, env)
    questions = np.array([[-0.25, 0.0], [0.25, 0.0]], np.float32)
    assert said and model.predict(env.normalize_obs(questions), deterministic=True)[0].tolist() == [0, 1]


@pytest.mark.parametrize("is_stacked", [False, True])
def test_statistics_go_back_under_a_wrapper_and_for_an_environment_that_shares_them(is_stacked):
    normalizer, of_evaluation = (VecNormalize(DummyVecEnv([Quiz])) for _ in range(2))
    of_evaluation.obs_rms = normalizer.obs_rms

    def wreck_and_shift(model):
        wreck(model)
        normalizer.obs_rms.mean += 0.5
        normalizer.ret_rms.var *= 100

    _, said = train(wreck_and_shift, VecFrameStack(normalizer, 2) if is_stacked else normalizer)
    assert said and of_evaluation.obs_rms is normalizer.obs_rms
    assert np.abs(normalizer.obs_rms.mean).max() < 0.1 and normalizer.ret_rms.var < 1


@pytest.fixture(scope="module")
def good_archive():
    train(lambda _: None)[0].save(file := io.BytesIO())
    return file.getvalue()


def wreck_at(step):
    def callback(local, _):
        if local["self"].num_timesteps == step:
            wreck(local["self"])
        return True

    return callback


@pytest.mark.parametrize("step", [1, 50])
def test_a_call_that_collapses_at_once_goes_back_to_the_model_that_it_began_with(good_archive, step):
    model = SGMMQ.load(io.BytesIO(good_archive), Quiz())
    before = model.q_values(probes(2))
    with pytest.warns(UserWarning, match="gone back to where this call began"):
        model.learn(1500, wreck_at(step))
    np.testing.assert_array_equal(model.q_values(probes(2)), before)


def test_progress_on_a_task_that_pays_less_is_not_rolled_back(good_archive):
    opposite = Quiz(answer=lambda obs: int(obs[0] < 0))
    model = SGMMQ.load(io.BytesIO(good_archive), gym.wrappers.TransformReward(opposite, lambda reward: reward / 2))
    model.exploration_fraction = 0.3
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*gone back")
        model.learn(3000)
    assert accuracy(model, opposite) > 0.9


def test_returns_from_before_set_parameters_do_not_speak_for_the_new_ones(good_archive):
    model = SGMMQ.load(io.BytesIO(good_archive), Quiz())
    wreck(model)
    model.set_parameters(model.get_parameters())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*gone back")
        assert model.learn(1500).num_timesteps == 1500
