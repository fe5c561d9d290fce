"""The SB3 policy: the mixture, its target network and its optimiser."""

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

from sb3_sgmm._compat._formats_training import upgraded_state_dict, upgraded_vector
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.common._guards import uninterrupted
from sb3_sgmm.common._hyperparameters import checked_policy_kwargs
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._capacity import check_size, check_spaces, default_components, most_axes
from sb3_sgmm.model._folding import in_user_units
from sb3_sgmm.model._mixture import GaussianMixtureQ
from sb3_sgmm.model._observations import Observation, keyed_space, layout_of
from sb3_sgmm.model._optim import MixtureAdam
from sb3_sgmm.model._projection import Projection, choose_axes
from sb3_sgmm.model._scaling import Scaling, Visited
from sb3_sgmm.q_network import MixtureQNetwork, as_batch
from sb3_sgmm.updates.kernels._predict import best_in_box


class SGMMQPolicy(BasePolicy):
    """
    The policy of SGMMQ: greedy in a Q-function that is a mixture of Gaussians.

    :param observation_space: Observation space
    :param action_space: Action space
    :param lr_schedule: Learning rate schedule
    :param n_components: The number of Gaussians at the start, the paper's K. None for 64 to 256, by the actions
    :param n_factors: The number of factors that each weight is the product of, the paper's J. With 1, no Gaussian dies
    :param tie_factors: Share all factors but the first between the actions, so that a Gaussian lives or dies whole
    :param rate_scales: What the learning rate is multiplied by for the factors, the means and the covariances
    :param features_extractor_class: Features extractor to use. The default flattens the observation
    :param features_extractor_kwargs: Keyword arguments of the features extractor
    :param normalize_images: Whether a features extractor gets images divided by 255
    :param optimizer_kwargs: ``betas``, ``eps`` and ``shared_second_moment`` of Riemannian Adam
    :param projection_dim: The axes that the Gaussians live on, after a learned linear map of the observation.
        "auto" chooses their number. With None the Gaussians live on the observation itself
    :param shared_value: Give each Gaussian's weights a second step of Adam that is common to all actions
    """

    optimizer: MixtureAdam

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        n_components: int | None = None,
        n_factors: int = 3,
        tie_factors: bool = True,
        rate_scales: tuple[float, float, float] = (1.0, 3.0, 3.0),
        features_extractor_class: type[BaseFeaturesExtractor] = FlattenExtractor,
        features_extractor_kwargs: dict[str, Any] | None = None,
        normalize_images: bool = True,
        optimizer_kwargs: dict[str, Any] | None = None,
        projection_dim: int | str | None = "auto",
        shared_value: bool = True,
    ) -> None:
        settings = checked_policy_kwargs(
            dict(
                n_components=n_components,
                n_factors=n_factors,
                tie_factors=tie_factors,
                rate_scales=rate_scales,
                optimizer_kwargs=optimizer_kwargs,
                projection_dim=projection_dim,
                shared_value=shared_value,
            )
        )
        super().__init__(
            keyed_space(observation_space),
            action_space,
            features_extractor_class,
            features_extractor_kwargs,
            normalize_images=normalize_images,
            optimizer_class=MixtureAdam,
            optimizer_kwargs=settings["optimizer_kwargs"],
        )
        self._settings = settings
        flattens = features_extractor_class is FlattenExtractor
        self.actuators = Actuators.from_space(action_space)
        self._has_default_size = settings["n_components"] is None
        settings["n_components"] = settings["n_components"] or default_components(self.actuators)
        check_spaces(observation_space, action_space, settings["n_components"], flattens, settings["projection_dim"])
        self.first_action = self.actuators.firsts[0]
        self._box_shape = self.observation_space.shape

        extractor = None if flattens else self.make_features_extractor()
        self.trains_extractor = extractor is not None and any(part.requires_grad for part in extractor.parameters())
        n_numbers, n_categories = self._count_columns(extractor)
        n_columns = n_numbers + n_categories
        n_axes = choose_axes(settings["projection_dim"], n_columns, not flattens, most_axes(self.actuators, n_columns))
        scaling, mixture, projection = self._make_parts(extractor, n_axes)
        space = self.observation_space
        self.q_net = MixtureQNetwork(space, extractor, scaling, mixture, normalize_images, projection, self.actuators)
        self.q_net_target = copy.deepcopy(self.q_net)
        self.q_net_target.scaling, self.q_net_target.projection = scaling, projection
        self.q_net_target.train(False)
        self.visited = Visited(n_numbers + n_categories if flattens else 0)
        self.optimizer = MixtureAdam(self._parameter_groups(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def _count_columns(self, extractor: BaseFeaturesExtractor | None) -> tuple[int, int]:
        """The numbers and the categories that come before the scaling."""
        if extractor is not None:
            return extractor.features_dim, 0
        layout = layout_of(self.observation_space)
        n_categories = sum(part.width for part in layout if part.categories)
        return sum(part.width for part in layout) - n_categories, n_categories

    def _make_parts(
        self, extractor: BaseFeaturesExtractor | None, n_axes: int | None
    ) -> tuple[Scaling, GaussianMixtureQ, Projection | None]:
        n_numbers, n_categories = self._count_columns(extractor)
        sizes = (n_axes or n_numbers + n_categories, self.actuators.n_columns, self._settings["n_components"])
        check_size(*sizes)
        mixture = GaussianMixtureQ(*sizes, self._settings["n_factors"], self._settings["tie_factors"])
        if n_axes is None:
            return Scaling(n_numbers + n_categories), mixture, None
        return Scaling(n_numbers), mixture, Projection(n_numbers, n_categories, n_axes)

    def _parameter_groups(self) -> list[dict[str, Any]]:
        """Factors, means and whiteners come first, and a projection last."""
        network, scales = self.q_net, self._settings["rate_scales"]
        groups = [
            {"params": [part], "rate_scale": scale} for part, scale in zip(network.mixture.parameters(), scales, strict=True)
        ]
        groups[0]["shared_value"] = self._settings["shared_value"]
        if network.features_extractor is not None and self.trains_extractor:
            trainable = [part for part in network.features_extractor.parameters() if part.requires_grad]
            groups.append({"params": trainable, "rate_scale": RECIPE.extractor_rate_scale})
        if network.projection is not None:
            groups.append({"params": [network.projection.matrix], "rate_scale": 1.0})
        return groups

    def forward(self, obs: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        return self._predict(obs, deterministic)

    def _predict(self, observation: PyTorchObs, deterministic: bool = True) -> th.Tensor:
        q_values = self.q_net.mixture(self.q_net.states(observation))
        actuators = self.actuators
        dtype = getattr(th, actuators.dtype)
        if isinstance(actuators, BoxActuators):
            return _best_in_box(q_values, actuators).to(dtype)
        choices = [
            q_values[:, part].argmax(dim=1) + first for part, first in zip(actuators.slices, actuators.firsts, strict=True)
        ]
        return (th.stack(choices, dim=1) if actuators.is_vector else choices[0]).to(dtype)

    def scale_action(self, action: np.ndarray) -> np.ndarray:
        """From the bounds of a Box to [-1, 1], as the replay buffer holds actions. Between equal bounds that is 0."""
        if not isinstance(self.actuators, BoxActuators):
            return super().scale_action(action)
        return self.actuators.scale(action).reshape(np.shape(action))

    def predict(
        self,
        observation: Observation,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """The best action that ``action_masks`` allow, for one observation or for a batch, and ``state`` unchanged."""
        attributes = self.__dict__  # Look-ups on a torch module are slow.
        has_own_values = type(self).q_values is _OWN_Q_VALUES and "q_values" not in attributes
        if has_own_values and action_masks is None and type(observation) is np.ndarray:
            actor = attributes["_modules"]["q_net"].actor()
            if actor is not None and (actions := actor.act(observation)) is not None:
                return actions, state
        actuators = self.actuators
        if self.training:
            self.set_training_mode(False)
        observations, is_batch = self.as_batch(observation)
        if has_own_values:
            scores = attributes["_modules"]["q_net"].sums(observations)
        else:
            scores = np.ascontiguousarray(self.q_values(observation), np.float64).reshape(-1, actuators.n_columns)
        if not is_batch:
            scores = scores[0]
        masks = None if action_masks is None else actuators.checked_masks(action_masks, scores.shape)
        if not isinstance(actuators, BoxActuators):
            return actuators.greedy(scores, masks), state
        rows = scores if is_batch else scores[None]
        actions = np.empty((len(rows), len(actuators.counts)))
        best_in_box(actuators.limits, actuators.is_whole, actions, rows)
        return actions.astype(actuators.dtype).reshape(scores.shape[:-1] + actuators.shape), state

    def q_values(self, observation: Observation) -> np.ndarray:
        """Q-values in the user's units: (A,) for one observation, (N, A) for a batch."""
        if self.training:
            self.set_training_mode(False)
        observations, vectorized = self.as_batch(observation)
        q_values = self._modules["q_net"].q_values(observations)  # type: ignore[operator, union-attr]
        return q_values if vectorized else q_values[0]

    def action_values(self, observation: Observation, actions: np.ndarray) -> np.ndarray:
        """The Q of each action. The actuators' values are averaged before the value transform, as in training."""
        q_values = self.q_values(observation)
        transform = self.q_net.scaling.value_transform
        compressed = transform.compressed(q_values - transform.origin)
        return transform.origin + transform.uncompressed(self.actuators.values(compressed, actions))

    def obs_to_tensor(self, observation: Observation) -> tuple[PyTorchObs, bool]:
        """As in SB3, for every space that SGMMQ takes."""
        return self.q_net.obs_to_tensor(observation)

    def as_batch(self, observation: Any) -> tuple[Any, bool]:
        """One observation or several as a batch of arrays, and whether they were several."""
        if type(observation) is np.ndarray and self._box_shape is not None and not observation.dtype.hasobject:
            if observation.shape == self._box_shape:
                return observation[None], False
            if observation.ndim and observation.shape[1:] == self._box_shape:
                return observation, True
        return as_batch(self.observation_space, observation)

    def set_training_mode(self, mode: bool) -> None:
        """Switch batch norm and dropout in the features extractor. The target network stays in evaluation mode."""
        self.__dict__["training"] = mode
        if self.features_extractor_class is not FlattenExtractor:
            self.q_net.train(mode and self.trains_extractor)
            self.q_net_target.train(False)

    def unscaled_parameters(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means, whiteners and weights with the scaling folded in. They live on :meth:`unscaled_projection`'s axes."""
        return self._unscaled()[:3]

    def unscaled_projection(self) -> np.ndarray | None:
        """The (d, D) matrix from a flattened observation to the Gaussians' axes, or None if those are its own."""
        return self._unscaled()[3]

    def _unscaled(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        if self.q_net.features_extractor is not None:
            raise ValueError(
                f"This model has the features extractor {self.features_extractor_class.__name__} before its mixture, so "
                "its Gaussians do not live in the observation space and it cannot be explained or exported. "
                "Compute the features in an observation wrapper instead, and train without features_extractor_class."
            )
        return in_user_units(self.q_net.mixture, self.q_net.scaling, self.q_net.projection, self.q_net.layout)

    @th.no_grad()
    def keep_components(self, rows: th.Tensor) -> None:
        """Rebuild the mixture, its target network and the optimiser's state from the given Gaussians."""
        with uninterrupted():
            for network in (self.q_net, self.q_net_target):
                before = list(network.mixture.parameters())
                network.mixture.resize(len(rows), like=before[0])
                network._packed = None
                for old, new in zip(before, network.mixture.parameters(), strict=True):
                    new.copy_(old[rows])
                    if network is self.q_net:
                        self.optimizer.replace_parameter(old, new, rows)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load parameters, taking on their number of Gaussians and their projection or lack of one."""
        state_dict = upgraded_state_dict(self, state_dict)
        if "q_net.mixture.means" in state_dict:
            self._take_on_shapes(state_dict)
        return super().load_state_dict(state_dict, strict)

    def _take_on_shapes(self, saved: Mapping[str, Any]) -> None:
        network, means, matrix = self.q_net, saved["q_net.mixture.means"], saved.get("q_net.projection.matrix")
        factors = saved.get("q_net.mixture.factors", network.mixture.factors)
        theirs = (means.shape[1] if matrix is None else len(matrix), *factors.shape[1:])
        ours = (sum(self._count_columns(network.features_extractor)), *network.mixture.factors.shape[1:])
        if theirs != ours:
            raise ValueError(
                f"These parameters do not fit: their observation size, n_factors and number of actions are "
                f"{theirs}, not {ours}."
            )
        if (matrix is None) != (network.projection is None) or means.shape[1] != network.mixture.n_features:
            self._rebuild(None if matrix is None else means.shape[1])
        if len(means) != network.mixture.n_components:
            self.keep_components(th.arange(len(means)) % network.mixture.n_components)
            self.optimizer.reset_state()

    def _rebuild(self, n_axes: int | None) -> None:
        """Start again with a projection to this many axes, or with none."""
        with th.random.fork_rng(devices=[]):
            parts = self._make_parts(self.q_net.features_extractor, n_axes)
        scaling, mixture, projection = (part and part.to(self.device) for part in parts)
        for each, own in ((self.q_net, mixture), (self.q_net_target, copy.deepcopy(mixture))):
            each.scaling, each.mixture, each.projection, each._packed = scaling, own, projection, None  # type: ignore[assignment]
        self.optimizer.replace_groups(self._parameter_groups())

    def _units(self) -> list[th.Tensor]:
        names = ("center", "inverse_scale", "value_scale", "value_offset", "reward_size", "n_calibration_states")
        return [getattr(self.q_net.scaling, name) for name in (*names, "value_origin", "compression")]

    def parameters_to_vector(self) -> np.ndarray:
        """All parameters and then the units that they are in, as one float64 vector."""
        parts = [*self.parameters(), *self._units()]
        return np.concatenate([part.detach().cpu().numpy().ravel() for part in parts], dtype=np.float64)

    @th.no_grad()
    def load_from_vector(self, vector: np.ndarray) -> None:
        """Load what :meth:`parameters_to_vector` gave for a policy of the same sizes, or the parameters alone."""
        n_parameters = sum(part.numel() for part in self.parameters())
        n_in_all = n_parameters + sum(part.numel() for part in self._units())
        if len(vector) not in (n_parameters, n_in_all):
            vector = upgraded_vector(self, vector)
        parts: list[th.Tensor] = list(self.parameters())
        if len(vector) > sum(part.numel() for part in parts):
            parts += self._units()
        sizes = [part.numel() for part in parts]
        if len(vector) != sum(sizes):
            raise ValueError(
                f"This policy takes a vector of {n_in_all} numbers, not {len(vector)}. "
                "Between policies with different numbers of Gaussians, use load_state_dict() or set_parameters()."
            )
        for part, values in zip(parts, th.tensor(vector).split(sizes), strict=True):
            part.copy_(values.view(part.shape))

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


def _best_in_box(q_values: th.Tensor, actuators: BoxActuators) -> th.Tensor:
    """``BoxActuators.greedy`` in torch alone, so that tracing follows the input."""
    slopes, curvatures = actuators.parabolas(q_values.double())
    has_peak = slopes.abs() < 2 * curvatures
    ends = (slopes > 0).double() - ((slopes < 0) | ((slopes == 0) & (curvatures < 0))).double()
    scaled = th.where(has_peak, slopes / th.where(has_peak, 2 * curvatures, th.ones_like(slopes)), ends)
    low, high = (th.tensor(each, dtype=th.float64, device=scaled.device) for each in (actuators.low, actuators.high))
    actions = th.minimum(th.maximum(low * (0.5 - 0.5 * scaled) + high * (0.5 + 0.5 * scaled), low), high)
    return (actions.round() if actuators.is_whole else actions).reshape(-1, *actuators.shape)


MlpPolicy = SGMMQPolicy
#: ``predict`` obeys a ``q_values`` that the user has overridden.
_OWN_Q_VALUES = SGMMQPolicy.q_values


class MultiInputPolicy(SGMMQPolicy):
    """The policy for Dict and Tuple observations, whose parts it joins. It takes the arguments of ``MlpPolicy``."""
