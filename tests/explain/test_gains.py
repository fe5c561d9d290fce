"""Explanations of continuous actions."""

import io
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from matplotlib.figure import Figure
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ, PlainMixture
from sb3_sgmm.explain import ComponentTable, Importance, plot_contributions, plot_policy, plot_value, record_episode
from sb3_sgmm.model._actions import BoxActuators
from tests.explain.policies import ODD_BOX, AnyActions, mixture_on
from tests.mixtures import random_mixture, train

PLANT = spaces.Box(np.array([0, -1e-3, 500]), np.array([10, 1e-3, 900]), dtype=np.float64)


def differences(act, state, steps):
    return np.transpose([np.ravel(act(state + move) - act(state - move)) for move in np.diag(steps)]) / (2 * steps)


def controller(**options):
    """Two Gaussians that pull to -1 and to 1 of a range from -2 to 2, so the action is tanh(2 x)."""
    box = BoxActuators.between([-2], [2])
    mixture = PlainMixture([[-1, 0], [1, 0]], [np.diag([1, 0])] * 2, [[0, 0, -2], [-2, 0, 0]], actuators=box, **options)
    return mixture.with_names(["angular velocity (rad/s)", "noise"], ["torque (N·m)"])


def test_a_gain_worked_by_hand_is_spoken_in_the_users_units():
    explanation = controller().explain([0.5, 3])
    np.testing.assert_allclose(explanation.action, [np.tanh(1)], rtol=1e-6)
    np.testing.assert_allclose(explanation.gains, [[2 / np.cosh(1) ** 2, 0]])
    sentence, _, _, _, first_row, *_ = str(explanation).splitlines()
    assert sentence == "Sets torque to 0.76 N·m: 0.84 N·m more for each rad/s of angular velocity."
    assert first_row.startswith("angular velocity") and first_row.endswith("+0.84 per rad/s")
    assert str(pickle.loads(pickle.dumps(explanation))) == str(explanation)


@pytest.mark.parametrize("n_projected", [None, 2])
def test_gains_are_the_derivatives_of_the_action_and_shares_sum_to_it(n_projected):
    mixture = mixture_on(PLANT, ODD_BOX, 3, n_projected=n_projected, clip=[[2, -1, 0], [8, 1, 1000]], offset=3.0)
    states, widths, ranges = mixture.examples[:100], PLANT.high - PLANT.low, np.ravel(ODD_BOX.high - ODD_BOX.low)
    batch = mixture.explain(states)
    np.testing.assert_array_equal(batch.action, mixture.predict(states)[0])
    expected = np.array([differences(lambda state: mixture.predict(state)[0], state, 1e-6 * widths) for state in states])
    unit = widths / ranges.clip(1e-9)[:, None]
    np.testing.assert_allclose(batch.gains * unit, expected * unit, rtol=1e-5, atol=1e-7)
    at_a_limit = ((batch.action == ODD_BOX.low) | (batch.action == ODD_BOX.high)).reshape(100, 4)
    np.testing.assert_array_equal(batch.saturated, at_a_limit & (ranges > 0))
    assert batch.saturated.any() and not batch.saturated[:, :3].all(axis=0).any()
    middles = np.ravel(ODD_BOX.high + ODD_BOX.low) / 2
    np.testing.assert_allclose(batch.action_contributions.sum(axis=1) + middles, batch.action.reshape(100, 4), atol=1e-12)
    assert "Holds action[1, 1] at 3: its bounds are equal." in str(batch[0])


@pytest.mark.slow
def test_a_models_gains_are_in_raw_units_under_vec_normalize():
    env = VecNormalize(make_vec_env("Pendulum-v1", seed=0))
    model = train(env, 2000)
    states = PlainMixture.from_model(model, env).examples
    batch = model.explain(states, env)
    free = np.flatnonzero(np.abs(batch.action[:, 0]) < 1.5)[:10]
    assert len(free) == 10
    for index in free:
        expected = differences(
            lambda state: model.predict(env.normalize_obs(state), deterministic=True)[0], states[index], np.full(3, 3e-3)
        )
        np.testing.assert_allclose(batch.gains[index], expected, atol=0.02 * np.abs(expected).max() + 0.005)
    model.save(file := io.BytesIO())
    assert str(SGMMQ.load(file).explain(states[0], env)).startswith("Sets torque to")
    assert record_episode(PlainMixture.from_model(model, env), gym.make("Pendulum-v1"), max_steps=3).actions.shape == (3, 1)


