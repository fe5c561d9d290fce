"""A Box of actions."""

import copy
import io

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.noise import NormalActionNoise, OrnsteinUhlenbeckActionNoise
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ, MlpPolicy
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.training._exploration import Explorer
from sb3_sgmm.training._rewards import without_effort
from tests.tasks import Quiz, both_backends, small_model

BOXES = {
    "asymmetric": spaces.Box(np.float32([0, -5]), np.float32([230, -4.9])),
    "float64": spaces.Box(1e9, 1e9 + 0.3, (1,), np.float64),
    "table": spaces.Box(-3, 1, (2, 2)),
    "scalar": spaces.Box(0.1, 0.7, ()),
    "one fixed": spaces.Box(np.float32([2, 0.3, -1]), np.float32([9, 0.3, 1])),
    "whole": spaces.Box(-10, 40, (1,), np.int16),
    "float16": spaces.Box(0, 9, (1,), np.float16),
}
STATES = np.random.default_rng(0).uniform(-0.9, 0.9, (30, 2)).astype(np.float32)


class Valves(Quiz):
    """One step. Each valve should stand at a share of its range that follows the first measurement."""

    def __init__(self, space):
        super().__init__(action_space=space)
        self.low, self.span = space.low.astype(float), space.high.astype(float) - space.low

    def miss(self, observation, action):
        return np.mean(
            ((action - self.low) / np.where(self.span, self.span, 1) - (0.5 + 0.4 * observation[0])) ** 2, where=self.span > 0
        )

    def step(self, action):
        space = self.action_space
        assert (action.dtype, action.shape) == (space.dtype, space.shape) and space.contains(np.asarray(action))
        return self.observation, -self.miss(self.observation, action), True, False, {}


def assert_has_learned(model, valves):
    actions = model.predict(STATES, deterministic=True)[0]
    assert all(valves.action_space.contains(np.asarray(action)) for action in actions)
    # Always standing in the middle would miss by 0.04.
    assert np.mean([valves.miss(*pair) for pair in zip(STATES, actions, strict=True)]) < 0.006


@pytest.mark.slow
@pytest.mark.parametrize(("name", "backend"), [*((name, "numba") for name in BOXES), ("one fixed", "torch")])
def test_any_bounded_box_is_learned_saved_and_traced(name, backend, tmp_path):
    valves = Valves(BOXES[name])
    small_model(valves, backend=backend, learning_starts=600, learning_rate=lambda left: 0.04 * left).learn(1600).save(
        tmp_path / "m"
    )
    model = SGMMQ.load(tmp_path / "m", valves)
    assert_has_learned(model, valves)
    actions = model.predict(STATES, deterministic=True)[0]
    close = dict(rtol=0, atol=2e-3 * valves.span.max())
    np.testing.assert_allclose(model.policy.actuators.greedy(model.q_values(STATES)), actions, **close)
    np.testing.assert_allclose(model.policy(th.tensor(STATES)).detach(), actions, **close)
    if hasattr(th.jit, "trace"):
        traced = th.jit.trace(model.policy, (th.tensor(STATES[:1]),))
        np.testing.assert_allclose(traced(th.tensor(STATES)).detach(), actions, **close)
    model.policy.save(tmp_path / "policy")
    np.testing.assert_array_equal(MlpPolicy.load(tmp_path / "policy").predict(STATES)[0], actions)
    assert model.predict(STATES[0])[0].shape == valves.action_space.shape
    assert copy.deepcopy(model).learn(120)._n_updates > model._n_updates


@pytest.mark.parametrize("n_envs", [1, 3])
@pytest.mark.parametrize("name", ["asymmetric", "table", "one fixed"])
def test_the_buffer_holds_actions_scaled_as_sb3_scales_them(name, n_envs):
    space, taken = BOXES[name], []
    model = small_model(make_vec_env(lambda: Valves(space), n_envs))
    model.learn(90, lambda local, _: taken.append(local["actions"]) or True)
    stored, moves = model.replay_buffer.actions[: len(taken)], (space.high > space.low).ravel()
    with np.errstate(invalid="ignore"):
        expected = SAC("MlpPolicy", Valves(space), buffer_size=1).policy.scale_action(np.array(taken)).reshape(stored.shape)
    np.testing.assert_allclose(stored, np.where(moves, expected, 0), atol=1e-4)
    np.testing.assert_allclose(model.policy.scale_action(np.array(taken)).reshape(stored.shape), stored, atol=1e-4)


def test_q_of_given_actions_is_the_parabola_through_the_three_columns():
    model = small_model(Valves(BOXES["float64"])).learn(300)
    columns, ends = model.q_values(STATES[0]), 1e9 + np.array([0, 0.15, 0.3])
    actions = 1e9 + np.linspace(0, 0.3, 201)[:, None]
    values = model.q_values(STATES[0], actions)
    np.testing.assert_allclose(
        values, np.polyval(np.polyfit(ends - 1e9, columns, 2), actions[:, 0] - 1e9), rtol=1e-4, atol=1e-7
    )
    best = model.predict(STATES, deterministic=True)[0]
    assert model.q_values(STATES, best)[0] >= values.max() - 1e-7 and model.q_values(STATES[0], best[0]).shape == ()
    for bad, message in (
        (np.zeros(1), "outside the bounds"),
        (np.zeros((4, 2)), "must have shape"),
        (actions[:7], "7 actions"),
    ):
        with pytest.raises(ValueError, match=message):
            model.q_values(STATES, bad)


