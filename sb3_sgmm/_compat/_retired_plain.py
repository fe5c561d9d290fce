"""Retired functions of explanations and of distilling."""

from collections.abc import Sequence

import numpy as np

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.evaluation._controllers import Policy, combine, count, random_policy, select
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import Episodes, Player
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._counterfactuals import Counterfactual, counterfactuals_by_measurement
from sb3_sgmm.explain._drawing import axes_to_draw
from sb3_sgmm.explain._measurements import Measurement

__all__ = ["Episodes", "Player", "Policy", "combine", "count", "opened", "policy_of", "random_policy", "select"]


def policy_of(mixture: PlainMixture) -> Policy:
    return lambda observations, masks, is_start: mixture.predict(observations, action_masks=masks)[0]


def decisive_axes(mixture: PlainMixture, states: np.ndarray) -> list[int]:
    return axes_to_draw(mixture, states, Importance(mixture, states).ranked_axes())


def find_counterfactuals(
    mixture: PlainMixture, measurements: Sequence[Measurement], state: np.ndarray, mask: np.ndarray | None
) -> list[Counterfactual]:
    return list(counterfactuals_by_measurement(mixture, measurements, state, mask).values())
