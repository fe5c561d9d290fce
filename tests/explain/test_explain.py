import io
from itertools import combinations

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.explain import (
    ComponentTable,
    explain_mixture,
    plot_contributions,
    plot_gaussians,
    plot_policy,
    plot_value,
    record_episode,
)
from sb3_sgmm.explain import _drawing as style
from tests.mixtures import (
    AWKWARD_ACTIONS,
    AWKWARD_AXES,
    SPACES,
    RandomEnv,
    assert_same_q,
    cartpole_model,
    cartpole_states,
    model_for,
    normalized_model,
    random_mixture,
    random_states,
)

PLOTS = [plot_gaussians, plot_policy, plot_value]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.slow
def test_contributions_sum_to_the_models_values():
    model, states = cartpole_model(), cartpole_states(2000)
    batch, single = model.explain(states), model.explain(states[7])
    assert_same_q(batch.contributions.sum(axis=1), model.q_values(states), 1e-5)
    assert single.contributions.shape == (model.n_components, 2)
    np.testing.assert_allclose(single.contributions, batch[7].contributions)
    assert single.action == model.predict(states[7], deterministic=True)[0]
    assert "and 1997 more" in str(batch)


@pytest.mark.parametrize("name", SPACES)
@pytest.mark.slow
def test_explains_and_records_in_every_space(name):
    model, env = model_for(name), RandomEnv(SPACES[name])
    observation, _ = env.reset(seed=3)
    assert_same_q(model.explain(observation).contributions.sum(axis=0), model.q_values(observation))
    episode = record_episode(PlainMixture.from_model(model), env, seed=3)
    assert episode.actions[0] == model.predict(observation, deterministic=True)[0]
    assert (len(episode.states), episode.finished, episode.frames) == (10, True, ())


@pytest.mark.filterwarnings("ignore:The model was trained under VecNormalize")
@pytest.mark.slow
def test_observations_are_raw_only_when_vec_normalize_is_given():
    (model, env), raw = normalized_model(), cartpole_states(100)
    normalized = env.normalize_obs(raw)
    assert_same_q(model.explain(normalized).q_values, model.q_values(normalized))
    assert_same_q(model.explain(raw, env).q_values, env.unnormalize_reward(model.q_values(normalized)))
    with pytest.raises(ValueError, match="already has VecNormalize"):
        record_episode(PlainMixture.from_model(model, env), env)


@pytest.mark.filterwarnings("ignore:The model was trained under VecNormalize")
def test_an_episode_under_vec_normalize_is_in_the_mixtures_units_and_leaves_the_statistics():
    model, env = normalized_model()
    count = env.obs_rms.count
    normalised = record_episode(PlainMixture.from_model(model), env, max_steps=5)
    folded = PlainMixture.from_model(model, env)
    raw = record_episode(folded, gym.make("CartPole-v1"), max_steps=5)
    np.testing.assert_allclose(normalised.states, env.normalize_obs(raw.states), atol=1e-6)
    assert env.obs_rms.count == count and normalised.rewards.tolist() == [1] * 5

    student = PlainMixture(folded.means, folded.whiteners, folded.weights, preferences=True)
    np.testing.assert_array_equal(record_episode(student, env, max_steps=1).states, raw.states[:1])


def test_a_decision_worked_by_hand():
    mixture = PlainMixture([[0], [1], [9]], [[[1]], [[2]], [[1]]], [[1, 0, 2], [0, 0, 5], [9, 0, 0]], first_action=10)
    explanation = explain_mixture(mixture, [0.5])
    near, far = np.exp(-0.25), np.exp(-1)
    np.testing.assert_allclose(explanation.activations, [near, far, 0], atol=0)
    np.testing.assert_allclose(explanation.margin_contributions, [near, 5 * far, 0])
    assert (explanation.action, explanation.runner_up, explanation.deciders) == (12, 10, [1, 0])
    assert (explanation.margin, explanation.nearest, explanation.distance) == (pytest.approx(near + 5 * far), 0, 0.5)
    assert str(explanation).startswith("Chooses 'action 12' over 'action 10' by 2.62. It would choose 'action 10' if")


def test_deciders_are_the_fewest_whose_loss_ends_the_lead():
    mixture = random_mixture(7, n_actions=3)
    batch = explain_mixture(mixture, random_states(mixture, 50))
    for shares, deciders in zip(batch.margin_contributions, batch.deciders, strict=True):
        assert np.delete(shares, deciders).sum() <= 0
        assert all(np.delete(shares, list(fewer)).sum() > 0 for fewer in combinations(range(7), len(deciders) - 1))


def test_says_when_the_agent_is_lost():
    mixture = PlainMixture([[0]], [[[1]]], [[1, 2]])
    assert "outside" not in str(explain_mixture(mixture, [1]))
    assert "outside what it knows" in str(explain_mixture(mixture, [4]))
    lost = explain_mixture(mixture, [50])
    assert (lost.action, lost.margin, lost.deciders, lost.distance) == (0, 0, [], 50)
    assert "every value is zero" in str(lost) and "only because it comes first" in str(lost)
    assert "the only action" in str(explain_mixture(random_mixture(n_actions=1), np.zeros(4)))


def test_the_table_stays_short_and_adds_up():
    explanation = explain_mixture(random_mixture(500), np.zeros(4))
    lines = str(explanation).splitlines()
    assert len(lines) < 24 and "advantage learning" in lines[-1]
    *parts, total = (np.array(line.split()[-3:], dtype=float) for line in lines[-10:-2])
    np.testing.assert_allclose(total, [*explanation.q_values, explanation.margin], atol=0.06)
    np.testing.assert_allclose(np.sum(parts, axis=0), total, atol=0.4)


