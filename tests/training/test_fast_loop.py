"""The fast loop against SB3's own."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.noise import OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_sgmm import SGMMQ
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.training import _buffers as buffers
from sb3_sgmm.training import _fast_loop as fast_loop
from tests.tasks import small_model


class Recorder(BaseCallback, KVWriter):
    """Keeps all that a callback and a log can see."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def _on_rollout_start(self):
        self.seen.append("start")

    def _on_rollout_end(self):
        self.seen.append("end")

    def _on_step(self):
        names = ("actions", "buffer_actions", "new_obs", "rewards", "dones", "num_collected_steps", "num_collected_episodes")
        infos = [{key: value for key, value in info.items() if key != "episode"} for info in self.locals["infos"]]
        self.seen.append((sorted({*self.locals} - {"kwargs"}), repr([self.locals[name] for name in names]), repr(infos)))
        if self.n_calls == 120:
            self.model.gamma, self.model.batch_size, self.model.train_freq = 0.5, 8, 2
        return self.n_calls < 280

    def write(self, key_values, key_excluded, step=0):
        self.seen.append({key: value for key, value in key_values.items() if key not in ("time/fps", "time/time_elapsed")})


def use_sb3s_loop(monkeypatch):
    monkeypatch.setattr(fast_loop, "serves", lambda _: False)
    monkeypatch.setattr(buffers, "try_to_add", lambda *_: False)


def run(env_id, options, watched):
    recorder, model = Recorder(), small_model(gym.make(env_id, max_episode_steps=15), buffer_size=200, **options)
    model.set_logger(Logger(None, [recorder]))
    return model.learn(300, recorder if watched else None), recorder.seen


@pytest.mark.slow
@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("CartPole-v1", {}),
        ("CartPole-v1", dict(n_steps=3, train_freq=(2, "episode"), gradient_steps=-1)),
        ("FrozenLake-v1", dict(train_freq=3)),
        ("Pendulum-v1", {}),
        ("MountainCarContinuous-v0", dict(action_noise=OrnsteinUhlenbeckActionNoise(np.zeros(1), np.ones(1)))),
        ("Taxi-v4", dict(use_masking=True)),
    ],
)
def test_both_ways_store_show_and_learn_the_same(monkeypatch, env_id, options, watched):
    with monkeypatch.context() as patch:
        patch.setattr(DummyVecEnv, "_obs_from_buf", counting(DummyVecEnv._obs_from_buf, calls := []))
        fast, fast_seen = run(env_id, options, watched)
    assert len(calls) == 1
    use_sb3s_loop(monkeypatch)
    general, general_seen = run(env_id, options, watched)
    assert fast_seen == general_seen and len(fast_seen) > 3
    for name, array in vars(general.replay_buffer).items():
        if isinstance(array, np.ndarray | int) and name != "acting_masks":
            np.testing.assert_array_equal(getattr(fast.replay_buffer, name), array, err_msg=name)
    np.testing.assert_array_equal(fast.policy.parameters_to_vector(), general.policy.parameters_to_vector())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "options"),
    [
        ("CartPole-v1", {}),
        ("CartPole-v1", dict(n_steps=3, max_components=4, learning_rate=lambda remaining: 0.01 * remaining)),
        ("Taxi-v4", dict(use_masking=True)),
    ],
)
def test_both_loops_learn_and_log_the_same_through_upkeep_and_the_rise_of_rho(monkeypatch, env_id, options):
    monkeypatch.setattr(RECIPE, "youth", 1)

    def train():
        recorder, model = Recorder(), small_model(gym.make(env_id), **options)
        model.set_logger(Logger(None, [recorder]))
        with monkeypatch.context() as patch:
            patch.setattr(DummyVecEnv, "_save_obs", counting(DummyVecEnv._save_obs, general_steps := []))
            model.learn(2500, log_interval=1)
        return model.policy.parameters_to_vector(), [*recorder.seen, dict(model.logger.name_to_value)], len(general_steps)

    fast = train()
    use_sb3s_loop(monkeypatch)
    general = train()
    np.testing.assert_array_equal(fast[0], general[0])
    assert fast[1] == general[1]
    assert fast[2] < general[2] / 4


def counting(function, calls):
    def counted(*args, **kwargs):
        calls.append(1)
        return function(*args, **kwargs)

    return counted


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["collect_rollouts", "_store_transition", "_update_info_buffer", "_sample_action", "_on_step", "predict", "train"]
)
def test_an_override_is_called_at_every_step(name):
    calls = []
    subclass = type("Own", (SGMMQ,), {name: counting(getattr(SGMMQ, name), calls)})
    subclass("MlpPolicy", gym.make("CartPole-v1"), learning_starts=0).learn(30)
    assert len(calls) == 30


@pytest.mark.parametrize(("part", "name"), [("replay_buffer", "add"), ("env", "step_wait"), ("self", "_store_transition")])
def test_a_method_that_a_callback_replaces_is_called_from_then_on(part, name):
    calls = []

    def replace(local, _):
        if local["self"].num_timesteps == 10:
            setattr(local[part], name, counting(getattr(local[part], name), calls))
        return True

    small_model().learn(30, replace)
    assert len(calls) == (20 if part == "env" else 21)


def test_a_users_buffer_gets_every_step():
    calls = []
    small_model(replay_buffer_class=type("Own", (ReplayBuffer,), {"add": counting(ReplayBuffer.add, calls)})).learn(30)
    assert len(calls) == 30
