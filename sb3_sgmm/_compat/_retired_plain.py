"""Names that distilling has long offered for playing episodes, which is now the rollout's work."""

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.evaluation._controllers import Policy, combine, count, random_policy, select
from sb3_sgmm.evaluation._environments import opened
from sb3_sgmm.evaluation._episodes import Episodes, Player

__all__ = ["Episodes", "Player", "Policy", "combine", "count", "opened", "policy_of", "random_policy", "select"]


def policy_of(mixture: PlainMixture) -> Policy:
    return lambda observations, masks, is_start: mixture.predict(observations, action_masks=masks)[0]