def test_q_of_given_discrete_actions_is_the_mean_of_their_columns():
    model = small_model(Quiz(answer=lambda _: 0, action_space=spaces.Discrete(3, start=5))).learn(60)
    np.testing.assert_array_equal(model.q_values(STATES[:2], [7, 5]), model.q_values(STATES[:2])[[0, 1], [2, 0]])
    with pytest.raises(ValueError, match="not in the action space"):
        model.q_values(STATES[0], 0)


def test_the_best_action_beats_every_other():
    actuators, columns = BoxActuators.between([-1], [3]), np.random.default_rng(0).normal(size=(500, 3))
    grid = np.array([actuators.values(columns, [action]) for action in np.linspace(-1, 3, 101)])
    assert (actuators.values(columns, actuators.greedy(columns)) >= grid.max(axis=0) - 1e-9).all()
    assert actuators.greedy(np.zeros(3)) == 1


@pytest.mark.parametrize("high", [np.inf, np.finfo(np.float32).max])
def test_an_unbounded_box_is_refused_with_the_fix(high):
    with pytest.raises(ValueError, match=r"finite bounds.*TransformAction"):
        SGMMQ("MlpPolicy", Quiz(action_space=spaces.Box(0, high, (2,))))


@pytest.mark.parametrize("n_envs", [1, 2])
@pytest.mark.parametrize("kind", [NormalActionNoise, OrnsteinUhlenbeckActionNoise])
def test_sb3s_noise_takes_the_place_of_the_default(kind, n_envs):
    def offsets(noise):
        settings = dict(learning_starts=0, gradient_steps=0, exploration_initial_eps=0, exploration_final_eps=0)
        model = small_model(make_vec_env(lambda: Valves(BOXES["asymmetric"]), 3 - n_envs), action_noise=noise, **settings)
        model.learn(2).save(file := io.BytesIO())
        model = SGMMQ.load(file, make_vec_env(lambda: Valves(BOXES["asymmetric"]), n_envs))
        model.q_net.mixture.set_weights(th.zeros(12, 6))
        return model.learn(200).replay_buffer.actions[: 200 // n_envs].reshape(-1, 2)

    assert offsets(None).std(axis=0) == pytest.approx([0.283, 0.283], rel=0.15)
    own = offsets(kind(np.zeros(2), np.array([0, 0.5])))
    assert not own[:, 0].any() and own[:, 1].std() > 0.02


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("Pendulum-v1", dict(action_noise=0.1), "one of SB3's noise classes"),
        ("Pendulum-v1", dict(action_noise=NormalActionNoise(np.zeros(2), np.ones(2))), "each of the 1 actuators"),
        ("CartPole-v1", dict(action_noise=NormalActionNoise(np.zeros(1), np.ones(1))), "Box of actions only"),
        ("Pendulum-v1", dict(use_masking=True), "discrete actions only"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(env, options, message):
    with pytest.raises(ValueError, match=message):
        small_model(env, **options).learn(5)


@both_backends
def test_unscaled_actions_in_the_buffer_are_refused(backend):
    model = small_model("Pendulum-v1", backend=backend).learn(60)
    model.replay_buffer.actions *= 2
    with pytest.raises(ValueError, match=r"outside \[-1, 1\].*scale_action"):
        model.train(5, 64)


@pytest.mark.slow
def test_vec_normalize_several_environments_and_a_size_limit_work_together():
    env = VecNormalize(make_vec_env(lambda: Valves(BOXES["asymmetric"]), 2), norm_obs=False)
    model = small_model(env, max_components=5, learning_starts=600, gradient_steps=-1, learning_rate=lambda left: 0.03 * left)
    assert model.learn(3000).n_components == 5
    assert_has_learned(model, Valves(BOXES["asymmetric"]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_hindsight_replay_learns(seed):
    env = Monitor(BitFlippingEnv(3, continuous=True, max_steps=3))
    model = SGMMQ("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, exploration_fraction=0.5, gamma=0.8, seed=seed)
    assert evaluate_policy(model.learn(3000), env, 50)[0] > -0.7  # Random play scores -2.3.


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_pendulum_is_swung_up(seed):
    env = make_vec_env("Pendulum-v1", 20, seed=5000)
    assert evaluate_policy(SGMMQ("MlpPolicy", "Pendulum-v1", seed=seed).learn(15_000), env, 20)[0] > -200


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 17, 21])
def test_a_goal_that_takes_sustained_effort_is_found(seed):
    model = SGMMQ("MlpPolicy", "MountainCarContinuous-v0", seed=seed).learn(20_000)
    assert evaluate_policy(model, make_vec_env("MountainCarContinuous-v0", 4, seed=5000), 4)[0] > 85


def test_effort_is_told_from_what_the_state_earns():
    rng = np.random.default_rng(0)
    actions, prizes = rng.uniform(-1, 1, (1000, 2)), 100.0 * (np.arange(1000) < 5)
    effort = 0.3 * (actions[:, 0] + 1) ** 2 + np.abs(actions[:, 1])
    np.testing.assert_allclose(without_effort(prizes - effort, actions), prizes, atol=1e-6)
    np.testing.assert_allclose(without_effort(prizes - effort - 2, actions), prizes - 2, atol=0.05)
    assert without_effort(rng.normal(size=1000) - effort, actions) is None


@pytest.mark.parametrize(("n_actuators", "spread"), [(1, 0.2), (2, 0.283), (4, 0.35), (16, 0.175)])
def test_the_default_noise_follows_the_actuators(n_actuators, spread):
    np.random.seed(0)
    explorer = Explorer(Actuators.from_space(spaces.Box(-1, 1, (n_actuators,))))
    assert explorer.perturb(np.zeros((4000, n_actuators)), None)[1].std() == pytest.approx(spread, rel=0.03)
