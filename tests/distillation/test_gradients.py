"""A student's written-out gradients against autograd."""

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from scipy import sparse

from sb3_sgmm.distillation import _gaussians as shapes
from sb3_sgmm.distillation import _student as fitting
from sb3_sgmm.distillation._student import HUBER_WIDTH, choose_imitation
from sb3_sgmm.model._actions import Actuators


def reference_exponents(parameters, rows):
    """The exponents, and the penalties on the Gaussians' shapes."""
    penalty = shapes.MEAN_DECAY / 2 * parameters["means"].square().sum()
    if "projection" in parameters:
        lengths = parameters["projection"].norm(dim=1)
        penalty = penalty + shapes.PROJECTION_LASSO * (rows.square().mean(dim=0) * lengths).sum()
        rows = rows @ parameters["projection"]
    deviations = rows - parameters["means"][:, None]
    if "sharpness" in parameters:
        whitened = deviations * parameters["sharpness"][:, None]
        return whitened.square().sum(dim=2), penalty + shapes.ALIGNED_LASSO * parameters["sharpness"].abs().sum()
    whitened = deviations @ parameters["whiteners"].mT
    return whitened.square().sum(dim=2), penalty + shapes.WHITENER_DECAY / 2 * parameters["whiteners"].square().sum()


def reference_loss(actuators, outputs, targets):
    if actuators.is_continuous:
        errors = (
            th.where(targets == 1, outputs.clamp(max=1), th.where(targets == -1, outputs.clamp(min=-1), outputs)) - targets
        )
        return ((errors.square() + HUBER_WIDTH**2).sqrt() - HUBER_WIDTH).mean()
    logits, shares = outputs.masked_fill(targets < 0, -1e9).T, targets.clamp(min=0).T
    return sum(th.nn.functional.cross_entropy(logits[:, part], shares[:, part]) for part in actuators.slices) / len(
        actuators.slices
    )


@pytest.mark.parametrize("action_space", [spaces.Discrete(3), spaces.MultiDiscrete([2, 3]), spaces.Box(-1, 1, (2,))], ids=str)
@pytest.mark.parametrize(
    ("kind", "as_rows"),
    [
        (shapes.FullGaussians, np.asarray),
        (shapes.ProjectedGaussians, np.asarray),
        (shapes.ProjectedGaussians, sparse.csr_array),
        (shapes.AlignedGaussians, np.asarray),
        (shapes.AlignedGaussians, sparse.csr_array),
    ],
)
def test_gradients_are_autograds(kind, as_rows, action_space):
    rng, actuators = np.random.default_rng(0), Actuators.from_space(action_space)
    rows, imitation = rng.normal(size=(40, 5)) * np.linspace(0.5, 4, 40)[:, None], choose_imitation(actuators)
    scores = rng.normal(size=(40, actuators.n_columns))
    masks = None if actuators.is_continuous else np.arange(actuators.n_columns) != rng.integers(5, size=(40, 1))
    targets = imitation.targets(actuators.greedy(scores, masks), scores, masks)[0]
    start = fitting.Student.start(kind(), imitation, 3, fitting.Lessons(rows, targets, np.ones(40)), rng)
    moved = {name: part + rng.normal(0, 1 if name == "votes" else 0.2, part.shape) for name, part in start.parameters.items()}
    loss, gradients = fitting.Student(kind(), imitation, moved, np.float64).gradients(as_rows(rows), targets.T)

    parameters = {name: th.tensor(part, requires_grad=True) for name, part in moved.items()}
    exponents, penalty = reference_exponents(parameters, th.tensor(rows))
    shares = (parameters["log_heights"][:, None] - exponents).softmax(dim=0)
    expected = reference_loss(actuators, parameters["votes"].T @ shares, th.tensor(targets.T))
    coverage = fitting.COVERAGE * exponents + fitting.FAR_COVERAGE * (exponents - fitting.FAR).relu()
    decay = (
        fitting.VOTE_DECAY * parameters["votes"].square().sum()
        + fitting.HEIGHT_DECAY * parameters["log_heights"].square().sum()
    )
    (expected + penalty + decay / 2 + (shares.detach() * coverage).sum(dim=0).mean()).backward()

    assert loss == pytest.approx(expected.item())
    for name, part in parameters.items():
        np.testing.assert_allclose(gradients[name], part.grad.numpy(), rtol=1e-5, atol=1e-8, err_msg=name)
