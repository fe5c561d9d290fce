"""Archives of formats 1 to 4, and the pickles, state dicts and parameter vectors of the same releases."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th

from sb3_sgmm.common._persistence import STATE_KEY
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._projection import choose_axes
from sb3_sgmm.model._scaling import Scaling, Visited


def upgrade_attributes(attributes: dict[str, Any]) -> None:
    """Bring a model's attributes up to today's format, in place."""
    for name, default in (
        ("use_masking", False),
        ("keep_best", True),
        ("_last_seed", None),
        ("_default_gradient_steps", None),
    ):
        attributes.setdefault(name, default)
    if STATE_KEY not in attributes:
        attributes[STATE_KEY] = _from_loose_attributes(attributes)
    elif "episodes" in attributes[STATE_KEY]:
        attributes[STATE_KEY] = _from_format_4(attributes[STATE_KEY])


def _from_format_4(saved: dict[str, Any]) -> dict[str, Any]:
    """It held three objects, which unpickle as the retired classes."""
    guard = vars(saved["guard"])
    return saved | {
        "plan": saved["plan"]._asdict(),
        "returns": vars(saved["episodes"].history),
        "guard": {"rate_share": guard["rate_share"], "probes": guard["_probes"], "n_updates": guard["_n_updates"]},
        "due": saved["due"] | {"merging": saved["due"]["review"]},
        "task": saved["task"] | {"first_success_step": saved["task"]["skilled_at"]},
    }


def _from_loose_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Up to format 3, the state was spread over the model's attributes."""
    take = attributes.pop
    for name in ("_upkeep", "_n_calls", "_trained_at", "_is_learning", "_has_warned_of_failure", "_has_warned_of_masks"):
        take(name, None)
    step = take("_lifetime_steps", 0)
    return {
        "step": step,
        "n_collected": step - take("_own_loop_steps", 0),
        "n_updates": attributes.get("_n_updates", 0),
        "last_update_step": step,
        "exploration": {
            "progress": take("_exploration_progress", 0.0),
            "start": take("_exploration_start", 0),
            "settings": take("_explored_with", None),
        },
        "log": {"penalty_coef": take("_penalty_coef", 0.0), "end": take("_log_updates", 0)},
        "n_cold_starts": take("_n_cold_starts", 0),
        "imitates": take("_imitates", False),
        "examples": take("_examples", None),
        "channel_last_keys": take("_channel_last_keys", ()),
        "was_normalized": attributes.get("_vec_normalize_env") is not None,
    }


def added_attributes(saved: Mapping[str, Any]) -> dict[str, Any]:
    """What must be known of an archive before the arguments of ``load`` overwrite it."""
    if STATE_KEY in saved or saved.get("_explored_with") is not None:
        return {}
    return {"_explored_with": [saved.get("exploration_initial_eps"), saved.get("exploration_fraction")]}


def added_since_format_1(reward_size: th.Tensor) -> dict[str, th.Tensor]:
    """What a scaling that was saved without these buffers stands for."""
    return {
        "value_offset": reward_size.new_zeros(1),
        "informed_at": reward_size.new_tensor(0.0 if reward_size else th.inf),
        "value_origin": reward_size.new_zeros(1),
        "compression": reward_size.new_zeros(1),
    }


def upgraded_state_dict(policy: Any, state_dict: Mapping[str, Any]) -> Mapping[str, Any]:
    if "q_net.scaling.reward_size" not in state_dict or "q_net.scaling.first_success_step" in state_dict:
        return state_dict
    upgraded: Any = copy.copy(state_dict)
    upgraded.setdefault("visited.summary", th.full_like(policy.visited.summary, th.nan))
    for network in ("q_net", "q_net_target"):
        for name, value in added_since_format_1(state_dict["q_net.scaling.reward_size"]).items():
            upgraded.setdefault(f"{network}.scaling.{name}", value)
        upgraded[f"{network}.scaling.first_success_step"] = upgraded.pop(f"{network}.scaling.informed_at")
    return upgraded


def load_scaling(self: Scaling, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
    """The state dict of a ``q_net`` alone has the old name too."""
    if f"{prefix}informed_at" in state_dict:
        state_dict[f"{prefix}first_success_step"] = state_dict.pop(f"{prefix}informed_at")
    super(Scaling, self)._load_from_state_dict(state_dict, prefix, *args)


def upgraded_vector(policy: Any, vector: np.ndarray) -> np.ndarray:
    """
    A vector of an earlier release, with zeros for the origin and the compression, which are the last two units.

    If the same arguments then gave other shapes, the policy takes those on. A vector of no release is returned as it is.
    """
    if len(vector) != len(policy.parameters_to_vector()) - 2:
        _take_on_released_shapes(policy, len(vector))
    return np.pad(vector, (0, 2)) if len(vector) == len(policy.parameters_to_vector()) - 2 else vector


def _take_on_released_shapes(policy: Any, length: int) -> None:
    mixture, extractor = policy.q_net.mixture, policy.q_net.features_extractor
    n_numbers, n_categories = policy._count_columns(extractor)
    n_columns = n_numbers + n_categories
    n_extractor = 0 if extractor is None else sum(map(th.numel, extractor.parameters()))
    # The first two releases had 64 Gaussians by default. The first had no projection and no units, the second at most 12 axes.
    n_components = 64 if policy._has_default_size else policy._settings["n_components"]
    for n_axes in (None, choose_axes(policy._settings["projection_dim"], n_columns, extractor is not None, 12)):
        size = n_axes or n_columns
        n_each = mixture.n_factors * mixture.n_actions + size + size**2
        n_parameters = 2 * (n_extractor + n_components * n_each) + (n_axes or 0) * n_columns
        n_units = 2 * (n_numbers if n_axes else n_columns) + 4
        if length - n_parameters in (0, n_units, n_units + 2):
            before = policy.q_net.scaling
            policy._settings["n_components"] = n_components
            policy._rebuild(n_axes)
            _keep_units(policy, before)
            return


def _keep_units(policy: Any, before: Scaling) -> None:
    """Without a projection, the scaling also has a column for each category."""
    scaling = policy.q_net.scaling
    is_number = th.tensor([not part.categories for part in policy.q_net.layout for _ in range(part.width)])
    for name, buffer in scaling.named_buffers():
        if buffer.shape == getattr(before, name).shape:
            buffer.copy_(getattr(before, name))
        elif len(buffer) == len(is_number):
            buffer[is_number] = getattr(before, name)
    scaling.value_transform = scaling.value_transform._replace(origin=0.0, offset=0.0, compression=0.0)


def restore_scaling(self: Any, state: dict[str, Any]) -> None:
    th.nn.Module.__setstate__(self, state)
    if "first_success_step" not in self._buffers:
        for name, value in added_since_format_1(self.reward_size).items():
            self._buffers.setdefault(name, value)
        self._buffers["first_success_step"] = self._buffers.pop("informed_at")


def restore_network(self: Any, state: dict[str, Any]) -> None:
    th.nn.Module.__setstate__(self, state)
    if "actuators" not in state:  # From before projections.
        self.projection = None
        self.actuators = Actuators((0,), (self.mixture.n_actions,))


def restore_policy(self: Any, state: dict[str, Any]) -> None:
    th.nn.Module.__setstate__(self, state)
    vars(self).setdefault("_has_default_size", state.get("_chose_size", False))
    if "actuators" not in state:  # From before projections.
        self.visited = Visited(0 if self.q_net.features_extractor else self.q_net.mixture.n_features)
        self._settings.update(projection_dim=None, shared_value=False)
    self.actuators = self.q_net.actuators = Actuators.from_space(self.action_space)
