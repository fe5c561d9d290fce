"""Next values that average far above the returns seen are cut, and no others."""

import copy

import numpy as np
import pytest
import torch as th

from sb3_sgmm.updates._base import Batch, td_errors
from tests.tasks import both_backends, probes, small_model


@pytest.mark.parametrize(("next_sums", "kept"), [([100, 300], 1.0), ([200, 600], 0.95), ([-900, -100], 1.0)])
def test_the_cut_follows_the_mean_of_the_batch(next_sums, kept):
    batch = Batch(None, None, np.zeros(2, int), np.zeros(2), np.ones(2))
    sums = th.tensor([[each, each - 1.0] for each in next_sums])
    errors, _, _ = td_errors(th.zeros(2, 2), sums, batch, small_model().q_net, 0.0, shrinkage=(200.0, 0.1))
    np.testing.assert_allclose(-errors, kept * np.array(next_sums), rtol=1e-6)


@both_backends
@pytest.mark.parametrize(("inflation", "is_cut"), [(1, False), (100, True)])
def test_only_an_inflated_q_comes_down_faster(backend, inflation, is_cut):
    trained = small_model(backend=backend).learn(200)
    objective = trained.trainer.scheduled_at(200).objective._replace(huber_delta=np.inf, shrinkage=(200.0, 0.1))
    batch = Batch(probes(), probes(), np.arange(20) % 2, np.ones(20), np.full(20, 0.99))

    def mean_q(objective):
        model = small_model(backend=backend, learning_rate=0.01)
        model.policy.load_state_dict(copy.deepcopy(trained.policy.state_dict()))
        for network in (model.q_net, model.q_net_target):
            network.mixture.set_weights(th.full_like(network.mixture.weights, 5.0 * inflation))
        for _ in range(50):
            model.trainer.stepper.step(batch, objective)
            model.trainer.stepper.update_target(0.15)
        return model.q_net.sums(probes()).mean()

    cut, uncut = mean_q(objective), mean_q(objective._replace(shrinkage=(np.inf, 0.0)))
    assert cut < 0.95 * uncut if is_cut else cut == uncut


@pytest.mark.parametrize(
    ("env_id", "scale_rewards", "share"), [("Pendulum-v1", True, 0.1), ("Pendulum-v1", False, 0.0), ("CartPole-v1", True, 0.0)]
)
def test_it_needs_scaled_rewards_and_episodes_that_only_time_out(env_id, scale_rewards, share):
    trainer = small_model(env_id, scale_rewards=scale_rewards).learn(200).trainer
    assert trainer.scheduled_at(200).objective.shrinkage == (200.0, share)
    assert trainer.for_log().scheduled_at(200).objective.shrinkage[1] == 0
