"""Score a task's own controller on the episodes that score each run."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sb3_sgmm.benchmark._suite import Suite, Task
from sb3_sgmm.benchmark.running._experiment import find_environment
from sb3_sgmm.evaluation._episodes import play
from sb3_sgmm.evaluation._scoring import FINAL_STREAM, episode_seeds

#: Returns are stored with three decimals, which would blur the multiples of a smaller cost.
MIN_COST = 0.1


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
                raise ValueError(f"'reference: true' needs a method reference() of {task.env} that returns a controller.")
            controller = env.get_wrapper_attr("reference")()
            for seed in self.seeds:
                starts = episode_seeds(seed, FINAL_STREAM, self.episodes)
                mean = float(np.mean([play(controller, env, 1, start, max_steps).returns for start in starts]))
                if mean > -MIN_COST:
                    raise ValueError(
                        f"The reference's return is {mean:.3g}, and multiples of a cost need one below {-MIN_COST}. "
                        "Make the reward minus the cost, in small enough units, or leave out 'reference'."
                    )
                random = float(np.mean(random_play(starts)))
                scores.append({"seed": seed, "return": round(mean, 3), "random": round(random, 3)})
        return scores
