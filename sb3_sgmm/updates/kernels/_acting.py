"""``BoxActuators``' arithmetic for acting: on so few numbers, NumPy's calls would cost as much as an update."""

from numpy import ndarray

from sb3_sgmm.updates.kernels._compiler import entry_point, inlined
from sb3_sgmm.updates.kernels._loss import parabola_peak
from sb3_sgmm.updates.kernels._scalars import larger, smaller


@inlined
def unscaled(action: float, low: float, high: float, is_whole: bool) -> float:
    value = smaller(larger(low * (0.5 - 0.5 * action) + high * (0.5 + 0.5 * action), low), high)
    return float(round(value)) if is_whole else value


@inlined
def scaled(action: float, low: float, high: float) -> float:
    return (2.0 * action - low - high) / (high - low) if high > low else 0.0


@entry_point
def best_in_box(limits: ndarray, is_whole: bool, actions: ndarray, q_values: ndarray) -> None:
    """Fill the (N, H) ``actions``, in the task's units, from (N, 3 H) Q-values."""
    for row in range(len(actions)):
        for head in range(actions.shape[1]):
            actions[row, head] = unscaled(parabola_peak(q_values.T, row, 3 * head), limits[0, head], limits[1, head], is_whole)


@entry_point
def add_noise(limits: ndarray, is_whole: bool, actions: ndarray, noise: ndarray) -> None:
    """Add scaled ``noise`` to the (N, H) ``actions``, and leave the scaled results in its place."""
    for row in range(len(actions)):
        for head in range(actions.shape[1]):
            low, high = limits[0, head], limits[1, head]
            actions[row, head] = unscaled(scaled(actions[row, head], low, high) + noise[row, head], low, high, is_whole)
            noise[row, head] = smaller(larger(scaled(actions[row, head], low, high), -1.0), 1.0)
