"""The baseline occurs, the sentence and the table agree, and categories have names."""

import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_sgmm import PlainMixture
from sb3_sgmm.explain import Importance
from sb3_sgmm.explain._explanation import measurement_rows
from tests.explain.policies import mixture_on
from tests.mixtures import RandomEnv, cartpole_model, train

FLYER = spaces.Dict(flight=spaces.Box(-1, 1, (2,)), legs=spaces.MultiBinary(2))


@pytest.mark.slow
def test_the_baseline_is_the_nearest_state_of_training_that_prefers_the_runner_up():
    model = cartpole_model()
    examples = PlainMixture.from_model(model).examples
    assert all((model.replay_buffer.observations[:, 0] == example).all(axis=1).any() for example in examples)
    actions = model.predict(examples, deterministic=True)[0]
    for state, action in zip(examples[:20], actions, strict=False):
        others = examples[actions != action]
        nearest = others[np.linalg.norm((others - state) / examples.std(axis=0), axis=1).argmin()]
        np.testing.assert_array_equal(model.explain(state).baseline, nearest)
        assert model.explain(state).baseline_margin < 0


@pytest.mark.parametrize("keeps_examples", [True, False])
@pytest.mark.slow
def test_the_sentence_leads_the_table_and_flags_at_rest_lead_neither(keeps_examples):
    mixture = mixture_on(FLYER, spaces.Discrete(3), n_components=12)
    states = mixture.examples[(mixture.examples[:, 2:] == 0).all(axis=1)]
    mixture.examples = mixture.examples if keeps_examples else None
    n_checked = 0
    for state in states:
        explanation = mixture.explain({"flight": state[:2], "legs": state[2:]})
        lines = str(explanation).splitlines()
        lead = lines[4].split()[0]
        assert re.search(r"(?:if|most is that) (\S+) (?:were|is)|No one", lines[0])[1] in (lead, None)
        outputs = mixture.state_values(explanation.examples.states)[~explanation.examples.states[:, 2:].any(axis=1)]
        # The legs may lead only where nothing in mid-air would favour the runner-up.
        if np.mean(outputs[:, explanation.runner_up] > outputs[:, explanation.action]) > 0.1:
            assert lead.startswith("flight")
            n_checked += 1
        assert set(explanation.baseline[2:]) <= {0, 1}
        assert sum(row.part for row in measurement_rows(mixture, explanation)) == pytest.approx(explanation.margin)
        assert ("made-up" in str(explanation)) != keeps_examples
    assert n_checked > 20


def test_the_sentence_moves_towards_the_baseline_though_another_action_is_nearer():
    mixture = PlainMixture([[-2], [0], [2]], np.ones((3, 1, 1)), [[4, 0, 0], [0.5, 1, 0], [0, 0, 4]], examples=[[-2], [3]])
    explanation = mixture.explain([0.1])
    assert explanation.baseline == -2 and explanation.counterfactuals[0].value > 0.1
    assert "It would choose 'action 0' if obs[0] were -0.4" in str(explanation)


@pytest.mark.slow
def test_a_flag_stays_a_flag_under_vec_normalize():
    env = RandomEnv(spaces.Box(0, 1, (2,)))
    env = gym.wrappers.TransformObservation(env, lambda obs: np.float32([obs[0], obs[1] > 0.6]), env.observation_space)
    env = VecNormalize(DummyVecEnv([lambda: env]))
    batch = train(env, 700).explain(np.array([[0.2, 0], [0.5, 1], [0.9, 0]]), env)
    assert set(batch.baseline[:, 1]) <= {0, 1}
    assert all(value in (0, 1) for each in batch.counterfactuals for axis, value, _ in each if axis == 1)


def test_taxi_is_explained_fact_by_fact():
    """A policy that drives north until it reaches row 2, whatever else holds."""
    env = gym.make("Taxi-v4").unwrapped
    rows = np.array([next(iter(env.decode(state))) for state in range(500)])
    mixture = mixture_on(env.observation_space, env.action_space)
    mixture = PlainMixture(
        [[0], [4.5]],
        np.ones((2, 1, 1)) / 2,
        np.eye(6)[[4, 1]],
        projection=[rows],
        layout=mixture.layout,
        visits=mixture.visits,
    ).with_names(env_id="Taxi-v4")
    mixture.visits.high[:] = 1
    explanation = mixture.explain(env.encode(3, 1, 4, 0))
    assert str(explanation).splitlines()[0].endswith("It would choose 'pick up' if taxi row were 2 instead of 3.")
    table = {row.name: (row.value, row.part != 0) for row in measurement_rows(mixture, explanation)[:-1]}
    assert table == {
        "taxi row": ("3", True),
        "taxi column": ("1", False),
        "passenger": ("in the taxi", False),
        "destination": ("Red", False),
    }
    assert [(axis, value) for axis, value, _ in explanation.counterfactuals] == [(0, env.encode(2, 1, 4, 0))]
    importance = Importance(mixture, np.eye(500))
    assert importance.names[0] == "taxi row" and importance.shares[0] > 0.3 and not importance.shares[1:].any()


@pytest.mark.parametrize(
    ("names", "row"),
    [
        (["gear=low", "gear=high"], ("gear", "high")),
        (["low", "high"], ("obs", "high")),
        (["mode=off", "mode=on, hot"], ("mode", "on, hot")),
        (["sky=dry, cold", "sky=wet, hot"], ("sky", "wet, hot")),
        (None, ("obs", "8")),
    ],
)
def test_categories_go_by_their_names(names, row):
    mixture = mixture_on(spaces.Discrete(2, start=7), spaces.Discrete(2)).with_names(names)
    assert measurement_rows(mixture, mixture.explain(8))[0][:2] == row
