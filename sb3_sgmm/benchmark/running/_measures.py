"""What a result keeps of a trained model: its size, and its Gaussians on a plane."""

from typing import Any

import numpy as np
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.explain._measurements import typical_state
from sb3_sgmm.explain._view import cross_section

CRITIC_PARTS = ("value_net", "vf_features_extractor", "lstm_critic", "critic")


def model_size(model: Any) -> dict[str, int]:
    """Learned numbers without target copies; also the live Gaussians of a mixture, or the actor's share."""
    named = [(name.split("."), parameter.numel()) for name, parameter in model.policy.named_parameters()]
    if hasattr(model, "n_parameters"):
        size = {"parameters": int(model.n_parameters)}
    else:
        size = {"parameters": sum(count for parts, count in named if not parts[0].endswith("_target"))}
    if hasattr(model, "n_components"):
        size["components"] = int(model.n_components)
    if isinstance(model.policy, ActorCriticPolicy | MaskableActorCriticPolicy):
        size["actor"] = sum(count for parts, count in named if not any(part in CRITIC_PARTS for part in parts))
    return size


def projected_gaussians(model: Any, columns: list[int]) -> dict[str, Any]:
    """For each Gaussian: its centre (2), its covariance (xx, xy, yy) and its weight for each action."""
    mixture = PlainMixture.from_model(model, model.get_vec_normalize_env())
    if not set(columns) <= set(mixture.used_axes):
        raise ValueError(f"The plane's columns {columns} must be among those the mixture uses: {mixture.used_axes.tolist()}.")
    x, y = columns
    if mixture.projection is not None:
        mixture, (x, y) = cross_section(mixture, columns, typical_state(mixture)), (0, 1)
    covariances = mixture.covariances[:, [x, x, y], [x, y, y]]
    rows = np.column_stack([mixture.means[:, [x, y]], covariances, mixture.weights])
    rounded = [[float(f"{value:.4g}") for value in row] for row in rows]
    return {"columns": columns, "actions": list(mixture.action_names), "rows": rounded}
