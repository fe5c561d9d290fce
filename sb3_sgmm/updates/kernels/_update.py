"""A whole update in one compiled call: draw the batch, take the gradient, step Adam and move the target copy."""

import math
from typing import Any

from sb3_sgmm.updates.kernels._adam import adam_step, move_target
from sb3_sgmm.updates.kernels._compiler import entry_point
from sb3_sgmm.updates.kernels._frozen import thawed
from sb3_sgmm.updates.kernels._gather import Drawing, draw
from sb3_sgmm.updates.kernels._loss import loss_gradient


@entry_point
def update(
    arrays: Any,
    objective: Any,
    rates: tuple[float, float, float, float, float],
    adam: tuple[float, float, float, bool],
    drawing: Drawing,
    step: int,
    tau: float,
) -> tuple[float, float, float, float]:
    """
    Return what ``loss_gradient`` does. Nothing changes unless that is finite.

    :param arrays: The address of the model's arrays, the optimiser's, the batch's and the buffer's
    :param rates: Of the factors, means, covariances, projection and shared value
    :param adam: beta1, beta2, eps, and whether there is one second moment for all
    :param drawing: With a negative seed, the batch is taken as it is
    :param step: The number of this step of Adam. With 0, only the gradient is taken
    """
    model, optimizer, batch, source = thawed(arrays)
    gradient, of_projection, online, target, n_components, tie_factors, heads, inputs, work = model
    first, second, projection, target_rows, online_rows = optimizer
    if drawing[0] >= 0:
        draw(batch, source, drawing)
    result = loss_gradient(
        gradient, of_projection, online, target, n_components, tie_factors, heads, inputs, work, batch, objective
    )
    loss, _, _, norm = result
    if step == 0 or not math.isfinite(loss + norm):
        return result

    beta1, beta2, eps, shares_second_moment = adam
    clip = objective.max_grad_norm / norm if norm > objective.max_grad_norm else 1.0
    shared = clip * norm * clip * norm if shares_second_moment else -1.0
    boost = 1.0 / (1.0 - math.pow(beta1, 0.0 + step))
    corrected = (boost * rates[0], boost * rates[1], boost * rates[2], boost * rates[3], boost * rates[4])
    constants = (beta1, beta2, eps, 1.0 - math.pow(beta2, 0.0 + step), clip, shared)
    adam_step(online, gradient, first, second, projection, n_components, work.matrices, corrected, constants)
    if tau > 0:
        move_target(target_rows, online_rows, tau)
    return result
