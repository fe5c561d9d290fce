"""Untrained mixtures on any pair of spaces, with a summary and examples as training leaves them."""

import numpy as np
from gymnasium import spaces

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._observations import bounds_of, flatten, layout_of
from sb3_sgmm.model._visited import Visits, summarize_numbers
from tests.mixtures import RandomEnv

#: Four actuators in a square, with odd bounds. The last cannot move.
ODD_BOX = spaces.Box(np.array([[-2, 10], [0, 3]]), np.array([[5, 300], [1e-3, 3]]), dtype=np.float64)


class AnyActions(RandomEnv):
    def __init__(self, observation_space, action_space):
        self.observation_space, self.action_space = observation_space, action_space

    def step(self, action):
        assert self.action_space.contains(np.asarray(action))
        return super().step(np.ravel(action)[0])


def mixture_on(observation_space, action_space, n_components=4, n_projected=None, is_aligned=False, **options):
    random, layout, actuators = np.random.default_rng(0), layout_of(observation_space), Actuators.from_space(action_space)
    observation_space.seed(0)
    states = np.vstack([flatten(layout, observation_space.sample())[0] for _ in range(200)])
    projection = None if n_projected is None else random.normal(size=(n_projected, states.shape[1])) / states.std(axis=0)
    points = states if projection is None else states @ projection.T
    size = points.shape[1]
    whiteners = np.eye(size) + (not is_aligned) * random.normal(size=(n_components, size, size)) / (2 * size**0.5)
    weights = random.normal(size=(n_components, actuators.n_columns))
    if actuators.is_continuous:
        weights[:, 1::3] += 0.7  # Most parabolas then have a peak.
    else:
        weights[range(n_components), np.arange(n_components) % actuators.n_columns] += 3  # The choice then varies.
    return PlainMixture(
        points[:n_components],
        whiteners / points.std(axis=0).clip(1e-9) / size**0.5,
        weights,
        layout=layout,
        projection=projection,
        domain=bounds_of(observation_space),
        actuators=actuators,
        visits=Visits(*summarize_numbers(states)),
        examples=states,
        **options,
    )
