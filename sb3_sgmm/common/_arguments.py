"""Check arguments, and accept them as config files spell them: "1e5", 64.0, NumPy scalars."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import Schedule, TrainFreq, TrainFrequencyUnit
from stable_baselines3.common.utils import FloatSchedule, LinearSchedule

from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.common._spelling import nearest, suggestion

Check = Callable[[str, Any], Any]


def _number(wanted: str, accepts: Callable[[float], bool], kind: type = float) -> Check:
    def check(name: str, value: Any) -> Any:
        try:
            number = math.nan if isinstance(value, bool | np.bool_) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not (math.isfinite(number) and accepts(number) and kind(number) == number):
            raise ValueError(f"{name} must be {wanted}, but is {value!r}.")
        return kind(number)

    return check


def whole(least: int) -> Check:
    return _number(f"a whole number of at least {least}", lambda number: number >= least, int)


positive = _number("a number above 0", lambda number: number > 0)
non_negative = _number("a number of at least 0", lambda number: number >= 0)
_share = _number("a number from 0 to 1", lambda number: 0 <= number <= 1)
_below_one = _number("a number from 0 to below 1", lambda number: 0 <= number < 1)


def _flag(name: str, value: Any) -> bool:
    spelling = str(value).lower()
    if spelling not in ("true", "false", "1", "0"):
        raise ValueError(f"{name} must be True or False, but is {value!r}.")
    return spelling in ("true", "1")


def _optional(check: Check) -> Check:
    # YAML reads a bare None as text.
    return lambda name, value: None if value is None or (isinstance(value, str) and value == "None") else check(name, value)


def _several(count: int, check: Check) -> Check:
    def check_all(name: str, values: Any) -> tuple[Any, ...]:
        if not isinstance(values, list | tuple | np.ndarray) or len(values) != count:
            raise ValueError(f"{name} must be {count} numbers, but is {values!r}.")
        return tuple(check(f"Each of {name}", value) for value in values)

    return check_all


def _backend(name: str, value: Any) -> str:
    if value not in ("auto", "numba", "torch"):
        raise ValueError(f"{name} must be 'auto', 'numba' or 'torch', but is {value!r}.")
    return str(value)


def _projection_dim(name: str, value: Any) -> int | str | None:
    check = _optional(_number("'auto', None or a whole number of at least 1", lambda number: number >= 1, int))
    return value if isinstance(value, str) and value == "auto" else check(name, value)


def _train_freq(name: str, value: Any) -> TrainFreq:
    frequency, unit = value if isinstance(value, list | tuple) and len(value) == 2 else (value, "step")
    if unit not in ("step", "episode", *TrainFrequencyUnit):
        raise ValueError(f"The unit of {name} must be 'step' or 'episode', but is {unit!r}.")
    return TrainFreq(whole(1)(name, frequency), TrainFrequencyUnit(unit))


def _action_noise(name: str, value: Any) -> ActionNoise:
    if not isinstance(value, ActionNoise):
        raise ValueError(
            f"{name} must be one of SB3's noise classes, such as NormalActionNoise(np.zeros(1), np.full(1, 0.1)), "
            f"but is {value!r}."
        )
    return value


def _as_given(name: str, value: Any) -> Any:
    return value


def reject_unknown(given: Iterable[str], known: Iterable[str], place: str) -> None:
    """Raise ``ValueError`` for the first of the ``given`` names that is not ``known``, with what to write instead."""
    known = sorted(known)
    for name in given:
        if name in known:
            continue
        if name in _NETWORK_ONLY:
            raise ValueError(f"SGMMQ has no neural network, so it takes no {name}. {_NETWORK_ONLY[name]}")
        if name in _OF_OTHER_ALGORITHMS:
            raise ValueError(f"{name} is another algorithm's argument. SGMMQ {_OF_OTHER_ALGORITHMS[name]}.")
        if name in POLICY_CHECKS and place == "SGMMQ":
            raise ValueError(f"{name} is an argument of the policy: pass policy_kwargs=dict({name}=...).")
        if name in ALGORITHM_CHECKS and place == "policy_kwargs":
            raise ValueError(f"{name} is an argument of SGMMQ itself: move it out of policy_kwargs.")
        advice = suggestion(name, known, "It takes")
        if place == "SGMMQ" and nearest(name, [*known, *POLICY_CHECKS]) in POLICY_CHECKS:
            advice = f"{suggestion(name, POLICY_CHECKS)} That goes in policy_kwargs."
        raise ValueError(f"{place} has no argument '{name}'. {advice}")


def lr_schedule_of(learning_rate: float | Schedule | None) -> FloatSchedule:
    return FloatSchedule(LinearSchedule(RECIPE.peak_learning_rate, 0.0, 1.0) if learning_rate is None else learning_rate)


def warn_of_a_slow_target(target_update_interval: int, tau: float) -> None:
    """For an interval that was given without ``tau``, as DQN's configs give it."""
    if target_update_interval > 1 and tau < 1:
        warnings.warn(
            f"target_update_interval={target_update_interval} was given without tau, which is {tau} here and 1 in DQN, so the "
            "target copy would lag far behind. Add tau=1 to copy it as DQN does, or leave out target_update_interval.",
            stacklevel=2,
        )


