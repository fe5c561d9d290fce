"""The fused stepper against autograd and geoopt."""

import copy
import math

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from sb3_sgmm import MlpPolicy
from sb3_sgmm.model._manifold import WhitenedFrame
from sb3_sgmm.model._mixture import MAX_SHARPNESS
from sb3_sgmm.updates._base import Batch, MaskedBatch, Objective, UpdateError
from sb3_sgmm.updates._fused import make_stepper
from tests.tasks import both_backends

shapes = st.tuples(
    st.sampled_from([1, 2, 3, 5, 8, 13]),  # D
    st.integers(1, 6),  # A
    st.sampled_from([1, 2, 7, 16, 17, 33, 50]),  # K
    st.integers(1, 4),  # J
    st.sampled_from([1, 5, 16, 37]),  # batch
)
objectives = st.builds(
    Objective,
    sparsity_coef=st.sampled_from([0.0, 0.05]),
    advantage_coef=st.sampled_from([0.0, 0.9]),
    huber_widening=st.sampled_from([(0.0, 0.0), (1.2, 0.6)]),
    huber_delta=st.sampled_from([math.inf, 0.5]),
    has_target=st.booleans(),
    max_grad_norm=st.sampled_from([math.inf, 0.1]),
    penalty_coef=st.sampled_from([0.0, 0.7]),
    td_coef=st.sampled_from([1.0, 0.0]),
    max_value=st.sampled_from([math.inf, 0.0]),
    shrinkage=st.sampled_from([(math.inf, 0.0), (0.001, 0.5)]),
)


def random_policy(n_features, n_actions, n_components, n_factors, tie_factors=False, shared_second_moment=False):
    th.manual_seed(0)
    policy = MlpPolicy(
        spaces.Box(-9, 9, (n_features,)),
        spaces.Discrete(n_actions),
        lambda _: 1e-3,
        n_components,
        n_factors,
        tie_factors,
        optimizer_kwargs=dict(shared_second_moment=shared_second_moment),
        projection_dim=None,
    )
    return shaken(policy)


def shaken(policy):
    (n_components, n_features), n_actions = policy.q_net.mixture.means.shape, policy.actuators.n_columns
    with th.no_grad():
        for network in (policy.q_net, policy.q_net_target):
            network.mixture.set_weights(th.randn(n_components, n_actions))
            network.mixture.whiteners += 0.1 / n_features * th.randn(n_components, n_features, n_features)
        policy.q_net.scaling.center += 0.3
        policy.q_net.scaling.inverse_scale *= 0.8
        policy.q_net.scaling.value_scale *= 2
    return policy


def stepper_of(policy, backend):
    return make_stepper(backend, policy.q_net, policy.q_net_target, policy.optimizer)


def random_batch(rng, n_features, n_actions, size):
    observations = rng.normal(size=(2, size, n_features))
    return Batch(*observations, rng.integers(n_actions, size=size), rng.normal(size=size), rng.choice([0, 0.9], size))


