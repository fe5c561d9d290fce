import numpy as np
import pytest
import torch as th

from sb3_sgmm import SGMMQ
from sb3_sgmm.training import _pruning as pruning
from sb3_sgmm.training._pruning import DEAD_WEIGHT, count_redundant, removals
from tests.tasks import Quiz, accuracy, both_backends, mean_return, probes, small_model


def kill(model, rows):
    with th.no_grad():
        for network in (model.q_net, model.q_net_target):
            network.mixture.factors[rows] = 0.009


@pytest.mark.slow
@both_backends
def test_dead_gaussians_leave_the_model_its_target_and_the_optimiser(backend, tmp_path):
    model = small_model(backend=backend, n_components=40).learn(100)
    kill(model, slice(0, 30))
    model.save(tmp_path / "before")
    q_values = model.q_values(probes())
    moments = model.policy.optimizer.state[model.q_net.mixture.means]["exp_avg"][30:].clone()

    pruning.remove_dead(model.policy)

    assert (model.n_components, model.n_parameters) == (10, 10 * (4 + 10 + 2))
    assert {len(part) for network in (model.q_net, model.q_net_target) for part in network.mixture.parameters()} == {10}
    assert th.equal(model.policy.optimizer.state[model.q_net.mixture.means]["exp_avg"], moments)
    assert set(model.policy.optimizer.state) == set(model.q_net.parameters())
    tolerance = 30 * DEAD_WEIGHT * model.q_net.scaling.value_scale.item()
    np.testing.assert_allclose(model.q_values(probes()), q_values, atol=tolerance, rtol=1e-6)
    model.save(tmp_path / "after")
    assert (tmp_path / "after.zip").stat().st_size < (tmp_path / "before.zip").stat().st_size - 10_000
    assert not np.allclose(model.learn(50).q_values(probes()), q_values)


@pytest.mark.parametrize("n_factors", [1, 2, 3, 4])
def test_a_gaussian_that_starts_small_stays(n_factors):
    model = small_model(policy_kwargs=dict(n_factors=n_factors))
    with th.no_grad():
        for network in (model.q_net, model.q_net_target):
            network.mixture.factors[:, 0] = 0.0
    pruning.remove_dead(model.policy)
    assert model.n_components == 12


@pytest.mark.slow
@both_backends
def test_an_overwhelming_rho_leaves_one_gaussian(backend):
    rho = dict(sparsity_coef=1e4, sparsity_warmup=False)
    model = small_model(Quiz(), backend=backend, learning_starts=500, learning_rate=0.03, **rho).learn(950)
    assert model.n_components == 1
    assert model.predict(np.zeros(2))[0] in (0, 1)


@pytest.mark.slow
def test_nothing_dies_before_the_first_reward():
    model = small_model(Quiz(answer=lambda obs: -1), sparsity_coef=1.0, learning_rate=0.03).learn(8000)
    assert model.n_components == 12


def test_a_twin_is_removed_first_and_hands_over_its_weight():
    th.manual_seed(0)
    activations = th.rand(200, 4)
    activations[:, 3] = activations[:, 1]
    weights = th.tensor([[0.5], [4.0], [1.0], [3.0]])
    _, _, survivors, handover = next(removals(activations, weights))
    assert survivors.tolist() == [True, True, True, False]
    np.testing.assert_allclose((handover @ weights.double()).ravel(), [0.5, 7, 1, 0], atol=0.01)


def twin(model):
    """Make the last Gaussian a copy of the first, and return states near the Gaussians."""
    with th.no_grad():
        for network in (model.q_net, model.q_net_target):
            for part in network.mixture.parameters():
                part[-1] = part[0]
    return model.q_net.states(np.random.default_rng(0).uniform(-1, 1, (500, 2)))


def test_only_a_gaussian_that_costs_more_than_it_adds_is_redundant():
    model = small_model(Quiz(), n_components=4).learn(60)
    model.q_net.mixture.set_weights(th.full((4, 2), 10.0))
    states = model.q_net.states(np.random.default_rng(0).uniform(-1, 1, (500, 2)))
    assert count_redundant(model.q_net.mixture, states, 1e-3) == 0
    assert count_redundant(model.q_net.mixture, twin(model), 1e-3) == 1
    assert count_redundant(model.q_net.mixture, states, 1e3) == 3


def test_reseeding_moves_a_redundant_gaussian_to_the_error_and_leaves_q():
    model = small_model(Quiz(), n_components=4).learn(300)
    states, errors = twin(model), np.zeros(500)
    errors[7] = 1.0
    q_values = model.q_values(probes(2))
    pruning.reseed(model.policy, states, errors, 1)
    for mixture in (model.q_net.mixture, model.q_net_target.mixture):
        moved = (mixture.weights == 0).all(dim=1)
        assert moved.nonzero().ravel().tolist() in ([0], [3])
        np.testing.assert_allclose(mixture.means[moved].detach()[0], states[7].detach(), rtol=1e-6)
    np.testing.assert_allclose(model.q_values(probes(2)), q_values, rtol=0.01)


@pytest.mark.slow
@both_backends
def test_a_budget_is_met_by_a_model_that_works(backend):
    model = small_model(Quiz(), backend=backend, max_components=2, learning_starts=500).learn(2000)
    assert model.n_components <= 2
    assert accuracy(model, Quiz()) >= 0.9
    assert model.learn(50).n_components <= 2


def test_a_budget_takes_no_gaussian_before_the_first_updates():
    model, sizes = small_model(max_components=3, learning_starts=600), {}
    model.learn(700, callback=lambda *_: sizes.setdefault(model.num_timesteps, model.n_components))
    assert (sizes[610], sizes[700]) == (12, 3)


@pytest.mark.slow
def test_three_gaussians_balance_the_pole():
    model = SGMMQ("MlpPolicy", "CartPole-v1", max_components=3, seed=0).learn(40_000)
    assert model.n_components <= 3
    assert mean_return(model, "CartPole-v1") >= 475


def test_stopping_early_still_meets_the_budget_and_says_so():
    model = small_model(max_components=3)
    with pytest.warns(UserWarning, match="stopped early with 12 Gaussians"):
        model.learn(100_000, callback=lambda *_: model.num_timesteps < 200)
    assert model.n_components == 3


@pytest.mark.parametrize("n_steps", [0, 10, 60])
def test_even_the_shortest_run_meets_the_budget(n_steps):
    assert small_model(max_components=3).learn(n_steps).n_components == 3


@pytest.mark.slow
def test_a_budget_can_be_set_on_a_saved_model(tmp_path):
    # Held constant, so high a rate never settles, and the score would hang on the processor's rounding.
    small_model(Quiz(), learning_rate=lambda remaining: 0.02 * remaining).learn(600).save(tmp_path / "model")
    model = SGMMQ.load(tmp_path / "model", Quiz(), max_components=3).learn(500)
    assert model.n_components == 3
    assert accuracy(model, Quiz()) >= 0.9
