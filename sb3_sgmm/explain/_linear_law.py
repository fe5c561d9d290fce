"""The linear law that a continuous actuator nearly follows, with every number rounded as it is printed."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from sb3_sgmm.explain._examples import Examples
from sb3_sgmm.explain._gains import box_of, settings
from sb3_sgmm.explain._measurements import measurements_of
from sb3_sgmm.explain._text import number
from sb3_sgmm.model._mixture_data import MixtureData

#: A law's root mean square error may be this share of the action's standard deviation.
_NEARLY_LINEAR = 0.25
#: A term that moves the action by less than this share of its standard deviation is left out.
_NEGLIGIBLE = 0.01
_MOST_TERMS = 8
#: With fewer states than this for each number that is fitted, any policy would look linear.
_STATES_PER_NUMBER = 5


class LinearLaw(NamedTuple):
    """The action is ``gains @ state[axes] + constant``, within its limits. The strongest term comes first."""

    actuator: int
    axes: np.ndarray
    gains: np.ndarray
    constant: float
    #: How far that is from the policy's action in each state
    errors: np.ndarray


def linear_laws(mixture: MixtureData, examples: Examples) -> list[LinearLaw]:
    """A law for each actuator that is nearly linear in the examples."""
    if not mixture.actuators.is_continuous:
        return []
    numbers = [each.axes.start for each in measurements_of(mixture) if each.first is None]
    varied = np.flatnonzero(np.ptp(examples.states, axis=0))
    axes = np.intersect1d(np.intersect1d(varied, mixture.used_axes), numbers).astype(int)
    actions = settings(mixture, examples.states)
    are_free = np.abs(box_of(mixture).best_scaled(mixture.state_sums(examples.states))) < 1
    laws = []
    for actuator, is_free in enumerate(are_free.T):
        if is_free.sum() >= _STATES_PER_NUMBER * (len(axes) + 1):
            laws.append(_law(mixture, actuator, examples.states, axes, actions[:, actuator], is_free))
    return [law for law in laws if law is not None]


def _law(
    mixture: MixtureData, actuator: int, states: np.ndarray, axes: np.ndarray, actions: np.ndarray, is_free: np.ndarray
) -> LinearLaw | None:
    low, high = box_of(mixture).limits[:, actuator]
    deviation = actions[is_free].std()
    if deviation <= 1e-6 * (high - low):
        return None
    middle = actions[is_free].mean()
    targets = (actions - middle) / deviation
    limits = (np.array([low, high]) - middle) / deviation
    scales = states.std(axis=0)

    def fitted_effects(columns: np.ndarray) -> np.ndarray:
        inputs = (states[:, columns] - states[:, columns].mean(axis=0)) / scales[columns]
        return _clipped_fit(inputs, targets, limits, is_free)

    sizes = np.abs(fitted_effects(axes))
    strongest = np.argsort(-sizes, kind="stable")[:_MOST_TERMS]
    axes = axes[strongest[sizes[strongest] >= _NEGLIGIBLE]]
    gains = np.array([float(number(gain)) for gain in fitted_effects(axes) * deviation / scales[axes]])
    # The constant comes last, to make up for the rounding of gains on measurements that lie far from zero.
    terms = states[:, axes] @ gains
    constant = float(number((actions - terms)[is_free].mean(), deviation))
    errors = np.abs(np.clip(terms + constant, low, high) - actions)

    # A state in which both rest on one limit says nothing of linearity.
    squared_error = np.square(errors).sum() / is_free.sum()
    if np.sqrt(squared_error) > _NEARLY_LINEAR * deviation:
        return None
    return LinearLaw(actuator, axes, gains, constant, errors)


def _clipped_fit(inputs: np.ndarray, targets: np.ndarray, limits: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The slopes of the plane that comes closest to the targets once it is clipped to the limits."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    start = np.linalg.lstsq(design[is_free], targets[is_free], rcond=1e-6)[0]

    def residuals(coefficients: np.ndarray) -> np.ndarray:
        plane = design @ coefficients
        return np.where(is_free, plane, plane.clip(*limits)) - targets

    return least_squares(residuals, start, max_nfev=20).x[:-1]
