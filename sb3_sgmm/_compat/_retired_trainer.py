"""The classes and loops that the trainer has replaced, as adapters on it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import RolloutReturn, TrainFrequencyUnit

from sb3_sgmm._compat import _recipe
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.common._wording import warn
from sb3_sgmm.evaluation import _statistics
from sb3_sgmm.training import _buffers, _diagnostics, _fast_loop, _masks, _projection_guard, _returns, _schedules, _state
from sb3_sgmm.training._trainer import Trainer
from sb3_sgmm.updates._base import Objective
from sb3_sgmm.updates._fused import FusedStepper
from sb3_sgmm.updates.kernels import _gather


class Plan(NamedTuple):
    start: int
    end: int
    initial_components: int
    first_update: int = 0
    steady_share: float = 0.0

    @classmethod
    def open_ended(cls, n_components: int) -> "Plan":
        return cls(0, _state.NEVER, n_components)

    @property
    def training_start(self) -> int:
        return _state.Plan(*self).training_start

    def progress(self, step: float) -> float:
        return _schedules.ramp(step, self.start, self.end)

    def learning_rate(self, step: float) -> float:
        return _schedules.learning_rate(_state.Plan(*self), step)

    def exploration_steps(self, n_pairs: int) -> float:
        wanted: float = _recipe.exploration_per_pair * n_pairs
        if self.end - self.start >= RECIPE.exploration_steps:
            wanted = min(wanted, _recipe.max_exploration_share * (self.end - self.start))
        return max(RECIPE.exploration_steps, wanted)

    def sparsity_share(self, step: int, informed_at: float = 0.0) -> float:
        return _schedules.sparsity_share(_state.Plan(*self), step, informed_at)

    def optimism_share(self, step: int, informed_at: float) -> float:
        return _schedules.optimism_share(_state.Plan(*self), step, informed_at)

    def allowed_components(self, step: int, budget: int) -> int:
        return _schedules.allowed_components(_state.Plan(*self), step, budget)

    def budget_rate_share(self, n_components: int) -> float:
        few, many = _recipe.slowing_components
        return math.sqrt(min(max(n_components, few), many) / many) ** min(self.end / RECIPE.min_schedule_steps, 1)


class Returns(_statistics.Returns):
    @classmethod
    def from_sums(cls, sums: np.ndarray) -> "Returns":
        count, total, squares = sums.tolist()
        return cls(count, total / count, max(squares / count - (total / count) ** 2, 0.0))

    def lead_over(self, other: "Returns", n_standard_errors: float) -> float:
        return self.mean - other.mean - n_standard_errors * math.sqrt(self.variance / self.n + other.variance / other.n)


class EpisodeRecord:
    def __init__(self) -> None:
        self.history = _returns.ReturnHistory()

    def __setstate__(self, state: dict[str, Any]) -> None:
        names = ("warm_up", "episodes", "stride", "n_ended")
        self.history = state.get("history") or _returns.ReturnHistory(**{name: state[f"_{name}"] for name in names})
        for index, total in state.get("_running", {}).items():
            self.add_within(index, total)
            self.history.began_in_warm_up[index] = index in state["_in_warm_up"]

    def drop_running_episodes(self) -> None:
        self.history.drop_running_episodes(len(self.history.running))

    def add_within(self, index: int, reward: float) -> None:
        n_missing = index + 1 - len(self.history.running)
        self.history.running += [0.0] * n_missing
        self.history.began_in_warm_up += [False] * n_missing
        self.history.running[index] += reward

    def add(self, step: int, rewards: np.ndarray, dones: np.ndarray, is_warm_up: bool) -> None:
        self.history.add(step, rewards.tolist(), list(dones), is_warm_up)

    def returns_after(self, step: float) -> list[float]:
        return self.history.after(step)

    def last_returns(self, start: int, end: int) -> list[float]:
        return self.history.last(start, end)

    def forget_after(self, step: int) -> None:
        self.history.forget_after(step)

    def random_play(self) -> Returns | None:
        return Returns.of(self.history.warm_up) if self.history.warm_up else None

    def failure(self) -> str:
        history = self.history
        if len(history.episodes) < _returns.MIN_EPISODES:
            return ""
        last = history.last(-1, history.episodes[-1][0])
        parts = np.array_split(np.array(history.episodes), min(len(history.episodes) // _returns.MIN_EPISODES, 10))
        steps, peak = max(parts, key=lambda part: part[:, 1].mean()).T
        collapse = _returns.find_collapse(history, peak.tolist(), steps[0] - 1, last, RECIPE.rollback_z_score[0])
        failure = _diagnostics.describe_collapse([collapse] if collapse else [], "")
        return (failure or _diagnostics.describe_no_progress(history, last, "")).strip()


def warn_of_failure(episodes: EpisodeRecord) -> bool:
    if failure := episodes.failure():
        warn(f"Learning seems to have failed. {failure}")
    return bool(failure)


def judge_run(trainer: Trainer, buffer: Any, exploration_rate: float, undone_fall: Any = None) -> None:
    if undone_fall is not None:
        step, best_return, last_return = undone_fall
        _diagnostics.warn_of_a_rollback(_returns.Collapse(best_return, last_return, 1.0), step, False)
    if trainer.state.n_updates:
        _diagnostics.warn_of_outliers(trainer.state, buffer)
    if trainer.state.n_updates and exploration_rate <= 0.5:
        _diagnostics.judge_run(trainer.settings, trainer.state, buffer, [])


def judge_start(trainer: Trainer, env: Any, buffer: Any) -> None:
    trainer.prepare_to_learn(env, buffer, trainer.state.exploration.start)


class SpreadGuard:
    def __init__(self) -> None:
        self.rate_share = 1.0
        self._n_updates = 0
        self._probes: Any = None

    def take_in(self, policy: Any, observations: Any, good_share: float) -> None:
        self.rate_share = _projection_guard.rate_share(policy, good_share)
        self._probes = _projection_guard.pick_probes(policy, observations)

    def after_update(self, policy: Any, n_updates: int = 1) -> None:
        self._n_updates += n_updates
        _projection_guard.enforce(policy, _state.ProjectionGuard(self.rate_share, self._probes, self._n_updates), n_updates)


def _of_the_state(part: str, name: str) -> property:
    return property(lambda self: getattr(getattr(self._trainer.state, part), name))


class Upkeep:
    """Takes a model, and then keeps a state of its own. Or takes a policy, its settings, its state and a replay."""

    informed_at = _of_the_state("task", "first_success_step")
    n_dull_steps = _of_the_state("task", "n_equal_outcomes")
    reward_size = _of_the_state("task", "reward_size")
    least_exploration = _of_the_state("exploration", "postponed")

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.model: Any = None
        if len(args) + len(kwargs) == 1:
            (self.model,) = (*args, *kwargs.values())
            self.policy = self.model.policy
            self.settings = self.model.trainer.settings
            self.replay = None
            state = _state.TrainingState(plan=_state.Plan(initial_components=self.model.n_components))
        else:
            vars(self).update(zip(("policy", "settings", "state", "replay"), args, strict=False), **kwargs)
            state = vars(self)["state"]
        self._trainer = Trainer(self.policy, self.settings, state)

    def _current_replay(self) -> Any:
        if self.model is not None:
            self._trainer.configure(self.model._assignments.settings(self.model))
            self.replay = self.model.replay_buffer and self.model._current_replay()
        return self.replay

    def state(self) -> dict[str, Any]:
        return self._trainer.state.to_dict()

    @property
    def plan(self) -> Plan:
        return Plan(**vars(self._trainer.state.plan))

    @plan.setter
    def plan(self, plan: Plan) -> None:
        self._trainer.state.plan = _state.Plan(*plan)

    @property
    def has_seen_reward(self) -> bool:
        return self.reward_size > 0

    @property
    def awaits_news(self) -> bool:
        return not self._trainer.state.task.outcomes_differ

    @property
    def next_due(self) -> int:
        return min(vars(self._trainer.state.due).values())

    def start_plan(self, plan: Plan | None = None) -> None:
        self.plan = plan or Plan(**vars(self.model.trainer.state.plan))
        self._trainer.state.due.pruning = 0

    def is_over_budget(self) -> bool:
        self._current_replay()
        return self._trainer.is_over_budget()

    def notice_new_parameters(self) -> None:
        self._trainer.notice_new_parameters()

    def notice_rewards(self, rewards: np.ndarray, dones: Sequence[bool] = (), infos: Sequence[dict[str, Any]] = ()) -> None:
        ends = any(done and not info.get("TimeLimit.truncated") for done, info in zip(dones, infos, strict=True))
        self._trainer.record_step(rewards.tolist(), rewards.tolist(), [False] * len(rewards), ends)

    def notice_stored_rewards(self, buffer: Any) -> None:
        rewards, terminated = _buffers.stored_outcomes(buffer)
        self._trainer._notice_outcomes([float(rewards.min()), float(rewards.max())], bool(terminated.any()))

    def share_remembered(self, n_seen: int | None = None) -> float:
        n_seen = self.model.trainer.state.n_collected if n_seen is None else n_seen
        return self._current_replay().buffer_fill_ratio(_state.TrainingState(n_collected=n_seen))

    def default_learning_rate(self, step: float, n_seen: int) -> float:
        rate = self.plan.learning_rate(step) * math.sqrt(self.share_remembered(n_seen))
        return rate if self.model.max_components is None else rate * self.plan.budget_rate_share(self.model.n_components)

    def objective(self, step: int) -> Objective:
        self._current_replay()
        return self._trainer.scheduled_at(step).objective

    def before_updates(self, step: int, n_seen: int | None = None, moment: float | None = None) -> bool:
        self._trainer.state.step = step
        self._trainer.state.n_collected = step if n_seen is None else n_seen
        return self._trainer.maintain(self._current_replay(), step if moment is None else moment)

    def set_learning_rate(self, rate: float) -> None:
        self._trainer._set_rate(rate)

    def after_update(self, covariance_rate: float) -> None:
        self._trainer.state.rate_sum += covariance_rate - self._trainer._covariance_rate()
        self.bound_shapes(1)

    def calibrate(self) -> bool:
        return self._trainer.calibrate(self._current_replay())

    def updates_between_bounds(self) -> int:
        return self._trainer.updates_between_bounds()

    def bound_shapes(self, n_updates: int) -> None:
        self._trainer._bound_shapes(n_updates)

    def approach_budget(self) -> None:
        self._trainer.approach_budget(self._current_replay())

    def prune(self, *args: int | None, **kwargs: int | None) -> None:
        """Its one argument was called ``allowed``, and later ``n_allowed``."""
        self._trainer.prune(self._current_replay(), *args, *kwargs.values())

    def review(self, progress: float) -> None:
        plan = self.plan
        self._trainer.merge_and_reseed(self._current_replay(), plan.start + progress * (plan.end - plan.start))


def collect_rollouts(*args: Any, **kwargs: Any) -> RolloutReturn:
    """``after_step`` was once the last argument, and is now the third."""
    if len(args) > 2 and isinstance(args[2], BaseCallback):
        names = ("callback", "train_freq", "replay_buffer", "action_noise", "learning_starts", "log_interval", "after_step")
        kwargs |= zip(names, args[2:], strict=False)
        args = args[:2]
    return _fast_loop.collect_rollouts(*args, **kwargs)


class QuickCollector:
    def __init__(self, model: Any, callback: BaseCallback) -> None:
        self.model = model
        self.env = model.env
        self.buffer = model.replay_buffer
        self.callback = callback
        self.is_watched = _fast_loop.watches(callback)

    def serves(self) -> bool:
        return self.model.env is self.env and self.model.replay_buffer is self.buffer and _fast_loop.serves(self.env)

    def collect(self, log_interval: int | None, taken: Any = None) -> RolloutReturn:
        model = self.model
        if taken is None:
            context = (self.env, self.callback, model.train_freq, self.buffer, model.action_noise)
            return model.collect_rollouts(*context, model.learning_starts, log_interval)
        _, buffer_actions, (new_obs, rewards, dones, infos) = taken
        model.num_timesteps += 1
        model._update_info_buffer(infos, dones)
        self.store(buffer_actions, new_obs, rewards, dones, infos)
        model._on_step()
        model._episode_num += int(dones[0])
        return RolloutReturn(1, int(dones[0]), True)

    def step(self, actions: np.ndarray) -> Any:
        return self.env.step(actions)

    def store(self, actions: np.ndarray, new_obs: np.ndarray, rewards: np.ndarray, dones: np.ndarray, infos: Any) -> None:
        self.model._store_transition(self.buffer, actions, new_obs, rewards, dones, infos)


Outcome = tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]
Step = tuple[np.ndarray, np.ndarray, Outcome]


def quick_collector(model: Any, base: type, callback: BaseCallback) -> QuickCollector | None:
    is_own = all(getattr(type(model), name) is getattr(base, name) for name in ("collect_rollouts", "_store_transition"))
    return QuickCollector(model, callback) if is_own and _fast_loop.serves(model.env) else None


def can_run_steadily(model: Any, collector: QuickCollector) -> bool:
    is_one_for_one = (model.train_freq, model.gradient_steps) == ((1, TrainFrequencyUnit.STEP), 1)
    return is_one_for_one and not collector.is_watched and type(model.trainer.stepper) is FusedStepper


def run_steadily(model: Any, collector: QuickCollector, total_timesteps: int) -> None:
    """Act, store and update until an episode ends or one step is left. No step is left for the collector to finish."""
    while model.num_timesteps < total_timesteps - 1:
        n_episodes = collector.collect(None).n_episodes
        model.train(1, model.batch_size)
        if n_episodes:
            break


class Trail:
    def __init__(self) -> None:
        self.greedy_actions: list[Any] | None = None
        self._buffer: Any = None

    def break_off(self) -> None:
        self._buffer = None

    def mark(self, buffer: Any, actions: np.ndarray) -> None:
        goes_on = buffer is self._buffer and buffer.marked_until == buffer.pos
        _buffers.mark_step(buffer, actions, self.greedy_actions if goes_on else None)
        self._buffer = buffer
        self.greedy_actions = None


@contextmanager
def catching_last_masks(self: _masks.MaskReader) -> Iterator[None]:
    """Within the block, an environment that runs out of time puts its last mask in ``info``."""

    def step(single: Any, own_step: Callable[[Any], Any], action: Any) -> Any:
        observation, reward, terminated, truncated, info = own_step(action)
        if truncated and not terminated:
            info = {**info, _masks.INFO_KEY: np.array(single.get_wrapper_attr(_masks.METHOD)())}
        return observation, reward, terminated, truncated, info

    singles = getattr(self._inner, "envs", []) if self._envs_have_method else []
    for single in singles:
        single.step = functools.partial(step, single, single.step)
    try:
        yield
    finally:
        for single in singles:
            single.step = single.step.args[1]


def gather_batch(*args: Any, **kwargs: Any) -> None:
    """Each release had other arguments. All but the last took a uniform number for each row, in place of one seed."""
    # ``shifts`` is an array too, but of whole numbers.
    if "uniforms" not in kwargs and not any(isinstance(each, np.ndarray) and each.dtype.kind == "f" for each in args):
        _gather.gather_batch(*args, **kwargs)
    elif len((*args, *kwargs.values())) == 7:
        _gather_returns(*args, **kwargs)
    elif len(args[0] if args else kwargs["batch"]) == 5:
        _gather_steps(*args, **kwargs)
    else:
        names = ("batch", "buffer", "shifts", "uniforms", "sizes", "gamma")
        _gather_returns(seams=(), **dict(zip(names, args, strict=False)), **kwargs)


def _gather_returns(batch: Any, buffer: Any, seams: Any, shifts: Any, uniforms: Any, sizes: Any, gamma: float) -> None:
    rows, actions, rewards, discounts = batch
    all_actions, all_rewards, dones, timeouts, greedy = buffer
    end, n_valid, n_newest, n_envs, n_steps = sizes
    for slot in range(len(rewards)):
        age = slot if slot < n_newest else int(uniforms[slot] * n_valid)
        row = rows[0, slot] = (end - 1 - age) % len(all_rewards)
        actions[slot] = all_actions[row] + shifts
        reward, discount = float(all_rewards[row]), gamma
        for _ in range(min(n_steps - 1, age // n_envs)):
            following = (row + n_envs) % len(all_rewards)
            follows_on = all(np.array_equal(starts[following], ends[row]) for starts, ends in seams)
            if dones[row] or (len(greedy) and not (greedy[following] and follows_on)):
                break
            row = following
            reward += discount * float(all_rewards[row])
            discount *= gamma
        rows[1, slot] = row
        rewards[slot] = reward
        discounts[slot] = discount * (1.0 - float(dones[row] * (1.0 - timeouts[row])))


def _gather_steps(batch: Any, buffer: Any, uniforms: Any, rows: Any, gamma: float, first_action: int) -> None:
    observations, next_observations, actions, rewards, discounts = batch
    all_observations, all_next_observations, all_actions, *outcomes = buffer
    *sizes, next_offset = rows
    drawn = np.empty((2, len(rewards)), np.int64)
    source = (all_actions, *outcomes, ())
    _gather_returns((drawn, actions, rewards, discounts), source, (), -first_action, uniforms, (*sizes, 1, 1), gamma)
    observations[:] = all_observations[drawn[0]]
    next_observations[:] = all_next_observations[(drawn[0] + next_offset) % len(all_actions)]


def packed_q_values(self: Any, features: np.ndarray) -> np.ndarray:
    return self.scaling.q_values(self.sums(features))


def packed_one_row(self: Any, features: np.ndarray) -> np.ndarray | None:
    if type(features) is not np.ndarray or features.size != self.n_inputs:
        return None
    self.row[1][0] = features.ravel()
    return self.scaling.q_values(self.row[0]) if self.predict_row() else None


def reads_in_place(self: FusedStepper, batch: Any) -> bool:
    return batch is self._batch


def bound_predictor(self: FusedStepper) -> Callable[[np.ndarray], np.ndarray | None]:
    return functools.partial(packed_one_row, self.online.packed())
