"""Everything that training remembers. Only the trainer writes it, and it is saved with the model as plain data."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_sgmm.training._returns import ReturnHistory

#: The end of a run that has none.
NEVER = 2**62


@dataclass
class Plan:
    """One call of ``learn``, ``train`` or ``from_log``, in values of ``TrainingState.step``."""

    start: int = 0
    end: int = NEVER
    initial_components: int = 0
    #: Updates come only after this step.
    first_update: int = 0
    #: The share of the run before the default learning rate begins to fall.
    steady_share: float = 0.0

    @property
    def n_steps(self) -> int:
        return self.end - self.start

    @property
    def training_start(self) -> int:
        return max(self.start, self.first_update)


@dataclass
class TaskKnowledge:
    """What the rewards have shown so far."""

    first_reward: float | None = None
    #: How far the first different reward lay from ``first_reward``. Zero again once a calibration has used it.
    first_difference: float = 0.0
    #: Whether an episode has reached a terminal state.
    has_ended: bool = False
    #: Whether this run chose the units, and so may start again in better ones. Loaded parameters are never discarded.
    has_own_units: bool = False
    #: Rewards beyond these are outliers, and are clipped.
    reward_limits: tuple[float, float] | None = None
    has_warned_of_outliers: bool = False
    #: Whether two steps have differed yet in their reward or in being terminal, and for how many steps none did.
    outcomes_differ: bool = False
    n_equal_outcomes: int = 0
    #: The step at which a calibration first found a success.
    first_success_step: float = math.inf
    #: A typical reward, in the mixture's units. Zero until the first.
    reward_size: float = 0.0
    #: No state is worth more, in the mixture's units.
    max_value: float = math.inf


@dataclass
class Exploration:
    #: The present epsilon.
    rate: float = 0.0
    #: How far epsilon has fallen, from 0 to 1, and the share of its fall that waits until optimism has faded.
    progress: float = 0.0
    postponed: float = 0.0
    #: The ``num_timesteps`` at which the fall began, and the initial epsilon and fraction that it began with.
    start: int = 0
    settings: list[float | None] | None = None


@dataclass
class LogPhase:
    """What a fit to a log leaves behind."""

    #: The weight of the conservative penalty, which fades after the fit's ``end``.
    penalty_coef: float = 0.0
    end: int = 0


@dataclass
class ProjectionGuard:
    """What keeps the projection from mapping all states to one point. See ``_projection_guard``."""

    #: The projection's share of its learning rate.
    rate_share: float = 1.0
    #: Recent observations on which the spread of a narrowing projection is measured.
    probes: Any = None
    n_updates: int = 0


@dataclass
class Due:
    """The step at which each kind of maintenance is next due."""

    calibration: int = 0
    pruning: int = 0
    merging: int = 0


@dataclass
class TrainingState:
    #: The clock: all steps of the model's life, through every ``learn`` and ``load``. Outside ``learn``, an update is a step.
    step: int = 0
    #: The steps among those that were taken in an environment.
    n_collected: int = 0
    n_updates: int = 0
    last_update_step: int = 0
    #: Whether the last update has already moved the target network for the next step.
    is_target_ahead: bool = False
    plan: Plan = field(default_factory=Plan)
    due: Due = field(default_factory=Due)
    task: TaskKnowledge = field(default_factory=TaskKnowledge)
    exploration: Exploration = field(default_factory=Exploration)
    log: LogPhase = field(default_factory=LogPhase)
    returns: ReturnHistory = field(default_factory=ReturnHistory)
    guard: ProjectionGuard = field(default_factory=ProjectionGuard)
    #: The sum of the covariances' learning rates since their widths were last bounded.
    rate_sum: float = 0.0
    #: Batches come from this many of the newest transitions. None for all.
    replay_window: int | None = None
    #: Calls of ``learn`` that began with a trained model and an empty buffer.
    n_cold_starts: int = 0

    #: Whether Q holds preferences from a log without rewards, and not values.
    imitates: bool = False
    #: A few flattened observations of training, with which explanations compare a decision.
    examples: np.ndarray | None = None
    #: The images that the environment gives with their channels last, and that SB3 transposes for the policy.
    channel_last_keys: Sequence[str | None] = ()
    #: Whether ``VecNormalize`` normalised the observations that the model last learned from.
    was_normalized: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Dicts, lists, numbers and arrays, which do not tie a file to these classes."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "TrainingState":
        """The inverse of :meth:`to_dict`, also after JSON has turned tuples into lists. Missing fields get their defaults."""
        state = _filled(cls(), saved)
        if state.task.reward_limits is not None:
            state.task.reward_limits = tuple(state.task.reward_limits)
        return state


def _filled(target: Any, saved: Mapping[str, Any]) -> Any:
    for name in saved.keys() & vars(target).keys():
        default = getattr(target, name)
        setattr(target, name, _filled(default, saved[name]) if dataclasses.is_dataclass(default) else saved[name])
    return target