def gradients(policy, batch, objective):
    """The fused gradient, and autograd's in float64."""
    exact = copy.deepcopy(policy).double()
    loss = stepper_of(exact, "torch").loss(batch, objective)[0]
    loss.backward()
    factors, means, whiteners = exact.q_net.mixture.parameters()
    expected = [factors.grad, means.grad, WhitenedFrame().egrad2rgrad(whiteners.detach(), whiteners.grad)]
    fused = stepper_of(policy, "numba")
    fused_loss = fused.compute_gradient(batch, objective)[0]
    actual = [np.moveaxis(part, -1, 0)[: len(means)] for part in fused.gradient]
    if exact.q_net.projection is not None:
        expected.append(exact.q_net.projection.matrix.grad)
        actual.append(fused.projection_gradient)
    return [fused_loss, *actual], [loss.item(), *(part.numpy() for part in expected)]


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True)
@given(shapes, objectives, st.booleans())
def test_hand_derived_gradients_equal_autograds_in_float64(shape, objective, tie_factors):
    policy = random_policy(*shape[:4], tie_factors).double()
    batch = random_batch(np.random.default_rng(0), *shape[:2], shape[4])
    for actual, expected in zip(*gradients(policy, batch, objective), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


OBSERVATIONS = [
    spaces.Box(-2, 2, (5,)),
    spaces.Box(-2, 2, (3, 7)),
    spaces.Discrete(9, start=-3),
    spaces.Dict(a=spaces.MultiDiscrete([3, 4], start=[1, 0]), b=spaces.Box(-2, 2, (2,)), c=spaces.Discrete(2)),
]
BOXES = [spaces.Box(-2, 3, (1,)), spaces.Box(np.float32([[0, 1], [-5, 2]]), np.float32([[9, 1], [-4, 3]]))]
whole_tasks = st.tuples(
    st.sampled_from(OBSERVATIONS),
    st.sampled_from([spaces.Discrete(3), spaces.MultiDiscrete([2, 3, 1]), *BOXES]),
    st.sampled_from([None, 1, 3, 5]),  # projection_dim
    st.sampled_from([1, 9, 33]),  # K
    st.sampled_from([1, 16, 37]),  # batch
    st.booleans(),  # masks
)


def whole_policy(observation_space, action_space, projection_dim, n_components, *_):
    th.manual_seed(0)
    policy = shaken(MlpPolicy(observation_space, action_space, lambda _: 1e-3, n_components, projection_dim=projection_dim))
    policy.q_net.scaling.value_offset += 0.7
    if n_components % 2:
        policy.q_net.scaling.value_offset -= 1.0
        policy.q_net.scaling.value_origin -= 2.0
        policy.q_net.scaling.compression += 0.8
    return policy


def whole_batch(rng, policy, size, masked):
    space, actuators = policy.observation_space, policy.actuators
    space.seed(int(rng.integers(1000)))
    observations = [
        concatenate(space, [space.sample() for _ in range(size)], create_empty_array(space, size)) for _ in range(2)
    ]
    if actuators.is_continuous:
        actions = rng.uniform(-2, 2, (size, len(actuators.counts))).clip(-1, 1) * actuators.reaches
        return Batch(*observations, actions, rng.normal(size=size), rng.choice([0, 0.9], size))
    actions = actuators.best_columns(rng.random((size, actuators.n_columns)))
    masks = rng.random((2, size, actuators.n_columns)) < 0.7
    np.put_along_axis(masks[0], actions, True, axis=1)
    batch = Batch(*observations, actions, rng.normal(size=size), rng.choice([0, 0.9], size))
    return MaskedBatch(*batch, *masks) if masked else batch


@pytest.mark.slow
@settings(max_examples=80, deadline=None, derandomize=True)
@given(whole_tasks, objectives)
def test_gradients_equal_autograds_with_a_projection_masks_and_actuators(task, objective):
    policy = whole_policy(*task).double()
    batch = whole_batch(np.random.default_rng(0), policy, *task[4:])
    for actual, expected in zip(*gradients(policy, batch, objective), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(policy.q_values(batch.observations), policy.q_net(batch.observations).detach(), rtol=1e-9)


@pytest.mark.parametrize(
    ("columns", "best"),
    [
        ((0, 2, 1), 1 / 6),
        ((-3, 0, 2), 1),
        ((2, 0, -3), -1),
        ((1, -1, 2), 1),
        ((2, -1, 1), -1),
        ((1, 0, 1), -1),
        ((0, 1, 2), 1),
    ],
    ids=["peak", "beyond high", "beyond low", "upward to high", "upward to low", "upward and even", "line"],
)
def test_gradients_equal_autograds_at_the_ends_of_the_range_and_where_the_parabola_opens_upward(columns, best):
    policy = whole_policy(OBSERVATIONS[0], BOXES[0], 3, 9).double()
    for network in (policy.q_net, policy.q_net_target):
        network.mixture.set_weights(th.rand(9, 1).double() * th.tensor(columns))
    batch = whole_batch(np.random.default_rng(0), policy, 16, False)
    batch.actions[:3, 0] = -1, 0, 1
    np.testing.assert_allclose(policy.actuators.best_scaled(policy.q_net.sums(batch.observations)), best, rtol=1e-6)
    for actual, expected in zip(*gradients(policy, batch, Objective(0.01, 0.8, 0.5, True)), strict=True):
        assert np.abs(expected).max() > 1e-6
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(whole_tasks, objectives)
@example((OBSERVATIONS[3], spaces.Discrete(3), 5, 33, 37, True), Objective(0.01, 0.8, 5.0, True, max_grad_norm=0.1))
def test_steppers_stay_together_with_a_projection_masks_and_actuators(task, objective):
    policies, rng = [whole_policy(*task) for _ in range(3)], np.random.default_rng(0)
    steppers = [stepper_of(policies[0], "numba"), stepper_of(policies[1], "torch")]
    for _ in range(50):
        batch = whole_batch(rng, policies[0], *task[4:])
        np.testing.assert_allclose(*(stepper.step(batch, objective) for stepper in steppers), rtol=2e-3, atol=2e-3)
        for stepper in steppers:
            stepper.update_target(0.05)
    for fused, reference, start in zip(*(policy.parameters() for policy in policies), strict=True):
        assert th.dist(fused, reference) <= 0.01 * th.dist(reference, start)


@both_backends
@pytest.mark.parametrize("value", [6, -4, 0.5, np.nan])
def test_a_category_that_does_not_exist_is_never_looked_up(backend, value):
    policy = whole_policy(OBSERVATIONS[2], spaces.Discrete(3), 3, 9)
    batch = whole_batch(np.random.default_rng(0), policy, 4, False)._replace(observations=np.array([0, 1, value, 2]))
    for call in (lambda: stepper_of(policy, backend).step(batch, Objective()), lambda: policy.q_values(batch.observations)):
        with pytest.raises(ValueError, match=r"from -3 to 5|NaN"):
            call()


def test_float32_gradient_holds_for_the_narrowest_gaussian_far_from_the_origin():
    policy, rng = random_policy(2, 2, 1, 3), np.random.default_rng(0)
    with th.no_grad():
        policy.q_net.mixture.means.fill_(3.0)
        policy.q_net.mixture.whiteners.copy_(MAX_SHARPNESS * th.eye(2))
    near = 0.3 + (3 + rng.normal(size=(64, 2)) / MAX_SHARPNESS) / 0.8
    batch = random_batch(rng, 2, 2, 64)._replace(observations=near)
    for actual, expected in zip(*gradients(policy, batch, Objective()), strict=True):
        assert np.linalg.norm(actual - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(shapes, objectives, st.booleans(), st.booleans())
@example((1, 1, 1, 1, 1), Objective(), False, False)
@example((8, 4, 50, 3, 64), Objective(0.01, 0.9, 5.0, True), True, False)
def test_steppers_stay_together_over_100_updates(shape, objective, tie_factors, shared_second_moment):
    # Imitating with no penalty, or with one action, has no gradient, and Adam would only amplify rounding.
    assume(objective.td_coef or (objective.penalty_coef and shape[1] > 1))
    policies = [random_policy(*shape[:4], tie_factors, shared_second_moment) for _ in range(3)]
    steppers, rng = [stepper_of(policies[0], "numba"), stepper_of(policies[1], "torch")], np.random.default_rng(0)
    for _ in range(100):
        batch = random_batch(rng, *shape[:2], shape[4])
        fused, reference = (stepper.step(batch, objective) for stepper in steppers)
        np.testing.assert_allclose(fused, reference, rtol=2e-3, atol=2e-3)
        for stepper in steppers:
            stepper.update_target(0.05)
    for fused, reference, start in zip(*(policy.parameters() for policy in policies), strict=True):
        assert th.dist(fused, reference) < 0.01 * th.dist(reference, start)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_the_shared_value_moves_the_first_factor_of_actions_that_were_not_taken(backend):
    batch = random_batch(np.random.default_rng(0), 3, 2, 8)._replace(actions=np.zeros(8, np.int64))
    moves = {}
    for shared_value in (False, True):
        th.manual_seed(0)
        policy = shaken(MlpPolicy(spaces.Box(-9, 9, (3,)), spaces.Discrete(2), lambda _: 1e-3, 5, shared_value=shared_value))
        before = policy.q_net.mixture.factors[:, 0].detach().clone()
        stepper_of(policy, backend).step(batch, Objective())
        moves[shared_value] = policy.q_net.mixture.factors[:, 0].detach() - before
    own = moves[False][:, 0]
    assert own.abs().min() > 9e-4 and not moves[False][:, 1].any()
    np.testing.assert_allclose(moves[True], th.stack([2 * own, own], dim=1), atol=1e-6)


def test_one_stepper_goes_on_from_the_others_state():
    mixed, pure, rng = random_policy(3, 2, 5, 3), random_policy(3, 2, 5, 3), np.random.default_rng(0)
    steppers = [stepper_of(mixed, "numba"), stepper_of(mixed, "torch")]
    for index in range(20):
        batch = random_batch(rng, 3, 2, 8)
        steppers[index % 2].step(batch, Objective())
        stepper_of(pure, "torch").step(batch, Objective())
    np.testing.assert_allclose(mixed.parameters_to_vector(), pure.parameters_to_vector(), atol=1e-5)


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@given(shapes)
def test_prediction_kernel_equals_the_torch_module(shape):
    policy = random_policy(*shape[:4])
    observations = np.random.default_rng(0).normal(size=(shape[4], shape[0]))
    expected = policy.q_net(th.as_tensor(observations)).detach()
    np.testing.assert_allclose(policy.q_values(observations), expected, rtol=1e-4, atol=1e-5)


@both_backends
@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("actions", 2, "action"),
        ("actions", -1, "action"),
        ("rewards", np.nan, "reward"),
        ("observations", np.inf, "observation"),
        ("next_observations", np.nan, "observation"),
        ("rewards", 1e300, "diverged"),
    ],
)
def test_a_bad_batch_changes_nothing(backend, field, value, message):
    policy, batch = random_policy(3, 2, 5, 3), random_batch(np.random.default_rng(0), 3, 2, 8)
    before = policy.parameters_to_vector()
    getattr(batch, field)[3] = value
    with pytest.raises(UpdateError, match=message):
        stepper_of(policy, backend).step(batch, Objective())
    np.testing.assert_array_equal(policy.parameters_to_vector(), before)
    assert all(not state["exp_avg"].any() and state["step"] == 0 for state in policy.optimizer.state.values())


def test_a_wrong_shape_never_reaches_a_kernel():
    stepper, rng = stepper_of(random_policy(3, 2, 5, 3), "numba"), np.random.default_rng(0)
    for batch in (random_batch(rng, 4, 2, 8), random_batch(rng, 3, 2, 8)._replace(rewards=np.zeros(7))):
        with pytest.raises(UpdateError, match="wrong shape"):
            stepper.step(batch, Objective())


@pytest.mark.slow
def test_dying_weights_and_far_gaussians_leave_no_denormals():
    policy, rng = random_policy(2, 2, 20, 4), np.random.default_rng(0)
    with th.no_grad():
        policy.q_net.mixture.means[10:] *= 8
    stepper = stepper_of(policy, "numba")
    policy.optimizer.set_learning_rate(0.01)
    for _ in range(3000):
        stepper.step(random_batch(rng, 2, 2, 4), Objective(sparsity_coef=0.1, has_target=True))
        stepper.update_target(0.05)
    moments = [state[name] for state in policy.optimizer.state.values() for name in ("exp_avg", "exp_avg_sq")]
    assert policy.q_net.mixture.weights.abs().min() < 1e-20
    for tensor in (*policy.parameters(), *moments):
        assert not ((tensor != 0) & (tensor.abs() < th.finfo(th.float32).tiny)).any()
