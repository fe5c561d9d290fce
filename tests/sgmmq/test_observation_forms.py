"""Observations in every form that an environment, a wrapper or a user gives them."""

from collections import namedtuple

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from sb3_sgmm import SGMMQ
from tests.tasks import both_backends, small_model

Halves = namedtuple("Halves", "cart pole")
HALF = spaces.Box(-np.inf, np.inf, (2,))
PAIR, TABLE = spaces.Tuple([HALF, HALF]), spaces.MultiDiscrete([[2, 2], [2, 2]], start=[[0, 0], [5, 5]])
WHOLE, FLAT = spaces.Box(-np.inf, np.inf, (4,)), spaces.MultiDiscrete([2] * 4, start=[0, 0, 5, 5])


def signs(obs):
    return (obs > 0) + np.array([0, 0, 5, 5])


def as_tuple(obs):
    return obs[:2], obs[2:]


#: A form, and the plain one that it must learn exactly as.
FORMS = {
    "namedtuple": ((lambda obs: Halves(*as_tuple(obs)), PAIR), (as_tuple, PAIR)),
    "list": ((lambda obs: [obs[:2].tolist(), obs[2:]], PAIR), (as_tuple, PAIR)),
    "objects": ((lambda obs: obs.astype(object), WHOLE), (np.array, WHOLE)),
    "objects in a tuple": ((lambda obs: as_tuple(obs.astype(object)), PAIR), (as_tuple, PAIR)),
    "table": ((lambda obs: signs(obs).reshape(2, 2), TABLE), (signs, FLAT)),
    "table in a tuple": (
        (lambda obs: (signs(obs).reshape(2, 2), obs), spaces.Tuple([TABLE, WHOLE])),
        (lambda obs: (signs(obs), obs), spaces.Tuple([FLAT, WHOLE])),
    ),
}
STATE = np.float32([0.1, -0.2, 0.05, 0.3])


def cartpole(observe, space):
    return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), observe, space)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, dict(n_envs=2, vec_env_cls=SubprocVecEnv, vec_env_kwargs=dict(start_method="fork"))], ids=["one", "two"]
)
@pytest.mark.parametrize("name", FORMS)
def test_a_form_learns_as_the_plain_one_does(name, options, tmp_path):
    values = []
    if name == "list" and options:
        options = dict(n_envs=2)  # SubprocVecEnv itself refuses a list.
    for observe, space in FORMS[name]:
        env = make_vec_env(lambda: cartpole(observe, space), **options)  # noqa: B023
        small_model(env).learn(120).save(tmp_path / "model")
        env.close()
        model = SGMMQ.load(tmp_path / "model")
        values.append(model.q_values(observe(STATE)))
        np.testing.assert_allclose(
            model.q_net(model.q_net.obs_to_tensor(observe(STATE))[0])[0].detach(), values[-1], rtol=1e-4
        )
    np.testing.assert_allclose(*values, rtol=1e-5)


@pytest.mark.parametrize("name", ["namedtuple", "list"])
def test_a_tuple_serves_a_loop_of_ones_own(name):
    env = cartpole(*FORMS[name][0])
    model, observation = small_model(env), env.reset(seed=0)[0]
    for _ in range(5):
        action = model.predict(observation)[0]
        reached, reward, terminated, *_ = env.step(action)
        model.replay_buffer.add(observation, reached, action, reward, terminated, [{}])
        observation = reached
    model.train(3, 8)
    np.testing.assert_array_equal(model.replay_buffer.next_observations["1"][4, 0], observation[1])


def test_a_tuple_learns_under_vec_normalize():
    def rewards_scaled(observe, space):
        env = VecNormalize(make_vec_env(lambda: cartpole(observe, space), 2), norm_obs=False)
        return small_model(env).learn(150).q_values(observe(STATE))

    np.testing.assert_allclose(rewards_scaled(as_tuple, PAIR), rewards_scaled(np.array, WHOLE), rtol=1e-5)


def test_frames_stacked_outside_vec_normalize_are_stored_as_the_policy_saw_them():
    normalizer, seen = VecNormalize(make_vec_env("CartPole-v1")), []
    model = small_model(VecFrameStack(normalizer, 3))
    model.learn(100, lambda *_: seen.append(model._last_obs.copy()) or True)
    np.testing.assert_array_equal(model.replay_buffer.observations[:100], seen)
    assert model.get_vec_normalize_env() is normalizer and model._n_updates == 50


@pytest.mark.parametrize(
    "space", [spaces.MultiBinary(2), spaces.MultiDiscrete([2, 2], dtype=np.uint8), spaces.Discrete(2, dtype=np.int32)]
)
def test_actions_have_the_spaces_dtype(space):
    dtypes = set()
    env = gym.wrappers.TransformAction(gym.make("CartPole-v1"), lambda action: dtypes.add(action.dtype) or 0, space)
    model = small_model(env).learn(70)
    dtypes |= {model.predict(STATE, deterministic=each)[0].dtype for each in (True, False)}
    assert dtypes | {model.policy(th.tensor(STATE[None])).numpy().dtype} == {space.dtype}


@both_backends
@pytest.mark.parametrize("projection_dim", ["auto", None])
@pytest.mark.parametrize("value", [2, -1, 0.5])
def test_q_net_refuses_a_category_that_does_not_exist(backend, projection_dim, value):
    model = small_model(cartpole(signs, FLAT), backend=backend, policy_kwargs={"projection_dim": projection_dim})
    for network in (model.q_net, model.q_net_target, model.policy):
        with pytest.raises(ValueError, match="from 0 to 1"):
            network(th.tensor([[value, 0, 5, 5]]))
