"""The model, the manifold and the optimiser against their definitions, in float64."""

import numpy as np
import pytest
import torch as th
from sb3_sgmm.training.retired import huber_widening

from sb3_sgmm.model._manifold import WhitenedFrame, geoopt, optional_torchscript
from sb3_sgmm.model._mixture import MAX_SHARPNESS, MIN_SHARPNESS, GaussianMixtureQ
from sb3_sgmm.model._optim import MixtureAdam
from sb3_sgmm.updates._base import Objective


def random_mixture(n_features=3, n_factors=3, tie_factors=False):
    th.manual_seed(0)
    mixture = GaussianMixtureQ(n_features, 2, 5, n_factors, tie_factors).double()
    with th.no_grad():
        mixture.set_weights(th.randn(5, 2).double())
        mixture.whiteners += 0.2 * th.randn_like(mixture.whiteners)
    return mixture


def covariances(whiteners):
    return th.linalg.inv(whiteners.mT @ whiteners)


def test_q_is_the_papers_formula():
    mixture = random_mixture()
    states = th.randn(7, 3).double()
    factors, means, matrices = (
        part.detach().numpy() for part in (mixture.factors, mixture.means, covariances(mixture.whiteners))
    )
    expected = [
        sum(
            u.prod(axis=0) * np.exp(-(s - m) @ np.linalg.solve(c, s - m))
            for u, m, c in zip(factors, means, matrices, strict=True)
        )
        for s in states.numpy()
    ]
    np.testing.assert_allclose(mixture(states).detach(), expected, rtol=1e-10, atol=1e-15)
    assert mixture.penalty().item() == pytest.approx((factors**2).sum())


def test_size_counts_a_mean_a_symmetric_matrix_and_the_weights():
    assert GaussianMixtureQ(8, 4, 18, 3).n_parameters == 864


@pytest.mark.parametrize("tie_factors", [False, True])
@pytest.mark.parametrize("n_factors", [1, 2, 4])
def test_factorised_weights_multiply_back(n_factors, tie_factors):
    mixture = random_mixture(n_factors=n_factors, tie_factors=tie_factors)
    weights = th.tensor([[0, 0], [0, 1], [-3, 2], [1e-4, 50], [-1, -1]]).double()
    mixture.set_weights(weights)
    th.testing.assert_close(mixture.weights, weights)


@pytest.mark.slow
@pytest.mark.parametrize(("move", "tolerance"), [("expmap", 1e-11), ("retr", 1e-4)])
@optional_torchscript()
def test_manifold_follows_geoopts_over_200_adam_steps(move, tolerance):
    def moving_by(manifold):
        manifold.retr = getattr(manifold, move)
        return manifold

    start = random_mixture().whiteners.detach()
    ours = geoopt.ManifoldParameter(start.clone(), moving_by(WhitenedFrame()))
    theirs = geoopt.ManifoldParameter(covariances(start), moving_by(geoopt.SymmetricPositiveDefinite("AIM")))
    optimizer = geoopt.optim.RiemannianAdam([ours, theirs], lr=1e-2)
    for _ in range(200):
        offsets, goals = th.randn(5, 16, 3).double(), th.rand(5, 16).double()
        optimizer.zero_grad()
        for precisions in (ours.mT @ ours, th.linalg.inv(theirs)):
            (th.exp(-(offsets @ precisions * offsets).sum(-1)) - goals).square().mean().backward()
        optimizer.step()
    assert th.dist(theirs, covariances(start)) > 0.1 * theirs.norm()
    assert th.dist(covariances(ours), theirs) < tolerance * theirs.norm()


def test_retraction_stays_on_the_manifold_for_any_step():
    manifold, point = WhitenedFrame(), random_mixture().whiteners.detach()
    for size in (2.0, 4.0, 100.0):
        assert manifold.check_point_on_manifold(manifold.retr(point, size * th.eye(3).double()))
    assert not manifold.check_point_on_manifold(th.zeros(3, 3))
    assert not manifold.check_vector_on_tangent(point, point)


def test_single_second_moment_steps_along_the_whole_gradient():
    mixture = random_mixture()
    before = [part.detach().clone() for part in mixture.parameters()]
    optimizer = MixtureAdam(mixture.parameters(), lr=0.01, shared_second_moment=True)
    mixture(th.randn(9, 3).double()).square().sum().backward()
    gradients = [mixture.factors.grad, mixture.means.grad, WhitenedFrame().egrad2rgrad(before[2], mixture.whiteners.grad)]
    step = -0.01 / sum(gradient.square().sum() for gradient in gradients).sqrt()
    optimizer.step()
    th.testing.assert_close(mixture.factors.data, before[0] + step * gradients[0])
    th.testing.assert_close(mixture.means.data, before[1] + step * gradients[1])
    th.testing.assert_close(mixture.whiteners.data, WhitenedFrame().retr(before[2], step * gradients[2]))


def test_bounding_widths_changes_only_those_out_of_bounds():
    mixture = random_mixture()
    with th.no_grad():
        mixture.whiteners[0] = th.diag(th.tensor([1e-5, 1.0, 1e3]))
    others = mixture.whiteners[1:].detach().clone()
    mixture.bound_widths()
    np.testing.assert_allclose(th.linalg.svdvals(mixture.whiteners[0]).detach(), [MAX_SHARPNESS, 1, MIN_SHARPNESS], rtol=1e-6)
    assert th.equal(mixture.whiteners[1:], others)


@pytest.mark.parametrize(("step", "thresholds"), [(0, [3, 3, 63]), (45_000, [33, 3, 93]), (10**6, [63, 3, 123])])
def test_prizes_widen_the_huber_threshold_from_the_start_and_penalties_later(step, thresholds):
    objective = Objective(huber_delta=3.0, huber_widening=huber_widening(step))
    np.testing.assert_allclose(objective.thresholds(th.tensor([-100.0, 0.0, 100.0])), thresholds, rtol=1e-6)
