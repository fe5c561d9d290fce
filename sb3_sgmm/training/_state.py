"""All that a run remembers. It is saved whole with the model."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_sgmm.training._progress import EpisodeRecord
from sb3_sgmm.training._projection_guard import SpreadGuard
from sb3_sgmm.training._schedules import Plan


@dataclass
class TaskKnowledge:
    """What the rewards have shown so far."""

    #: The reward of the first step, and how far the first other one lay from it, until a calibration has used that.
    first_reward: float | None = None
    first_difference: float = 0.0
    #: Whether an episode has reached a terminal state.
    has_ended: bool = False
    #: Whether this run chose the units, and so may start afresh in better ones. Loaded parameters are never given up.
    has_own_units: bool = False
    #: Rewards beyond these are outliers, and are clipped.
    reward_limits: tuple[float, float] | None = None
    has_warned_of_outliers: bool = False
    #: Whether two outcomes have differed yet, and for how many steps none did.
    outcomes_differ: bool = False
    n_equal_outcomes: int = 0
    #: The step at which the agent first showed skill.
    skilled_at: float = math.inf
    #: A typical reward, in the mixture's units. Zero until the first.
    reward_size: float = 0.0
    #: No state is worth more, in the mixture's units.
    max_value: float = math.inf

    def take_in(self, rewards: Sequence[float], any_terminal: bool) -> None:
        """A terminal state counts as a different outcome, unless nothing is ever paid."""
        if self.first_reward is None:
            self.first_reward = rewards[0]
        difference = max(abs(reward - self.first_reward) for reward in rewards) or any_terminal * abs(self.first_reward)
        if difference:
            self.outcomes_differ = True
            if not self.reward_size:
                self.first_difference = difference


@dataclass
class Exploration:
    #: Epsilon, as it is now.
    rate: float = 0.0
    #: The share of epsilon's fall that is behind, and the share that optimism puts off.
    progress: float = 0.0
    postponed: float = 0.0
    #: The ``num_timesteps`` at which the fall began, and its initial epsilon and fraction.
    start: int = 0
    settings: list[float | None] | None = None


@dataclass
class LogPhase:
    """What a fit to a log leaves behind."""

    #: The weight of the conservative penalty, which fades from the fit's ``end`` on.
    penalty_coef: float = 0.0
    end: int = 0


@dataclass
class Due:
    """The steps at which each kind of upkeep is next due."""

    calibration: int = 0
    pruning: int = 0
    review: int = 0


@dataclass
class TrainingState:
    #: The clock: steps of the model's life, through every ``learn`` and load. Outside ``learn``, an update is a step.
    step: int = 0
    #: The steps among those that were taken in an environment.
    n_collected: int = 0
    n_updates: int = 0
    last_update_step: int = 0
    #: Whether the last update has made the next step's move of the target copy.
    is_target_ahead: bool = False
    plan: Plan = field(default_factory=lambda: Plan.open_ended(0))
    due: Due = field(default_factory=Due)
    task: TaskKnowledge = field(default_factory=TaskKnowledge)
    exploration: Exploration = field(default_factory=Exploration)
    log: LogPhase = field(default_factory=LogPhase)
    episodes: EpisodeRecord = field(default_factory=EpisodeRecord)
    guard: SpreadGuard = field(default_factory=SpreadGuard)
    #: The sum of the covariances' learning rates since their widths were last bounded.
    rate_sum: float = 0.0
    #: Batches come from so many of the newest transitions. None for all.
    replay_window: int | None = None
    #: Calls of ``learn`` that began with a trained model and an empty buffer.
    n_cold_starts: int = 0
    has_warned_of_failure: bool = False

    #: Whether Q holds preferences from a log without rewards, and not values.
    imitates: bool = False
    #: A few flattened observations of training, with which explanations compare a decision.
    examples: np.ndarray | None = None
    #: The images that the environment gives with their channels last, and that SB3 transposes for the policy.
    channel_last_keys: Sequence[str | None] = ()
    #: Whether ``VecNormalize`` normalised the observations that it last learned from.
    was_normalized: bool = False

    def saved(self) -> dict[str, Any]:
        """Plain dicts, which do not tie a file to these classes."""
        return dataclasses.asdict(self)

    @classmethod
    def take_from(cls, attributes: dict[str, Any]) -> "TrainingState":
        """Remove the state from the attributes of a model that any release has saved, and return it."""
        saved = attributes.pop(SAVED_KEY, None)
        return _filled(cls(), _from_loose_attributes(attributes) if saved is None else saved)


SAVED_KEY = "_training_state"


def _filled(target: Any, saved: Mapping[str, Any]) -> Any:
    """Fields that were not saved keep their defaults."""
    for name in saved.keys() & vars(target).keys():
        default = getattr(target, name)
        setattr(target, name, _filled(default, saved[name]) if dataclasses.is_dataclass(default) else saved[name])
    return target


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
