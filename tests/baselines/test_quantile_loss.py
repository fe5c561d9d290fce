import pytest
import torch as th
from sb3_contrib import QRDQN
from sb3_contrib.common.utils import quantile_huber_loss
from sb3_contrib.qrdqn import qrdqn
from stable_baselines3 import DQN

from sb3_sgmm.baselines import _quantile_loss as quantile_loss
from sb3_sgmm.baselines._quantile_loss import FusedQuantileLoss, fused_quantile_loss

pytestmark = pytest.mark.slow


def small(algorithm):
    return algorithm("MlpPolicy", "CartPole-v1", learning_starts=40, policy_kwargs={"net_arch": [16]}, seed=0, device="cpu")


@pytest.mark.parametrize("summed", [True, False])
@pytest.mark.parametrize("spread", [0.1, 1, 100])
def test_value_and_gradient_are_those_of_sb3_contrib(spread, summed):
    generator = th.Generator().manual_seed(0)
    current = (spread * th.randn(8, 170, generator=generator)).requires_grad_()
    target = spread * th.randn(8, 37, generator=generator)
    ours, theirs = (loss(current, target, sum_over_quantiles=summed) for loss in (fused_quantile_loss, quantile_huber_loss))
    th.testing.assert_close(ours, theirs, rtol=1e-5, atol=0)
    (our_gradient,), (their_gradient,) = th.autograd.grad(ours, current), th.autograd.grad(theirs, current)
    th.testing.assert_close(our_gradient, their_gradient, rtol=0, atol=1e-5 * float(their_gradient.abs().max()))


def test_the_callback_trains_the_same_network_and_leaves_nothing_behind(monkeypatch):
    calls = []

    def counted(*args, **kwargs):
        calls.append(args)
        return fused_quantile_loss(*args, **kwargs)

    monkeypatch.setattr(quantile_loss, "fused_quantile_loss", counted)
    fused = small(QRDQN).learn(120, callback=FusedQuantileLoss())
    stock = small(QRDQN).learn(120)
    assert len(calls) == fused._n_updates == 20
    th.testing.assert_close(fused.policy.state_dict(), stock.policy.state_dict())
    assert qrdqn.quantile_huber_loss is quantile_huber_loss
    assert "train" not in vars(fused)


def test_the_callback_refuses_another_algorithm():
    with pytest.raises(ValueError, match="is for QR-DQN"):
        small(DQN).learn(1, callback=FusedQuantileLoss())
