"""The settings that training obeys, and how they follow what users assign to a model."""

import copy
import dataclasses
import operator
from dataclasses import dataclass
from typing import Any

from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule

from sb3_sgmm.common import _hyperparameters

#: The buffer and the policy were built from these settings, so they cannot change.
_STRUCTURAL = ("buffer_size", "n_steps", "optimize_memory_usage", "use_masking", "replay_buffer_class", "policy_kwargs")


@dataclass(frozen=True)
class Settings:
    """A checked copy of SGMMQ's arguments of the same names."""

    #: None for the default.
    lr_schedule: Schedule | None
    learning_starts: int
    batch_size: int
    tau: float
    gamma: float
    n_steps: int | None
    target_update_interval: int
    exploration_fraction: float | None
    exploration_initial_eps: float
    exploration_final_eps: float
    max_grad_norm: float | None
    sparsity_coef: float
    sparsity_warmup: bool
    merge_redundant: bool
    max_components: int | None
    reseed_fraction: float
    advantage_coef: float
    huber_delta: float | None
    scale_observations: bool
    scale_rewards: bool
    backend: str
    use_masking: bool
    keep_best: bool
    #: Whether values may be centred, compressed and shrunk. This is not an argument of SGMMQ.
    transforms_values: bool = True
    #: Whether there are several environments, and the default of one update for the transition of each.
    updates_per_env: bool = False

    def allows(self, n_components: int) -> bool:
        """Whether this many Gaussians are within the size limit."""
        return self.max_components is None or n_components <= self.max_components


_FIELDS = [each.name for each in dataclasses.fields(Settings) if each.default is dataclasses.MISSING]


def check_attributes(model: Any) -> None:
    """Check the model's arguments, and store them in their usual types."""
    for name, check in _hyperparameters.ALGORITHM_CHECKS.items():
        setattr(model, name, check(name, getattr(model, name)))
    is_box = isinstance(model.action_space, spaces.Box)
    if model.use_masking and is_box:
        raise ValueError("use_masking applies to discrete actions only, and these are continuous. Leave it out.")
    if model.action_noise is not None and not is_box:
        raise ValueError("action_noise applies to a Box of actions only. Set exploration_final_eps for discrete ones.")


class Assignments:
    """Notices what users assign to a model's public attributes, from the moment that it is built."""

    def __init__(self, model: Any) -> None:
        self._built_with = {name: copy.copy(getattr(model, name)) for name in _STRUCTURAL}
        self._read = operator.attrgetter(*_FIELDS, "learning_rate", "train_freq", "gradient_steps")
        self._seen = self._read(model)
        self._learning_rate = model.learning_rate
        self._lr_schedule = model.lr_schedule

    def are_pending(self, model: Any) -> bool:
        """Cheap enough for every step."""
        return self._read(model) != self._seen

    def reconcile_rates(self, model: Any) -> None:
        """Obey whichever of ``lr_schedule`` and ``learning_rate`` the user has assigned."""
        if model.lr_schedule is not self._lr_schedule:
            model.learning_rate = model.lr_schedule
        if model.learning_rate is not self._learning_rate:
            model.learning_rate = _hyperparameters.ALGORITHM_CHECKS["learning_rate"]("learning_rate", model.learning_rate)
            model.lr_schedule = _hyperparameters.lr_schedule_of(model.learning_rate)
        self._learning_rate = model.learning_rate
        self._lr_schedule = model.lr_schedule

    def settings(self, model: Any) -> Settings:
        """The settings as they are now. Raises ``ValueError`` for one that makes no sense, or cannot change."""
        self.reconcile_rates(model)
        check_attributes(model)
        for name, value in self._built_with.items():
            if getattr(model, name) != value:
                way = "Make a new model" if name == "policy_kwargs" else f"Save it, and call load(path, env, {name}=...)"
                raise ValueError(f"{name} was assigned, but cannot change on a model that is built. {way}, or set it back.")
        self._seen = self._read(model)
        values = {name: getattr(model, name) for name in _FIELDS}
        if model.learning_rate is None:
            values["lr_schedule"] = None
        return Settings(**values, updates_per_env=model.n_envs > 1 and model.gradient_steps == model._default_gradient_steps)
