"""DQN with some parts of SGMMQ's training."""

from typing import Any, ClassVar

import numpy as np
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, ReplayBufferSamples
from stable_baselines3.dqn.policies import DQNPolicy, MultiInputPolicy, QNetwork
from torch import nn
from torch.nn import functional as F

SCALING_SAMPLES = 4096
# A rare flag has a tiny deviation; a floor tied to its range keeps it from swamping the other inputs.
RANGE_FLOOR = 0.3


class InputScaling(nn.Module):
    """Centre and scale features by statistics measured once. The identity until then."""

    center: th.Tensor
    scale: th.Tensor
    is_fitted: th.Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.register_buffer("center", th.zeros(n_features))
        self.register_buffer("scale", th.ones(n_features))
        self.register_buffer("is_fitted", th.tensor(False))

    @th.no_grad()
    def fit(self, features: th.Tensor) -> None:
        spread = features.amax(dim=0) - features.amin(dim=0)
        self.center.copy_(features.mean(dim=0))
        self.scale.copy_(th.where(spread > 0, th.maximum(features.std(dim=0), RANGE_FLOOR * spread), 1.0))
        self.is_fitted.fill_(True)

    def forward(self, features: th.Tensor) -> th.Tensor:
        return (features - self.center) / self.scale


class ScaledPolicy(DQNPolicy):
    """DQN's policy, with ``InputScaling`` before the first layer."""

    def make_q_net(self) -> QNetwork:
        network = super().make_q_net()
        network.q_net.insert(0, InputScaling(network.features_dim).to(network.device))
        return network


class ScaledMultiInputPolicy(ScaledPolicy, MultiInputPolicy):
    """The same for dictionary observations."""


class RecipeDQN(DQN):
    """
    DQN with advantage learning, double Q-learning and scaled observations.

    For a Polyak target and a falling rate, use DQN's own ``tau`` and ``learning_rate``. It lacks SGMMQ's scaling of rewards,
    its optimism and its two-step returns.

    :param policy: "MlpPolicy" or "MultiInputPolicy".
    :param env: As in DQN.
    :param advantage_coef: The share of the action gap that is taken off the target (Bellemare et al., 2016).
    :param double_q: Choose the next action with the online network and value it with the target.
    :param huber_delta: The error beyond which the loss is linear.
    :param scale_observations: Centre and scale the inputs once, from the warm-up steps.
    :param kwargs: DQN's other arguments.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": ScaledPolicy,
        "MultiInputPolicy": ScaledMultiInputPolicy,
    }

    def __init__(
        self,
        policy: str | type[ScaledPolicy],
        env: GymEnv | str,
        *,
        advantage_coef: float = 0.9,
        double_q: bool = True,
        huber_delta: float = 5.0,
        scale_observations: bool = True,
        **kwargs: Any,
    ) -> None:
        self.advantage_coef = advantage_coef
        self.double_q = double_q
        self.huber_delta = huber_delta
        self.scale_observations = scale_observations
        super().__init__(policy, env, **kwargs)

    def _setup_model(self) -> None:
        if not 0 <= self.advantage_coef < 1:
            raise ValueError(f"advantage_coef must be at least 0 and below 1, not {self.advantage_coef!r}.")
        if not self.huber_delta > 0:
            raise ValueError(f"huber_delta must be positive, not {self.huber_delta!r}.")
        if self.scale_observations and not issubclass(self.policy_class, ScaledPolicy):
            raise ValueError("This policy class cannot scale observations: use 'MlpPolicy' or scale_observations=False.")
        super()._setup_model()

    def _sample(self, batch_size: int) -> ReplayBufferSamples:
        assert self.replay_buffer is not None
        return self.replay_buffer.sample(batch_size, env=self._vec_normalize_env)

    @th.no_grad()
    def _fit_scaling_once(self) -> None:
        scaling = self.q_net.q_net[0]
        if isinstance(scaling, InputScaling) and not scaling.is_fitted:
            observations = self._sample(SCALING_SAMPLES).observations
            scaling.fit(self.q_net.extract_features(observations, self.q_net.features_extractor))
            self.q_net_target.q_net[0].load_state_dict(scaling.state_dict())

    @th.no_grad()
    def _targets(self, batch: ReplayBufferSamples) -> th.Tensor:
        next_values = self.q_net_target(batch.next_observations)
        chooser = self.q_net(batch.next_observations) if self.double_q else next_values
        next_value = next_values.gather(1, chooser.argmax(dim=1, keepdim=True))
        discounts = self.gamma if batch.discounts is None else batch.discounts
        targets = batch.rewards + (1 - batch.dones) * discounts * next_value
        if self.advantage_coef > 0:
            values = self.q_net_target(batch.observations)
            targets -= self.advantage_coef * (values.amax(dim=1, keepdim=True) - values.gather(1, batch.actions.long()))
        return targets

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        if self.scale_observations:
            self._fit_scaling_once()
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        losses = []
        for _ in range(gradient_steps):
            batch = self._sample(batch_size)
            values = self.q_net(batch.observations).gather(1, batch.actions.long())
            loss = F.huber_loss(values, self._targets(batch), delta=self.huber_delta)
            self.policy.optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(self.q_net.parameters(), self.max_grad_norm)
            self.policy.optimizer.step()
            losses.append(loss.item())
        self._n_updates += gradient_steps
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        self.logger.record("train/loss", np.mean(losses))
