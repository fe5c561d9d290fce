"""Which tasks SGMMQ refuses, before anything is allocated."""

from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space

from sb3_sgmm.model.observations import SUPPORTED_SPACES

MAX_FEATURES = 256
MAX_IMAGE_SIZE = 64
MAX_BYTES = 2 * 2**30
#: The model, its target, its gradient, two moments and temporaries, in float32.
_BYTES_PER_NUMBER = 4 * 10
WAY_OUT = (
    "Reduce the observation to a few dozen measurements with a wrapper or with "
    "policy_kwargs=dict(features_extractor_class=...), or use DQN."
)


def check_spaces(observation_space: spaces.Space, action_space: spaces.Space, n_components: int, flattens: bool) -> None:
    """Raise ``ValueError`` unless the spaces can be served. ``flattens`` is false when an extractor reads observations."""
    if not isinstance(action_space, spaces.Discrete):
        raise ValueError(
            f"SGMMQ needs a Discrete action space, but got {action_space}. Map a Discrete space onto these actions "
            "with a gymnasium.ActionWrapper, or use PPO (or SAC, for continuous actions)."
        )
    parts = observation_space.spaces.values() if isinstance(observation_space, spaces.Dict) else [observation_space]
    for part in parts:
        if not isinstance(part, SUPPORTED_SPACES):
            raise ValueError(
                f"SGMMQ cannot read observations of {part}. Use Box, Discrete, MultiDiscrete, MultiBinary or a Dict "
                "of them; gymnasium.wrappers.FlattenObservation converts most others."
            )
        if flattens and is_image_space(part) and spaces.flatdim(part) > MAX_IMAGE_SIZE:
            raise ValueError(
                f"SGMMQ does not learn from raw images: this one has shape {part.shape}, "
                f"and the limit is {MAX_IMAGE_SIZE} numbers. {WAY_OUT}"
            )
    if flattens:
        check_size(spaces.flatdim(observation_space), int(action_space.n), n_components)


def check_size(n_features: int, n_actions: int, n_components: int) -> None:
    """Raise ``ValueError`` if the covariances would be too large to train."""
    if not 1 <= n_features <= MAX_FEATURES:
        raise ValueError(
            f"The observation has {n_features} features, and each Gaussian keeps a covariance for every pair of them. "
            f"SGMMQ takes from 1 to a limit of {MAX_FEATURES}. {WAY_OUT}"
        )
    bytes_each = _BYTES_PER_NUMBER * (n_features * (n_features + 1) + 3 * n_actions)
    if n_components * bytes_each > MAX_BYTES:
        raise ValueError(
            f"Training {n_components} Gaussians on {n_features} features would take {n_components * bytes_each / 2**30:.1f} "
            f"GiB of memory, and the limit is {MAX_BYTES // 2**30} GiB. "
            f"Use policy_kwargs=dict(n_components={MAX_BYTES // bytes_each}) or fewer, or a smaller observation."
        )