def _checked_mapping(place: str, values: Any, checks: Mapping[str, Check], also_known: Iterable[str] = ()) -> dict[str, Any]:
    if not isinstance(values, Mapping | None):
        raise ValueError(f"{place} must be a dict, but is {values!r}.")
    reject_unknown(values or (), [*checks, *also_known], place)
    return {name: checks.get(name, _as_given)(name, value) for name, value in (values or {}).items()}


def checked_policy_kwargs(policy_kwargs: Any, also_known: Iterable[str] = ()) -> dict[str, Any]:
    """A checked copy. ``also_known`` names what a user's policy class takes besides."""
    return _checked_mapping("policy_kwargs", policy_kwargs, POLICY_CHECKS, also_known)


_NETWORK_ONLY = {
    "net_arch": "Set the model's size with policy_kwargs=dict(n_components=...), the number of Gaussians.",
    "activation_fn": "Remove it; policy_kwargs=dict(n_components=..., n_factors=...) sets the model's shape.",
    "optimizer_class": "Covariances need Riemannian Adam: adjust it with optimizer_kwargs (betas, eps).",
    "weight_decay": "Use sparsity_coef, the mixture's regulariser.",
}

_OF_OTHER_ALGORITHMS = {
    name: advice
    for names, advice in {
        "ent_coef target_entropy use_sde sde_sample_freq use_sde_at_warmup log_std_init use_expln clip_mean full_std "
        "squash_output": "has no stochastic policy. Remove it, and set exploration with action_noise or exploration_final_eps",
        "policy_delay target_policy_noise target_noise_clip n_critics share_features_extractor ortho_init vf_coef": (
            "has one Q-function and no actor. Remove it"
        ),
        "n_quantiles top_quantiles_to_drop_per_net": "learns mean returns, and no quantiles. Remove it",
        "n_epochs gae_lambda clip_range clip_range_vf normalize_advantage target_kl rollout_buffer_class "
        "rollout_buffer_kwargs rms_prop_eps use_rms_prop": "learns off-policy, from a replay buffer. Remove it",
    }.items()
    for name in names.split()
}

_OPTIMIZER_CHECKS: dict[str, Check] = {"betas": _several(2, _below_one), "eps": positive, "shared_second_moment": _flag}

POLICY_CHECKS: dict[str, Check] = {
    "n_components": _optional(whole(1)),
    "n_factors": whole(1),
    "projection_dim": _projection_dim,
    "tie_factors": _flag,
    "shared_value": _flag,
    "rate_scales": _several(3, non_negative),
    "features_extractor_class": _as_given,
    "features_extractor_kwargs": _as_given,
    "normalize_images": _flag,
    "optimizer_kwargs": lambda name, value: _checked_mapping(name, value, _OPTIMIZER_CHECKS),
}

ALGORITHM_CHECKS: dict[str, Check] = {
    "learning_rate": _optional(lambda name, value: value if callable(value) else non_negative(name, value)),
    "buffer_size": _optional(whole(1)),
    "learning_starts": whole(0),
    "batch_size": whole(1),
    "tau": _share,
    "gamma": _share,
    "train_freq": _train_freq,
    "gradient_steps": whole(-1),
    "optimize_memory_usage": _flag,
    "n_steps": _optional(whole(1)),
    "target_update_interval": whole(1),
    "exploration_fraction": _optional(non_negative),
    "exploration_initial_eps": _share,
    "exploration_final_eps": _share,
    "max_grad_norm": _optional(positive),
    "sparsity_coef": non_negative,
    "sparsity_warmup": _flag,
    "merge_redundant": _flag,
    "keep_best": _flag,
    "max_components": _optional(whole(1)),
    "reseed_fraction": _below_one,
    "advantage_coef": _below_one,
    "huber_delta": _optional(positive),
    "scale_observations": _flag,
    "scale_rewards": _flag,
    "backend": _backend,
    "use_masking": _flag,
    "action_noise": _optional(_action_noise),
    "verbose": lambda name, value: int(value) if isinstance(value, bool) else whole(0)(name, value),
    "seed": _optional(whole(0)),
}
