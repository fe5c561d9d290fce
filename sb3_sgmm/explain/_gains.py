"""A continuous policy as a controller: how its actions follow the measurements, and what each Gaussian adds to them."""

import numpy as np

from sb3_sgmm.model._actions import BoxActuators
from sb3_sgmm.model._mixture_data import MixtureData


def box_of(mixture: MixtureData) -> BoxActuators:
    """The mixture's continuous actuators."""
    if not isinstance(mixture.actuators, BoxActuators):
        raise AttributeError("Only continuous actions have gains and limits. For discrete ones, see attributions.")
    return mixture.actuators


def checked_actuator(mixture: MixtureData, actuator: int) -> int:
    """The index of one of the mixture's actuators, of either kind."""
    count = len(mixture.actuators.counts)
    if not -count <= actuator < count:
        raise ValueError(f"There is no actuator {actuator}. Give an index from 0 to {count - 1}.")
    return actuator % count


def settings(mixture: MixtureData, states: np.ndarray) -> np.ndarray:
    """Each actuator's action at (n, D) states, shape (n, H), in the task's units and before any rounding."""
    box = box_of(mixture)
    return box.middles + box.half_ranges * box.best_scaled(mixture.state_sums(states))


def local_gains(mixture: MixtureData, state: np.ndarray) -> np.ndarray:
    """
    The derivative of each actuator's action by each axis, shape (H, D).

    The peak of ``b a - c a^2`` lies at a = b / 2c, so da = (db - 2 a dc) / 2c. At a limit the action stays put.
    """
    box = box_of(mixture)
    activations = mixture.activations(mixture.exponents(state[None])[0])
    near = activations > 0
    whiteners, offsets = mixture.whiteners[near], mixture.project(state[None]) - mixture.means[near]
    gradients = -2 * activations[near, None] * np.einsum("kij,ki->kj", whiteners, np.einsum("kij,kj->ki", whiteners, offsets))
    gradients = gradients if mixture.projection is None else gradients @ mixture.projection
    gradients = gradients * (np.clip(state, *mixture.clip) == state)
    outputs = activations @ mixture.weights
    (slope, curvature), scaled = box.parabolas(outputs), box.best_scaled(outputs)
    slopes, curvatures = box.parabolas(mixture.weights[near])
    factors = np.divide(box.half_ranges, 2 * curvature, out=np.zeros_like(slope), where=np.abs(slope) < 2 * curvature)
    return factors[:, None] * ((slopes - 2 * scaled * curvatures).T @ gradients)


def action_shares(mixture: MixtureData, activations: np.ndarray) -> np.ndarray:
    """What each Gaussian adds to each action beyond the middle of its range: (..., K, H) from (..., K)."""
    box = box_of(mixture)
    outputs = activations @ mixture.weights
    (slope, curvature), slopes = box.parabolas(outputs), box.parabolas(mixture.weights)[0]
    # At a limit the shares shrink together, so that they still sum to the action.
    divisors = np.maximum(2 * curvature, np.abs(slope))
    factors = np.divide(box.half_ranges, divisors, out=np.zeros_like(slope), where=divisors > 0)
    return activations[..., None] * slopes * factors[..., None, :]
