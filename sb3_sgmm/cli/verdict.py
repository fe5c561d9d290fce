"""What ``sb3-sgmm train`` ends with: how well the final model plays, and what to run next."""

import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.benchmark.running.evaluation import FINAL_STREAM, Evaluator, episode_seeds
from sb3_sgmm.benchmark.running.floors import BlindPlayer
from sb3_sgmm.model.actions import Actuators
from sb3_sgmm.sgmmq import SGMMQ
from sb3_sgmm.training.progress import Returns
from sb3_sgmm.zoo.masking import needs_masks

#: An episode of a task with no registered time limit is scored as it stands after so many steps.
MAX_EPISODE_STEPS = 5_000


class Scores(NamedTuple):
    """The returns of the model and of random play, and in what episodes the model earned its own."""

    learned: Returns
    random: Returns | None
    source: str


def play(model: BaseAlgorithm, env: VecEnv, n_episodes: int, seed: int, time_limit: int | None) -> Scores:
    """Score the greedy policy and random play, from the same starts."""
    evaluator = Evaluator(lambda: env, time_limit or MAX_EPISODE_STEPS)
    learned, random = (
        Returns.of([evaluator.returns(player, [each])[0] for each in episode_seeds(seed, FINAL_STREAM, n_episodes)])
        for player in (model, BlindPlayer(Actuators.from_space(env.action_space), needs_masks(model)))
    )
    cut = "" if time_limit else f" of at most {MAX_EPISODE_STEPS:,} steps"
    return Scores(learned, random, f"{n_episodes} new episode{'s' * (n_episodes != 1)}{cut}")


def recent_returns(model: BaseAlgorithm) -> list[float]:
    return [episode["r"] for episode in model.ep_info_buffer or ()][-10:]


def scores_of_training(model: BaseAlgorithm) -> Scores | None:
    """The last episodes of training, and those of SGMMQ's random warm-up. None if no episode ended."""
    returns = recent_returns(model)
    if not returns:
        return None
    random = model._episodes.random_play() if isinstance(model, SGMMQ) else None
    source = f"the last {len(returns)} of the training episodes, which explore"
    return Scores(Returns.of(returns), random, source)


def _program() -> list[str]:
    """This command as the user can type it: its virtual environment need not be on the PATH."""
    called, found = Path(sys.orig_argv[1] if len(sys.orig_argv) > 1 else ""), shutil.which("sb3-sgmm")
    if found and Path(found).parent == Path(sys.executable).parent:
        return ["sb3-sgmm"]
    return [sys.orig_argv[1]] if called.name == "sb3-sgmm" else [sys.executable, "-m", "sb3_sgmm"]


@dataclass(frozen=True)
class Verdict:
    """
    :param seconds: Those of training, without those of ``compiling``
    :param size: The numbers of Gaussians and of parameters, or None for another algorithm than SGMMQ
    """

    env_id: str
    scores: Scores | None
    threshold: float | None
    n_steps: int
    seconds: float
    compiling: float
    size: tuple[int, int] | None
    path: str

    def headline(self) -> str:
        if self.scores is None:
            return f"No episode of {self.env_id} ended, so there is no score. Train for longer with -n."
        learned, random, _ = self.scores
        if self.threshold is not None and learned.mean >= self.threshold:
            return f"{self.env_id} is solved."
        if random is not None and learned.lead_over(random, 2) <= 0:
            return f"The policy for {self.env_id} is not clearly better than random play. Try more steps, with -n."
        if self.threshold is not None:
            return f"{self.env_id} is not solved yet. Try more steps, with -n."
        return f"The policy for {self.env_id} beats random play." if random else f"Training on {self.env_id} is done."

    def _facts(self) -> dict[str, str]:
        facts = {}
        if self.scores is not None:
            learned, random, source = self.scores
            facts["Return"] = f"{learned.mean:.5g} +/- {np.sqrt(learned.variance):.3g} in {source}"
            if random is not None:
                facts["Random play"] = f"{random.mean:.5g}"
        facts["Threshold"] = "none is registered for this task" if self.threshold is None else f"{self.threshold:g}"
        facts["Training"] = f"{self.n_steps:,} steps in {self.seconds:.1f} seconds"
        if self.compiling:
            facts["Training"] += f", and {self.compiling:.1f} to compile, the first time only"
        if self.size is not None:
            facts["Size"] = f"{self.size[0]} Gaussian{'s' * (self.size[0] != 1)}, {self.size[1]:,} parameters"
        return facts | {"Model": self.path}

    def _next_steps(self) -> dict[str, list[str]]:
        if self.size is None:
            return {"Compress it into a few Gaussians": ["distill", self.path, "-o", "student.json"]}
        return {
            "See why it acts": ["explain", self.path, "-o", "report.html"],
            "Export it as C": ["export", self.path, "policy.h"],
        }

    def __str__(self) -> str:
        lines = [self.headline(), *(f"  {name:<13}{fact}" for name, fact in self._facts().items()), ""]
        for purpose, arguments in self._next_steps().items():
            lines += [f"{purpose}:", f"  {shlex.join([*_program(), *arguments])}"]
        return "\n".join(lines)
