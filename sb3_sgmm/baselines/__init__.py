"""The neural networks that the mixture is compared with."""

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_sgmm.baselines._quantile_loss import FusedQuantileLoss
from sb3_sgmm.baselines._recipe_dqn import RecipeDQN
from sb3_sgmm.baselines._sparse import SparseDQN, SparsePPO

#: The classes by their names in the zoo.
ALGORITHMS: dict[str, type[BaseAlgorithm]] = {"sparse_dqn": SparseDQN, "sparse_ppo": SparsePPO, "recipe_dqn": RecipeDQN}

__all__ = ["ALGORITHMS", "FusedQuantileLoss", "RecipeDQN", "SparseDQN", "SparsePPO"]
