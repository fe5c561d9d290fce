"""From an observation to Q-values: features, scaling, projection, mixture."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space, maybe_transpose, preprocess_obs
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import nn

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._folding import folds
from sb3_sgmm.model._mixture import GaussianMixtureQ
from sb3_sgmm.model._observations import Part, all_finite, flatten_batch, keyed, keyed_space, layout_of
from sb3_sgmm.model._projection import Projection
from sb3_sgmm.model._scaling import Scaling
from sb3_sgmm.updates._packing import NOT_FINITE, Actor, PackedMixture
from sb3_sgmm.updates.kernels._compiler import CAN_COMPILE


def _map(function: Any, observations: Any) -> Any:
    if isinstance(observations, dict):
        return {key: function(part) for key, part in observations.items()}
    return function(observations)


def _values(part: Part, observations: Any) -> Any:
    return observations if part.key is None else observations[part.key]


def _is_traced() -> bool:
    """Whether torch is recording a graph, in which values cannot be looked at."""
    return th.compiler.is_compiling() or getattr(th.jit, "is_tracing", bool)()


class MixtureQNetwork(nn.Module):
    """
    The counterpart of DQN's ``QNetwork``: called on a batch of observations, it gives Q in the user's units.

    Without a projection its features are the flattened observation. With one they are the observation's numbers,
    followed by the value of each categorical entry.

    :param observation_space: the space of one observation
    :param features_extractor: a user's extractor, or None to flatten observations in float64
    :param scaling: shared with the target network
    :param mixture: the Q-function on states
    :param normalize_images: whether the extractor gets images divided by 255
    :param projection: from standardised features to states; shared with the target network
    :param actuators: which columns of Q belong to which actuator; by default all to one
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        features_extractor: BaseFeaturesExtractor | None,
        scaling: Scaling,
        mixture: GaussianMixtureQ,
        normalize_images: bool,
        projection: Projection | None = None,
        actuators: Actuators | None = None,
    ) -> None:
        super().__init__()
        self.observation_space = observation_space
        self.features_extractor = features_extractor
        self.scaling = scaling
        self.mixture = mixture
        self.projection = projection
        self.normalize_images = normalize_images
        self.actuators = actuators or Actuators((0,), (mixture.n_actions,))
        self._packed: PackedMixture | None = None

    @cached_property
    def layout(self) -> tuple[Part, ...]:
        return layout_of(self.observation_space)

    @cached_property
    def _numbers_first(self) -> list[Part]:
        return sorted(self.layout, key=lambda part: bool(part.categories))

    @cached_property
    def _is_plain_array(self) -> bool:
        return self.features_extractor is None and self.layout[0].key is None

    def takes_entries(self) -> bool:
        """Whether an observation's entries are its features as they are."""
        return self._is_plain_array and (not self.layout[0].categories or self._modules.get("projection") is not None)

    def category_table(self) -> np.ndarray:
        """For each categorical feature: its first value, its number of values, and the first one's row of the projection."""
        if self.projection is None or self.features_extractor is not None:
            return np.zeros((0, 3), np.int64)
        table = np.array([(*pair, 0) for part in self.layout for pair in part.categories], np.int64).reshape(-1, 3)
        table[:, 2] = self.projection.n_numbers + table[:, 1].cumsum() - table[:, 1]
        return table

    @property
    def device(self) -> th.device:
        return self.mixture.means.device

    @property
    def n_parameters(self) -> int:
        """The numbers that define Q: the Gaussians', a projection's unless it folds into them, and an offset."""
        projection = self.projection
        n_projection = 0 if projection is None or folds(self.mixture, self.scaling, projection) else projection.matrix.numel()
        origin, _, offset, compression = self.scaling.value_transform
        return self.mixture.n_parameters + n_projection + bool(offset or (origin and not compression))

    def obs_to_tensor(self, observation: Any) -> tuple[PyTorchObs, bool]:
        """One observation or a batch as this module takes them, and whether they were a batch."""
        batch, is_batch = as_batch(self.observation_space, observation)
        return _map(lambda part: th.tensor(part, device=self.device), batch), is_batch

    def forward(self, observations: Any) -> th.Tensor:
        return self.scaling.q_values(self.mixture(self.states(observations)))

    def states(self, observations: Any) -> th.Tensor:
        """Where a batch of observations, given as arrays or tensors, lies among the Gaussians."""
        observations = observations if self.layout[0].key is None else keyed(observations)
        features, dtype = self._feature_tensor(observations), self.mixture.means.dtype
        if self.projection is None:
            return self.scaling(features).to(dtype)
        n_numbers, table = self.projection.n_numbers, th.tensor(self.category_table(), device=features.device)
        rows = features[:, n_numbers:].long() + (table[:, 2] - table[:, 0])
        return self.projection(self.scaling(features[:, :n_numbers]).to(dtype), rows)

    def features(self, observations: Any) -> np.ndarray:
        """The float64 features of a batch of observations, one row each."""
        if self.takes_entries():
            features = np.ascontiguousarray(observations, np.float64)
            return features if features.ndim == 2 else features.reshape(len(features), self.layout[0].n_entries)
        if self.features_extractor is not None:
            with th.no_grad():
                return self._feature_tensor(observations).double().contiguous().cpu().numpy()
        if self._modules.get("projection") is None:
            return flatten_batch(self.layout, observations)
        blocks = [part.entries(_values(part, observations)) for part in self._numbers_first]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def check_categories(self, observations: Any) -> None:
        """Raise ``ValueError`` for a categorical value that does not exist."""
        for part in self.layout:
            if part.categories:
                values = _values(part, observations)
                part.hot_columns(values.detach().cpu().numpy() if th.is_tensor(values) else values)

    def q_values(self, observations: Any) -> np.ndarray:
        """(N, A) float64 Q-values in the user's units."""
        return self.scaling.q_values(self.sums(observations))

    def sums(self, observations: Any) -> np.ndarray:
        """
        The (N, A) sums of the Gaussians, with which Q rises. Far from all Gaussians, Q's offset would round them away.

        On a CPU they come from one kernel, whichever stepper trains.
        """
        packed = self._packed
        if packed is not None or (CAN_COMPILE and self.mixture.means.is_cpu):
            try:
                return self.packed().sums(self.features(observations))
            except ValueError:
                self.check_categories(observations)
                raise
        if not all_finite(observations):
            raise ValueError(NOT_FINITE)
        with th.no_grad():
            return self.mixture(self.states(observations)).double().cpu().numpy()

    def actor(self) -> Actor | None:
        """The fast path for one action. None until the kernels are in use, or if observations need more than a copy."""
        packed = self._packed
        if packed is None or not packed.is_current():
            return None
        if packed.actor is None and self.takes_entries() and self.observation_space.shape is not None:
            packed.actor = Actor(packed.row, packed.predict_row, self.observation_space.shape, self.actuators)
        return packed.actor

    def packed(self) -> PackedMixture:
        """The kernels' view of the Q-function."""
        packed = self._packed
        if packed is None or not packed.is_current():
            packed = self._packed = PackedMixture(self.mixture, self.scaling, self.projection, self.category_table())
        return packed

    def _feature_tensor(self, observations: Any) -> th.Tensor:
        """:meth:`features` in torch alone, so that tracing follows the input."""
        if self.features_extractor is None and not _is_traced():
            self.check_categories(observations)
        tensors = _map(
            lambda part: part.to(self.device) if th.is_tensor(part) else th.tensor(part, device=self.device), observations
        )
        if self.features_extractor is not None:
            return self.features_extractor(preprocess_obs(tensors, self.observation_space, self.normalize_images))
        blocks = []
        for part in self.layout if self.projection is None else self._numbers_first:
            entries = _values(part, tensors).reshape(-1, part.n_entries).double()
            if part.categories and self.projection is None:
                for entry, (first, count) in enumerate(part.categories):
                    blocks.append((entries[:, entry : entry + 1] == th.arange(first, first + count).to(entries)).double())
            else:
                blocks.append(entries)
        return th.cat(blocks, dim=1)

    def _apply(self, *args: Any, **kwargs: Any) -> "MixtureQNetwork":
        # Every move to another device passes through here.
        self._packed = None
        return super()._apply(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_packed": None}


def as_batch(space: spaces.Space, observation: Any) -> tuple[Any, bool]:
    """One observation or several as a batch of arrays, or a dict of those, and whether they were several."""
    if isinstance(observation, tuple) and len(observation) == 2 and isinstance(observation[1], dict):
        raise ValueError(
            "You have passed a tuple instead of an observation. Gymnasium's reset() returns (obs, info): pass obs alone."
        )
    space = keyed_space(space)
    if not isinstance(space, spaces.Dict):
        return _array_as_batch(space, observation)
    keys, observation = list(space.spaces), keyed(observation)
    if not isinstance(observation, Mapping) or set(observation) != set(keys):
        raise ValueError(f"The observation must be a dict with the keys {keys} (or a tuple, if those are positions).")
    parts, are_batches = zip(*(_array_as_batch(space[key], observation[key]) for key in keys), strict=True)
    if len(set(map(len, parts))) > 1:
        raise ValueError(f"The keys {keys} hold different numbers of observations: {list(map(len, parts))}.")
    return dict(zip(keys, parts, strict=True)), any(are_batches)


def _array_as_batch(space: spaces.Space, value: Any) -> tuple[np.ndarray, bool]:
    array, shape = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value), space.shape or ()
    if array.dtype.kind not in "biuf":
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"An observation of {space} must be numbers, not {value!r:.80}.") from error
    if is_image_space(space):
        array = maybe_transpose(array, space)
    if array.shape != shape and (not array.ndim or array.shape[1:] != shape):
        raise ValueError(f"Unexpected observation shape {array.shape}: {space} takes {shape}, or a batch of those.")
    return array.reshape(-1, *shape), array.shape != shape
