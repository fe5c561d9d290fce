"""What a task pays without any learning: random play, the best constant action, and its reference controller."""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from rl_zoo3.utils import get_wrapper_class
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.benchmark import _provenance as provenance
from sb3_sgmm.benchmark._experiment import as_json, find_environment, key_of
from sb3_sgmm.benchmark._suite import DEFAULT_OPTIONS, Suite, Task
from sb3_sgmm.evaluation._episodes import play
from sb3_sgmm.evaluation._scoring import (
    BOX_LEVELS,
    CHOOSING_SHARE,
    CURVE_STREAM,
    FINAL_STREAM,
    MAX_COMBINATIONS,
    BlindPlayer,
    Evaluator,
    best_levels,
    episode_seeds,
)
from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.training._masks import offers_masks

#: Returns are stored with three decimals, which would blur the multiples of a smaller cost.
MIN_COST = 0.1
#: One episode can be enough to score a greedy policy, but random play needs more.
MIN_EPISODES = 20


@dataclass(frozen=True)
class Reference:
    """
    The episodes that a task's reference plays.

    :param seeds: Those of the runs
    :param episodes: How many final episodes each run has
    """

    seeds: tuple[int, ...]
    episodes: int

    @classmethod
    def of(cls, suite: Suite, task: Task) -> "Reference | None":
        options = [suite.options_for(entry, task) for entry in suite.entries if entry.runs_on(task)]
        if not task.reference or not options:
            return None
        seeds = {seed for each in options for seed in each["seeds"]}
        return cls(tuple(sorted(seeds)), options[0]["final_episodes"])

    def measure(self, task: Task, max_steps: int, random_play: Callable[[list[int]], list[float]]) -> list[dict[str, Any]]:
        """
        For each run's seed, the mean returns of the reference and of random play.

        :param random_play: Gives the returns of the episodes with these seeds
        """
        scores = []
        with find_environment(task.env, task.gym_packages).make(**copy.deepcopy(task.env_kwargs)) as env:
            if not env.has_wrapper_attr("reference"):
                raise ValueError(f"'reference' needs a method reference() of {task.env} that returns a controller.")
            controller = env.get_wrapper_attr("reference")()
            for seed in self.seeds:
                starts = episode_seeds(seed, FINAL_STREAM, self.episodes)
                mean = float(np.mean([play(controller, env, 1, start, max_steps).returns for start in starts]))
                if task.reference is True and mean > -MIN_COST:
                    raise ValueError(
                        f"The reference's return is {mean:.3g}, and multiples of a cost need one below {-MIN_COST}. "
                        "Make the reward minus the cost, in small enough units, or write 'reference: gain'."
                    )
                random = float(np.mean(random_play(starts)))
                if task.reference == "gain" and not round(mean, 3) > round(random, 3):
                    raise ValueError(
                        f"The reference's return is {mean:.3g}, and random play's {random:.3g}, so it has no gain to compare "
                        "with. Improve it, or raise final_episodes."
                    )
                scores.append({"seed": seed, "return": round(mean, 3), "random": round(random, 3)})
        return scores


@dataclass(frozen=True)
class Floors:
    """The floors of one task, which no entry's settings affect."""

    task: Task
    episodes: int
    max_steps: int
    reference: Reference | None = None

    @classmethod
    def of(cls, suite: Suite, task: Task) -> "Floors":
        options = {**DEFAULT_OPTIONS, **suite.options, **task.options}
        return cls(task, max(options["final_episodes"], MIN_EPISODES), options["eval_max_steps"], Reference.of(suite, task))

    @property
    def settings(self) -> dict[str, Any]:
        task = self.task
        return as_json(
            {
                **{"env": task.env, "env_kwargs": task.env_kwargs, "wrappers": task.wrappers, "score": task.score},
                **{"episodes": self.episodes, "eval_max_steps": self.max_steps},
                "search": [CHOOSING_SHARE, BOX_LEVELS, MAX_COMBINATIONS],
                **({"reference": asdict(self.reference)} if self.reference else {}),
            }
        )

    @property
    def key(self) -> str:
        return key_of(self.settings)

    def _make_env(self) -> VecEnv:
        task = self.task
        wrapper = get_wrapper_class({"env_wrapper": copy.deepcopy(task.wrappers) or None})
        make = find_environment(task.env, task.gym_packages).make
        return make_vec_env(make, env_kwargs=copy.deepcopy(task.env_kwargs), wrapper_class=wrapper)

    def measure(self) -> dict[str, Any]:
        """The two scores, and the constant action. It is chosen on other episodes than those that score it."""
        with contextlib.closing(self._make_env()) as env:
            env.reset()
            actuators = Actuators.from_space(env.action_space)
            has_masks = not actuators.is_continuous and offers_masks(env)
        with contextlib.closing(Evaluator(self._make_env, self.max_steps, self.task.score)) as evaluator:

            def score(levels: tuple[int, ...] | None, stream: int, episodes: int) -> float:
                player = BlindPlayer(actuators, has_masks, levels)
                mean = float(np.mean(evaluator.returns(player, episode_seeds(0, stream, episodes))))
                if not math.isfinite(mean):
                    raise ValueError("An episode had a return that is not finite. Check the environment's rewards.")
                return round(mean, 3)

            against_reference = {}
            if self.reference:
                random_play = partial(evaluator.returns, BlindPlayer(actuators, has_masks))
                against_reference["reference"] = self.reference.measure(self.task, self.max_steps, random_play)
            best = best_levels(actuators, lambda levels: score(levels, CURVE_STREAM, round(CHOOSING_SHARE * self.episodes)))
            return {
                "random": score(None, FINAL_STREAM, self.episodes),
                "constant": score(best, FINAL_STREAM, self.episodes),
                "action": BlindPlayer(actuators, False, best).actions(1)[0].tolist(),
                "masked": has_masks,
                **against_reference,
                "versions": provenance.versions(self.task.gym_packages),
            }
