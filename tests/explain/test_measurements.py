"""Explanations in the user's own measurements."""

import copy
import io
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import iterate

from sb3_sgmm import SGMMQ, PlainMixture
from sb3_sgmm.explain import ComponentTable, Importance, explain_mixture, record_episode, write_report
from sb3_sgmm.explain._drawing import cross_section
from sb3_sgmm.model._actions import Actuators
from tests.mixtures import WHOLE_MODELS, RandomEnv, assert_same_q, random_mixture, random_states, whole_model
from tests.tasks import Doors, Quiz, small_model


@cache
def balancer():
    model = SGMMQ("MlpPolicy", gym.make("CartPole-v1"), seed=0).learn(6000)
    mixture = PlainMixture.from_model(model)
    return model, np.vstack([record_episode(mixture, gym.make("CartPole-v1"), seed).states for seed in range(3)])


def with_entry(observation, index, value):
    """A copy of an observation, with the entry at this position among all its parts' changed."""
    changed = copy.deepcopy(observation)
    is_nested = isinstance(changed, dict | tuple)
    parts = [
        np.array(part) for part in (changed.values() if isinstance(changed, dict) else changed if is_nested else [changed])
    ]
    for part in parts:
        if 0 <= index < part.size:
            part.flat[index] = value
        index -= part.size
    return dict(zip(changed, parts, strict=True)) if isinstance(changed, dict) else tuple(parts) if is_nested else parts[0]


@pytest.mark.parametrize("name", WHOLE_MODELS)
@pytest.mark.slow
def test_counterfactuals_flip_the_model_and_the_sums_hold(name, tmp_path):
    (model, observations), space, n_flips = whole_model(name), WHOLE_MODELS[name][0], 0
    for observation in iterate(gym.vector.utils.batch_space(space, 60), observations):
        explanation = model.explain(observation)
        assert_same_q(explanation.contributions.sum(axis=0), model.q_values(observation))
        assert explanation.attributions.sum() == pytest.approx(explanation.margin - explanation.baseline_margin, abs=1e-9)
        for axis, value, action in explanation.counterfactuals:
            assert model.predict(with_entry(observation, axis, value), deterministic=True)[0] == action != explanation.action
            n_flips += 1
    assert n_flips > 10
    mixture = PlainMixture.from_model(model)
    write_report(mixture, record_episode(mixture, RandomEnv(space)), tmp_path / "page.html")
    assert "another action" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_counterfactual_is_the_smallest_change_within_the_range_of_training():
    model, states = balancer()
    low, *_, high, _ = PlainMixture.from_model(model).visits
    for state in states[::50]:
        explanation = model.explain(state)
        found = {axis: value for axis, value, _ in explanation.counterfactuals}
        sizes = [abs(value - state[axis]) / (high - low)[axis] for axis, value in found.items()]
        assert sizes == sorted(sizes)
        for axis in range(4):
            line = np.tile(state, (2001, 1))
            line[:, axis] = np.linspace(low[axis], high[axis], 2001)
            distances = np.abs(line[model.predict(line, deterministic=True)[0] != explanation.action, axis] - state[axis])
            assert (axis in found) == (distances.size > 0)
            if axis in found:
                assert abs(found[axis] - state[axis]) == pytest.approx(distances.min(), abs=2e-3 * (high - low)[axis])


def test_an_attribution_worked_by_hand():
    mixture = PlainMixture([[0, 0, 0]], [np.diag([1, 2, 0])], [[0, 1]], examples=[[0, 0, 0]])
    explanation = explain_mixture(mixture, [1, 1, 7])
    assert explanation.baseline_margin == 1
    np.testing.assert_allclose(explanation.attributions, np.array([0.2, 0.8, 0]) * (np.exp(-5) - 1))


def test_a_fallen_pole_is_unfamiliar_and_the_agents_own_states_are_not():
    model, states = balancer()
    assert np.mean(~model.explain(states).familiar) < 0.02
    model.save(file := io.BytesIO())
    fallen = SGMMQ.load(file).explain(np.array([0, 0, 0.8, 0]))
    assert fallen.familiar is False and "Unfamiliar: pole angle is 0.8" in str(fallen)


def test_a_category_that_training_never_met_is_unfamiliar():
    model = small_model(Quiz(spaces.Discrete(30), lambda obs: 1, draw=lambda rng: rng.integers(5))).learn(200)
    assert model.explain(3).familiar and "obs is 17, which training did not meet" in str(model.explain(17))


def test_an_older_file_says_that_it_has_no_summary():
    explanation = SGMMQ.load(Path(__file__).parents[1] / "released/442a02b/box.zip").explain(np.zeros(4))
    assert explanation.familiar is None and "no summary" in str(explanation)


def test_a_models_own_names_survive_saving():
    model = small_model(Quiz())
    model.axis_names, model.action_names = ["depth", "pitch"], ("dive", "rise")
    model.save(file := io.BytesIO())
    assert all(name in str(SGMMQ.load(file).explain(np.zeros(2))) for name in ("depth", "pitch", "dive", "rise"))


@pytest.mark.slow
def test_the_ranking_finds_the_columns_that_decide_and_a_wide_table_stays_short():
    quiz = Quiz(spaces.Box(-1, 1, (40,)), lambda obs: int(obs[7] + obs[30] > 0))
    model, states = small_model(quiz, learning_starts=500).learn(3000), np.random.default_rng(0).uniform(-1, 1, (300, 40))
    importance = Importance(PlainMixture.from_model(model), states)
    assert set(importance.ranking[:2]) == {7, 30} and len(str(importance).splitlines()) == 14
    assert "32 more" in str(model.explain(states[0]))


def test_masks_rule_out_the_action_the_runner_up_and_counterfactuals():
    mixture = random_mixture(n_actions=5, actuators=Actuators((0, 0), (2, 3), True))
    for state in random_states(mixture, 20):
        explanation = explain_mixture(mixture, state, action_masks=[1, 1, 1, 0, 1])
        np.testing.assert_array_equal(explanation.action, mixture.predict(state, action_masks=[1, 1, 1, 0, 1])[0])
        values = [
            explanation.q_values[action + mixture.actuators.shifts].mean()
            for action in (explanation.action, explanation.runner_up)
        ]
        assert explanation.margin == pytest.approx(values[0] - values[1]) and explanation.margin > 0
        assert all(
            action[1] != 1 for action in [explanation.runner_up, *(each.action for each in explanation.counterfactuals)]
        )
    masked = PlainMixture.from_model(small_model(Doors(), use_masking=True).learn(100))
    np.testing.assert_array_equal(record_episode(masked, Doors()).masks, Doors.MASKS[[0, 1, 0, 1, 0]])


def test_a_gaussian_is_described_by_what_it_does_against_the_other_actions():
    mixture = PlainMixture([[0], [1]], [[[1]], [[1]]], [[-9, -1, -2], [-9, -1, -8]])
    assert ComponentTable(mixture).effects == ["lowers action 0", "raises action 1"]


def test_a_cross_section_has_the_mixtures_values():
    model, observations = whole_model("wide")
    mixture, line = PlainMixture.from_model(model), np.tile(observations[0], (60, 1))
    line[:, [9, 2]] = observations[:, :2]
    assert_same_q(cross_section(mixture, [9, 2], line[0]).q_values(line[:, [9, 2]]) + mixture.offset, mixture.q_values(line))
