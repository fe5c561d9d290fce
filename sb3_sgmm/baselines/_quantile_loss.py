"""QR-DQN's loss without its temporaries, which at the zoo's 170 quantiles make one run take hours on a CPU."""

from unittest import mock

import numpy as np
import torch as th
from numba import njit
from sb3_contrib import QRDQN
from stable_baselines3.common.callbacks import BaseCallback


@njit(fastmath={"reassoc", "contract", "nsz"})
def _summed_loss_and_gradient(current: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    zero, half, one = np.float32(0), np.float32(0.5), np.float32(1)
    total = 0.0
    gradient = np.empty_like(current)
    for row in range(current.shape[0]):
        for quantile in range(current.shape[1]):
            level = np.float32((quantile + 0.5) / current.shape[1])
            loss, slope = zero, zero
            for sample in range(target.shape[1]):
                error = target[row, sample] - current[row, quantile]
                clipped = one if error > one else -one if error < -one else error
                pull = (one - level if error < zero else level) * clipped
                loss += pull * (error - half * clipped)
                slope -= pull
            total += float(loss)
            gradient[row, quantile] = slope
    return total, gradient


def fused_quantile_loss(current: th.Tensor, target: th.Tensor, sum_over_quantiles: bool = True) -> th.Tensor:
    """The value and gradient of sb3-contrib's ``quantile_huber_loss``, for two matrices with a row per transition."""
    total, gradient = _summed_loss_and_gradient(current.detach().contiguous().numpy(), target.contiguous().numpy())
    n_terms = target.numel() * (1 if sum_over_quantiles else current.shape[1])
    # The second term is zero, and hands the gradient to autograd.
    return (total + ((current - current.detach()) * th.from_numpy(gradient)).sum()) / n_terms


class FusedQuantileLoss(BaseCallback):
    """Has sb3-contrib's QR-DQN use ``fused_quantile_loss``. As a callback, it fits in a suite's ``hyperparams``."""

    def _on_training_start(self) -> None:
        if not isinstance(self.model, QRDQN) or self.model.device.type != "cpu":
            raise ValueError("FusedQuantileLoss is for QR-DQN on a CPU. Remove the callback from this run.")
        # Swapped for each call of ``train`` alone, so that a failed run leaves nothing behind in its worker.
        swap = mock.patch(f"{QRDQN.__module__}.quantile_huber_loss", fused_quantile_loss)
        vars(self.model)["train"] = swap(self.model.train)

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        vars(self.model).pop("train", None)