def test_component_table_keeps_digits_beside_a_large_offset():
    table = ComponentTable(PlainMixture([[1e6 + 0.25, 3]], [[[2, 0], [0, 0]]], [[1, 4]], first_action=-1))
    assert table.spreads.tolist() == [[0.5, np.inf]]
    assert table.favoured_actions.tolist() == [0]
    assert table.rows()[1] == ["0", "raises action 0", "1.000", "4.000", "1000000.25 ± 0.50", "ignored"]
    assert "ignored" in str(table)


def test_a_mixture_that_ignores_everything_has_a_table_but_no_picture(ax):
    mixture = random_mixture(2, 2, ignored=[0, 1])
    assert ComponentTable(mixture).rows()[1][-2:] == ["ignored", "ignored"]
    with pytest.raises(ValueError, match="nothing to draw"):
        plot_gaussians(mixture, ax=ax)


def test_ellipses_are_true_marginals(ax):
    mixture = random_mixture(domain=[[-2] * 4, [3] * 4])
    plot_gaussians(mixture, (3, 1), ax=ax)
    outlines = ax.collections[0].get_segments()
    for outline, mean, whitener in zip(outlines, mixture.means, mixture.whiteners, strict=True):
        # Along a marginal's outline, the best that the hidden axes can do is an exponent of one.
        targets = whitener[:, [3, 1]] @ (outline - mean[[3, 1]]).T
        np.testing.assert_allclose(np.linalg.lstsq(whitener[:, [0, 2]], targets)[1], 1)
    (box,) = (line for line in ax.lines if line.get_linestyle() == "--")
    assert set(map(tuple, box.get_xydata())) == {(-2, -2), (3, -2), (3, 3), (-2, 3)}


def test_slices_show_the_mixtures_value_and_action(ax):
    mixture, at = random_mixture(n_actions=3), np.array([0.1, 0.2, 0.3, 0.4])

    def states_at(points):
        states = np.tile(at, (len(points), 1))
        states[:, [2, 0]] = points
        return states

    (mesh,) = plot_value(mixture, (2, 0), at=at, ax=ax).collections
    corners = np.asarray(mesh.get_coordinates())
    cells = ((corners[1:, 1:] + corners[:-1, :-1]) / 2).reshape(-1, 2)
    assert_same_q(mesh.get_array().filled(0).ravel(), mixture.q_values(states_at(cells)).max(axis=1))

    drawn = plot_policy(mixture, (2, 0), at=at, ax=Figure().subplots()).collections
    markers = [collection for collection in drawn if type(collection).__name__ == "PathCollection"]
    assert len(markers) > 1
    assert len({scatter.get_paths()[0].vertices.tobytes() for scatter in markers}) == len(markers)
    for scatter in markers:
        (action,) = set(mixture.predict(states_at(scatter.get_offsets()))[0])
        assert tuple(scatter.get_facecolor()[0, :3]) == to_rgb(style.colour(action))


@pytest.mark.parametrize("n_components", [3, 500])
@pytest.mark.parametrize("to", ["value", "margin"])
def test_contribution_rows_sum_to_the_total(ax, n_components, to):
    mixture = random_mixture(n_components, n_actions=3, first_action=4)
    states = random_states(mixture, 40)
    rows = plot_contributions(mixture, states, to=to, ax=ax).images[0].get_array()
    ranked = np.sort(mixture.q_values(states), axis=1)
    assert len(rows) == min(n_components, 11)
    np.testing.assert_allclose(rows.sum(axis=0), ranked[:, -1] - (ranked[:, -2] if to == "margin" else 0))


@pytest.mark.parametrize("plot", PLOTS)
def test_names_stay_text_in_pictures(ax, plot):
    mixture = random_mixture().with_names(AWKWARD_AXES, AWKWARD_ACTIONS)
    plot(mixture, AWKWARD_AXES[1:3], ax=ax).figure.savefig(io.BytesIO(), dpi=30)
    assert [ax.get_xlabel(), ax.get_ylabel()] == AWKWARD_AXES[1:3]
    if plot is not plot_value:
        assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == AWKWARD_ACTIONS


@pytest.mark.parametrize("plot", PLOTS)
def test_a_single_gaussian_on_a_single_axis_is_drawn(ax, plot):
    mixture = random_mixture(1, 2, 1, ignored=[0], offset=1e6, scale=1e-3)
    plot(mixture, ax=ax).figure.savefig(io.BytesIO(), dpi=30)
    low, high = ax.get_xlim()
    assert ax.get_xlabel() == "obs[1]"
    assert low < mixture.means[0, 1] < high < low + 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": ("speed", 1)}, "no axis 'speed'"),
        ({"axes": (1, 4)}, "no axis 4"),
        ({"axes": (1, 1)}, "two different"),
        ({"axes": (0, 1)}, r"ignores 'obs\[0\]'"),
        ({"states": np.zeros((3, 2))}, r"shape \(n, 4\)"),
        ({"at": np.zeros((3, 4))}, "one state"),
    ],
)
def test_bad_plot_arguments_are_named(ax, options, message):
    for plot in PLOTS:
        with pytest.raises(ValueError, match=message):
            plot(random_mixture(ignored=[0]), ax=ax, **options)


def test_recording_follows_the_model_and_can_be_cut_short():
    model, env = cartpole_model(), gym.make("CartPole-v1")
    episode = record_episode(PlainMixture.from_model(model), env, seed=5, max_steps=6)
    assert not episode.finished
    observation, _ = env.reset(seed=5)
    for state, action in zip(episode.states, episode.actions, strict=True):
        np.testing.assert_array_equal(state, observation)
        assert action == model.predict(observation, deterministic=True)[0]
        observation, *_ = env.step(action)
