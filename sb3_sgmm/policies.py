"""The SB3 policy: the mixture, its target copy and its optimiser."""

import copy
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, FlattenExtractor
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule

from sb3_sgmm.common.arguments import checked_policy_kwargs
from sb3_sgmm.common.files import replace_on_success
from sb3_sgmm.common.guards import uninterrupted
from sb3_sgmm.model.limits import check_size, check_spaces
from sb3_sgmm.model.mixture import GaussianMixtureQ
from sb3_sgmm.model.optim import MixtureAdam
from sb3_sgmm.model.scaling import Scaling
from sb3_sgmm.q_network import MixtureQNetwork

DEFAULT_COMPONENTS = 64
#: A feature extractor's learning rate, as a share of the policy's.
EXTRACTOR_RATE_SCALE = 0.3


class SGMMQPolicy(BasePolicy):
    """
    The policy of SGMMQ: greedy in a Q-function that is a mixture of Gaussians.

    :param observation_space: Observation space
    :param action_space: Action space
    :param lr_schedule: Learning rate schedule
    :param n_components: The number of Gaussians at the start, the paper's K
    :param n_factors: The number of Hadamard factors of each weight, the paper's J. With 1, no Gaussian dies
    :param tie_factors: Share all factors but the first between the actions, so that a Gaussian lives or dies whole
    :param rate_scales: What the learning rate is multiplied by for the factors, the means and the covariances
    :param features_extractor_class: Features extractor to use. The default flattens the observation
    :param features_extractor_kwargs: Keyword arguments of the features extractor
    :param normalize_images: Whether a features extractor gets images divided by 255
    :param optimizer_kwargs: ``betas``, ``eps`` and ``shared_second_moment`` of Riemannian Adam
    """

    action_space: spaces.Discrete
    optimizer: MixtureAdam

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Discrete,
        lr_schedule: Schedule,
        n_components: int = DEFAULT_COMPONENTS,
        n_factors: int = 3,
        tie_factors: bool = True,
        rate_scales: tuple[float, float, float] = (1.0, 3.0, 3.0),
        features_extractor_class: type[BaseFeaturesExtractor] = FlattenExtractor,
        features_extractor_kwargs: dict[str, Any] | None = None,
        normalize_images: bool = True,
        optimizer_kwargs: dict[str, Any] | None = None,
    ) -> None:
        settings = checked_policy_kwargs(
            dict(
                n_components=n_components,
                n_factors=n_factors,
                tie_factors=tie_factors,
                rate_scales=rate_scales,
                optimizer_kwargs=optimizer_kwargs,
            )
        )
        super().__init__(
            observation_space,
            action_space,
            features_extractor_class,
            features_extractor_kwargs,
            normalize_images=normalize_images,
            optimizer_class=MixtureAdam,
            optimizer_kwargs=settings["optimizer_kwargs"],
        )
        self._settings = settings
        flattens = features_extractor_class is FlattenExtractor
        check_spaces(observation_space, action_space, settings["n_components"], flattens)
        extractor = None if flattens else self.make_features_extractor()
        n_features = spaces.flatdim(observation_space) if extractor is None else extractor.features_dim
        check_size(n_features, int(action_space.n), settings["n_components"])

        mixture = GaussianMixtureQ(
            n_features, int(action_space.n), settings["n_components"], settings["n_factors"], settings["tie_factors"]
        )
        self.q_net = MixtureQNetwork(observation_space, extractor, Scaling(n_features), mixture, normalize_images)
        self.q_net_target = copy.deepcopy(self.q_net)
        self.q_net_target.scaling = self.q_net.scaling
        self.q_net_target.train(False)

        scales = settings["rate_scales"]
        groups = [{"params": [part], "rate_scale": scale} for part, scale in zip(mixture.parameters(), scales, strict=True)]
        trainable = [] if extractor is None else [part for part in extractor.parameters() if part.requires_grad]
        if trainable:
            groups.append({"params": trainable, "rate_scale": EXTRACTOR_RATE_SCALE})
        self.trains_extractor = bool(trainable)
        self.optimizer = MixtureAdam(groups, lr=lr_schedule(1), **self.optimizer_kwargs)
        self.first_action = int(action_space.start)
        self._box_shape = observation_space.shape if isinstance(observation_space, spaces.Box) else None

    def forward(self, obs: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        return self._predict(obs, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        return self.q_net(observation).argmax(dim=1) + self.first_action

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The greedy action for one observation or for a batch, and ``state`` unchanged."""
        actions = self.q_values(observation).argmax(axis=-1)
        return np.asarray(actions + self.first_action if self.first_action else actions), state

    def q_values(self, observation: np.ndarray | dict[str, np.ndarray]) -> np.ndarray:
        """Q-values in the user's units: (A,) for one observation, (N, A) for a batch."""
        self.set_training_mode(False)
        observations, vectorized = self.as_batch(observation)
        q_values = self.q_net.q_values(observations)
        return q_values if vectorized else q_values[0]

    def as_batch(self, observation: Any) -> tuple[Any, bool]:
        """One observation or several as a batch of arrays, and whether they were several."""
        if type(observation) is np.ndarray and self._box_shape is not None:
            if observation.shape == self._box_shape:
                return observation[None], False
            if observation.shape[1:] == self._box_shape:
                return observation, True
        if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
            raise ValueError(
                "You have passed a tuple instead of an observation. Gymnasium's reset() returns (obs, info): pass obs alone."
            )
        if isinstance(self.observation_space, spaces.Dict):
            keys = list(self.observation_space.spaces)
            if not isinstance(observation, dict) or set(observation) != set(keys):
                raise ValueError(f"The observation must be a dict with the keys {keys}.")
        tensors, vectorized = self.obs_to_tensor(observation)
        if isinstance(tensors, dict):
            return {key: part.cpu().numpy() for key, part in tensors.items()}, vectorized
        return tensors.cpu().numpy(), vectorized

    def set_training_mode(self, mode: bool) -> None:
        """Switch batch norm and dropout in the features extractor. The target copy stays in evaluation mode."""
        self.__dict__["training"] = mode
        if self.features_extractor_class is not FlattenExtractor:
            self.q_net.train(mode and self.trains_extractor)
            self.q_net_target.train(False)

    def unscaled_parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means (K, D), whiteners (K, D, D) and weights (K, A) for flattened observations, the scaling folded in."""
        if self.q_net.features_extractor is not None:
            raise ValueError(
                f"This model has the features extractor {self.features_extractor_class.__name__} before its mixture, so "
                "its Gaussians do not live in the observation space and it cannot be explained or exported. "
                "Compute the features in an observation wrapper instead, and train without features_extractor_class."
            )
        mixture, scaling = self.q_net.mixture, self.q_net.scaling
        scales = th.where(scaling.inverse_scale > 0, 1 / scaling.inverse_scale, 0.0)
        means, whiteners = scaling.center + mixture.means * scales, mixture.whiteners * scaling.inverse_scale
        weights = mixture.factors.double().prod(dim=1) * scaling.value_scale
        return tuple(np.ascontiguousarray(part.detach().cpu().numpy()) for part in (means, whiteners, weights))  # type: ignore[return-value]

    @th.no_grad()
    def keep_components(self, rows: th.Tensor) -> None:
        """Rebuild the mixture, its target copy and the optimiser's state from the given Gaussians."""
        with uninterrupted():
            for network in (self.q_net, self.q_net_target):
                before = list(network.mixture.parameters())
                network.mixture.resize(len(rows), like=before[0])
                for old, new in zip(before, network.mixture.parameters(), strict=True):
                    new.copy_(old[rows])
                    if network is self.q_net:
                        self.optimizer.replace_parameter(old, new, rows)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters, taking on their number of Gaussians."""
        mixture = self.q_net.mixture
        for name, own in mixture.named_parameters():
            saved = state_dict.get(f"q_net.mixture.{name}", own)
            if saved.shape[1:] != own.shape[1:]:
                raise ValueError(
                    f"These parameters do not fit: each Gaussian's {name} have the shape {tuple(saved.shape[1:])}, not "
                    f"{tuple(own.shape[1:])}. The observation size, the number of actions and n_factors must be the same."
                )
        n_saved = len(state_dict.get("q_net.mixture.means", mixture.means))
        if n_saved != mixture.n_components:
            self.keep_components(th.arange(n_saved) % mixture.n_components)
            self.optimizer.reset_state()
        return super().load_state_dict(state_dict, strict)

    def parameters_to_vector(self) -> np.ndarray:
        """All parameters as one vector. torch's own helper cannot flatten the padded layout."""
        return np.concatenate([part.detach().cpu().numpy().ravel() for part in self.parameters()])

    def save(self, path: str) -> None:
        """Save the policy alone. An earlier file stays whole if this fails."""
        if isinstance(path, io.IOBase):
            super().save(path)
            return
        with replace_on_success(path) as file:
            super().save(file)  # type: ignore[arg-type]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            **super()._get_constructor_parameters(),
            **self._settings,
            "lr_schedule": self._dummy_schedule,
            "features_extractor_class": self.features_extractor_class,
            "features_extractor_kwargs": self.features_extractor_kwargs,
        }


MlpPolicy = SGMMQPolicy


class MultiInputPolicy(SGMMQPolicy):
    """The policy for Dict observations, whose parts it flattens and joins. It takes the arguments of ``MlpPolicy``."""
