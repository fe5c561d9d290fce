"""The checks of SGMMQ's arguments and of its policy's, and what to say about those of other algorithms."""

from collections.abc import Iterable, Mapping
from typing import Any

from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.type_aliases import Schedule, TrainFreq, TrainFrequencyUnit
from stable_baselines3.common.utils import FloatSchedule, LinearSchedule

from sb3_sgmm.common._arguments import (
    Check,
    below_one,
    flag,
    non_negative,
    number_check,
    optional,
    positive,
    several,
    share,
    whole,
)
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.common._wording import nearest, suggestion, warn


def _backend(name: str, value: Any) -> str:
    if value not in ("auto", "numba", "torch"):
        raise ValueError(f"{name} must be 'auto', 'numba' or 'torch', but is {value!r}.")
    return str(value)


def _projection_dim(name: str, value: Any) -> int | str | None:
    check = optional(number_check("'auto', None or a whole number of at least 1", lambda number: number >= 1, int))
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
        warn(
            f"target_update_interval={target_update_interval} was given without tau, which is {tau} here and 1 in DQN, so the "
            "target network would lag far behind. Add tau=1 to copy it as DQN does, or leave out target_update_interval."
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

_OPTIMIZER_CHECKS: dict[str, Check] = {"betas": several(2, below_one), "eps": positive, "shared_second_moment": flag}

POLICY_CHECKS: dict[str, Check] = {
    "n_components": optional(whole(1)),
    "n_factors": whole(1),
    "projection_dim": _projection_dim,
    "tie_factors": flag,
    "shared_value": flag,
    "rate_scales": several(3, non_negative),
    "features_extractor_class": _as_given,
    "features_extractor_kwargs": _as_given,
    "normalize_images": flag,
    "optimizer_kwargs": lambda name, value: _checked_mapping(name, value, _OPTIMIZER_CHECKS),
}

ALGORITHM_CHECKS: dict[str, Check] = {
    "learning_rate": optional(lambda name, value: value if callable(value) else non_negative(name, value)),
    "buffer_size": optional(whole(1)),
    "learning_starts": whole(0),
    "batch_size": whole(1),
    "tau": share,
    "gamma": share,
    "train_freq": _train_freq,
    "gradient_steps": whole(-1),
    "optimize_memory_usage": flag,
    "n_steps": optional(whole(1)),
    "target_update_interval": whole(1),
    "exploration_fraction": optional(non_negative),
    "exploration_initial_eps": share,
    "exploration_final_eps": share,
    "max_grad_norm": optional(positive),
    "sparsity_coef": non_negative,
    "sparsity_warmup": flag,
    "merge_redundant": flag,
    "keep_best": flag,
    "max_components": optional(whole(1)),
    "reseed_fraction": below_one,
    "advantage_coef": below_one,
    "huber_delta": optional(positive),
    "scale_observations": flag,
    "scale_rewards": flag,
    "backend": _backend,
    "use_masking": flag,
    "action_noise": optional(_action_noise),
    "verbose": lambda name, value: int(value) if isinstance(value, bool) else whole(0)(name, value),
    "seed": optional(whole(0)),
}