@pytest.mark.slow
def test_a_saturated_actuator_says_what_would_free_it():
    mixture, n_checked = mixture_on(PLANT, spaces.Box(0, 40, (1,))), 0
    for state in mixture.examples[:60]:
        explanation = mixture.explain(state)
        assert explanation.saturated[0] == ("saturated at its" in str(explanation))
        assert explanation.saturated[0] or not explanation.counterfactuals
        for axis, value, action in explanation.counterfactuals:
            changed = np.where(np.arange(3) == axis, value, state)
            assert mixture.predict(changed)[0] == pytest.approx(action) and action != explanation.action
            assert mixture.predict(state + 0.9 * (changed - state))[0] == pytest.approx(explanation.action, abs=0.041)
            n_checked += 1
    assert n_checked > 5


def test_flags_and_categories_get_steps_and_never_lead_a_number():
    space = spaces.Dict(gear=spaces.Discrete(3), latch=spaces.MultiBinary(1), speed=spaces.Box(0, 1, (1,)))
    mixture = mixture_on(space, spaces.Box(-1, 1, (1,))).with_names(["gear=low", "gear=mid", "gear=high", "latch", "speed"])
    observations = [space.sample() for _ in range(20)]
    free = [each for each in observations if not mixture.explain(each).saturated[0]]
    assert len(free) > 5
    for observation in free:
        lines = str(mixture.explain(observation)).splitlines()
        assert lines[0].endswith("for each unit of speed.")
        (row,) = (line.split() for line in lines if line.split()[:1] == ["gear"])
        other = mixture.predict({**observation, "gear": ["low", "mid", "high"].index(row[-1])})[0]
        assert float(row[2]) == pytest.approx((other - mixture.predict(observation)[0])[0], rel=0.06)


def test_pictures_show_the_action_and_its_value():
    mixture = mixture_on(PLANT, ODD_BOX)
    states, at = mixture.examples[:30], mixture.examples[0]
    (curve, _) = plot_policy(mixture, [2], at=at, ax=Figure().subplots(), actuator=1).lines
    line = np.column_stack([np.tile(at[:2], (len(curve.get_xdata()), 1)), curve.get_xdata()])
    actions = mixture.predict(line)[0]
    np.testing.assert_allclose(curve.get_ydata(), actions[:, 0, 1])
    (curve, _) = plot_value(mixture, [2], at=at, ax=Figure().subplots()).lines
    np.testing.assert_allclose(curve.get_ydata(), mixture.q_values(line, actions))
    rows = plot_contributions(mixture, states, to="action", actuator=1, ax=Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(155 + rows.sum(axis=0), mixture.predict(states)[0][:, 0, 1])
    assert plot_policy(mixture, at=at, ax=Figure().subplots(), actuator=3).collections[0].get_array().max() == 3
    with pytest.raises(ValueError, match="no actuator 4"):
        plot_policy(mixture, ax=Figure().subplots(), actuator=4)


def test_the_tables_of_the_whole_policy_speak_of_actuators():
    mixture, states = controller(), np.random.default_rng(0).normal(size=(50, 2))
    assert Importance(mixture, states).shares[0] > 0.1 and Importance(mixture, states).shares[1] == 0
    table = ComponentTable(mixture)
    assert table.effects == ["lowers torque", "raises torque"] and table.favoured_actions.tolist() == [[-1], [1]]
    assert table.rows()[0][2:5] == ["torque at -2 N·m", "torque at 0.00 N·m", "torque at 2 N·m"]


@pytest.mark.parametrize(
    "action_space", [ODD_BOX, spaces.Box(-1, 2, ()), spaces.Box(0, 9, (2,), np.int32), spaces.Box(0, 1, (9,))]
)
def test_every_box_is_recorded_and_printed(action_space):
    mixture = mixture_on(PLANT, action_space)
    episode = record_episode(mixture, AnyActions(PLANT, action_space))
    np.testing.assert_allclose(episode.actions, mixture.explain(episode.states).action, rtol=1e-12)
    assert all(str(mixture.explain(state)).startswith("Sets action") for state in [*episode.states, [1e6, 0, 0]])
    with pytest.raises(ValueError, match="continuous actions of shape"):
        record_episode(mixture, AnyActions(PLANT, spaces.Box(-7, 7, action_space.shape)))


def test_a_single_example_is_enough_to_rank_the_gains():
    assert "more for each rad/s" in str(controller(examples=[[0.2, 0]]).explain([0.5, 3]))


def test_discrete_actions_have_no_gains():
    with pytest.raises(AttributeError, match="Only continuous actions"):
        _ = random_mixture().explain(np.zeros(4)).gains
