"""DQN and PPO with sparse networks, after Graesser et al. (2022)."""

from dataclasses import fields
from functools import partial
from typing import Any

from stable_baselines3 import DQN, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.dqn.policies import DQNPolicy
from torch import nn

from sb3_sgmm.baselines._masks import MaskSchedule, WeightMasks


def _progress(model: BaseAlgorithm) -> float:
    return 1 - model._current_progress_remaining


def _attach_masks(model: BaseAlgorithm, parameters: list[nn.Parameter]) -> WeightMasks:
    schedule = MaskSchedule(**{field.name: getattr(model, field.name) for field in fields(MaskSchedule)})
    return WeightMasks(parameters, model.policy.optimizer, schedule, partial(_progress, model))


class SparseDQN(DQN):
    """
    DQN with a sparse Q-network.

    :param policy: As in DQN.
    :param env: As in DQN.
    :param sparsity: The share of weights that end up masked. At 0 this is DQN.
    :param sparse_method: "static" keeps one random mask, "prune" starts dense and removes the smallest weights,
        and "set" and "rigl" move the smallest weights to random places or to where the gradient is largest.
    :param mask_update_interval: Gradient updates between changes of the masks.
    :param drop_fraction: The share of active weights that SET and RigL move at first. It falls along a cosine.
    :param prune_start: The share of training at which pruning begins.
    :param mask_freeze: The share of training after which the masks stay as they are.
    :param kwargs: DQN's other arguments.
    """

    masks: WeightMasks

    def __init__(
        self,
        policy: str | type[DQNPolicy],
        env: GymEnv | str,
        *,
        sparsity: float = 0.9,
        sparse_method: str = "static",
        mask_update_interval: int = 1000,
        drop_fraction: float = 0.5,
        prune_start: float = 0.2,
        mask_freeze: float = 0.75,
        **kwargs: Any,
    ) -> None:
        self.sparsity = sparsity
        self.sparse_method = sparse_method
        self.mask_update_interval = mask_update_interval
        self.drop_fraction = drop_fraction
        self.prune_start = prune_start
        self.mask_freeze = mask_freeze
        super().__init__(policy, env, **kwargs)

    @property
    def n_parameters(self) -> int:
        """Active weights plus biases, without the target network."""
        return sum(parameter.numel() for parameter in self.q_net.parameters()) - self.masks.n_masked

    def _setup_model(self) -> None:
        super()._setup_model()
        self.masks = _attach_masks(self, list(self.q_net.parameters()))
        self.q_net_target.load_state_dict(self.q_net.state_dict())

    def _on_step(self) -> None:
        super()._on_step()
        # A soft update would leave a trace of dropped weights in the target.
        if self._n_calls % max(self.target_update_interval // self.n_envs, 1) == 0:
            self.masks.apply_to(self.q_net_target.parameters())

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, variables = super()._get_torch_save_params()
        return [*state_dicts, "masks"], variables


class SparsePPO(PPO):
    """
    PPO with a sparse critic. The actor, and a feature extractor that the two share, stay dense.

    :param policy: As in PPO.
    :param env: As in PPO.
    :param sparsity: The share of the critic's weights that end up masked. At 0 this is PPO.
    :param sparse_method: "static", "prune", "set" or "rigl", as in ``SparseDQN``.
    :param mask_update_interval: Minibatch updates between changes of the masks:
        by default 500 for pruning and 250 for SET and RigL.
    :param drop_fraction: The share of active weights that SET and RigL move at first. It falls along a cosine.
    :param prune_start: The share of training at which pruning begins.
    :param mask_freeze: The share of training after which the masks stay as they are.
    :param kwargs: PPO's other arguments.
    """

    masks: WeightMasks

    def __init__(
        self,
        policy: str | type[ActorCriticPolicy],
        env: GymEnv | str,
        *,
        sparsity: float = 0.9,
        sparse_method: str = "static",
        mask_update_interval: int | None = None,
        drop_fraction: float = 0.3,
        prune_start: float = 0.2,
        mask_freeze: float = 0.75,
        **kwargs: Any,
    ) -> None:
        if mask_update_interval is None:
            mask_update_interval = 500 if sparse_method == "prune" else 250
        self.sparsity = sparsity
        self.sparse_method = sparse_method
        self.mask_update_interval = mask_update_interval
        self.drop_fraction = drop_fraction
        self.prune_start = prune_start
        self.mask_freeze = mask_freeze
        super().__init__(policy, env, **kwargs)

    @property
    def n_parameters(self) -> int:
        """Active weights plus biases, of actor and critic together."""
        return sum(parameter.numel() for parameter in self.policy.parameters()) - self.masks.n_masked

    def _setup_model(self) -> None:
        super()._setup_model()
        critic: list[nn.Module] = [self.policy.mlp_extractor.value_net, self.policy.value_net]
        if not self.policy.share_features_extractor:
            critic.insert(0, self.policy.vf_features_extractor)
        self.masks = _attach_masks(self, [parameter for part in critic for parameter in part.parameters()])

    def train(self) -> None:
        super().train()
        # The last batch's distribution holds its autograd graph, which cannot be copied.
        self.policy.action_dist.distribution = None  # type: ignore[assignment]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, variables = super()._get_torch_save_params()
        return [*state_dicts, "masks"], variables
