"""Warnings about a run, each with what to try."""

import warnings

from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common.recipe import RECIPE
from sb3_sgmm.training.masks import offers_masks
from sb3_sgmm.training.progress import EpisodeRecord

#: From a function here, through a step of ``learn`` and ``learn`` itself, to the user's line.
_USERS_LINE = 4


def warn_of_unused_masks(env: VecEnv) -> None:
    if offers_masks(env):
        warnings.warn(
            "The environment has action masks, and use_masking is off, so forbidden actions will be tried. "
            "Pass use_masking=True to obey them.",
            stacklevel=_USERS_LINE,
        )


def warn_of_missing_masks() -> None:
    warnings.warn(
        "This model was trained with action masks, and predict() got none, so it may choose a forbidden action. "
        "Pass action_masks, and evaluate with sb3-contrib's MaskableEvalCallback and evaluate_policy.",
        stacklevel=3,
    )


def warn_of_cold_starts(n_cold_starts: int) -> None:
    if n_cold_starts == 2:
        warnings.warn(
            "This model has again been loaded without its replay buffer. It learns on better if you also call "
            "save_replay_buffer() and load_replay_buffer().",
            stacklevel=_USERS_LINE,
        )


def warn_of_a_sudden_cut(n_components: int, budget: int | None) -> None:
    warnings.warn(
        f"Training stopped early with {n_components} Gaussians, so they were cut to max_components={budget} "
        "at once, with no training afterwards. Call learn() again to recover the score.",
        stacklevel=_USERS_LINE,
    )


def warn_of_equal_rewards(n_steps: int, n_in_this_call: int) -> None:
    """A loop of short calls hears this each time its steps have doubled."""
    if n_steps >= RECIPE.review_interval and n_steps.bit_length() > (n_steps - n_in_this_call).bit_length():
        warnings.warn(
            f"In {n_steps:,} steps every reward was the same, so the model had nothing to learn from. Train for longer, "
            "explore more (exploration_fraction=0.5, or a higher learning_starts), or reward progress towards the goal.",
            stacklevel=_USERS_LINE,
        )


def warn_of_failure(episodes: EpisodeRecord) -> bool:
    """Return whether there was one to warn of."""
    if failure := episodes.failure():
        warnings.warn(f"Learning seems to have failed. {failure}", stacklevel=_USERS_LINE)
    return bool(failure)
