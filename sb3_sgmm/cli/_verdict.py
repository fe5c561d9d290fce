"""What ``sb3-sgmm train`` ends with: how well the final model plays, and what to run next."""

import csv
import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_sgmm.common._wording import counted
from sb3_sgmm.evaluation._controllers import needs_masks
from sb3_sgmm.evaluation._scoring import FINAL_STREAM, BlindPlayer, Evaluator, episode_seeds
from sb3_sgmm.evaluation._selection import Scorer
from sb3_sgmm.evaluation._statistics import Returns, outranks
from sb3_sgmm.model._actions import Actuators

#: Episodes that score the final model, unless --eval-episodes says otherwise.
N_EPISODES = 20
#: On a task with no registered time limit, an episode is cut at this length.
MAX_EPISODE_STEPS = 5_000
#: With fewer episodes than this, the verdict makes no claim.
_FEWEST_EPISODES = 5


class Scores(NamedTuple):
    """
    The returns of the model and of random play, and a phrase that says which episodes the model's are from.

    :param beats_random: None where there are too few episodes to tell
    """

    learned: Returns
    random: Returns | None
    source: str
    beats_random: bool | None = None

    @classmethod
    def of(cls, learned: Sequence[float], random: Sequence[float], source: str) -> "Scores":
        return cls(Returns.of(learned), Returns.of(random) if random else None, source, _beats(learned, random))


def _beats(learned: Sequence[float], random: Sequence[float]) -> bool | None:
    return None if min(len(learned), len(random)) < _FEWEST_EPISODES else outranks(learned, random)


def scorer(env: VecEnv, seed: int, time_limit: int | None) -> Scorer:
    """Plays one episode after another in ``env``, a vector of one."""
    evaluator = Evaluator(lambda: env, time_limit or MAX_EPISODE_STEPS)
    return lambda player, stream, count: [evaluator.returns(player, [each])[0] for each in episode_seeds(seed, stream, count)]


def new_episodes(n_episodes: int, time_limit: int | None) -> str:
    return counted(n_episodes, "new episode") + ("" if time_limit else f" of at most {MAX_EPISODE_STEPS:,} steps")


def time_limit_of(env: VecEnv) -> int | None:
    """The config's arguments and wrappers may have changed the registered limit."""
    return getattr(env.get_attr("spec")[0], "max_episode_steps", None)


def play(model: BaseAlgorithm, env: VecEnv, n_episodes: int, seed: int, time_limit: int | None) -> Scores:
    """Score the greedy policy and random play, from the same starts."""
    score = scorer(env, seed, time_limit)
    random_player = BlindPlayer(Actuators.from_space(env.action_space), needs_masks(model))
    learned, random = (score(player, FINAL_STREAM, n_episodes) for player in (model, random_player))
    return Scores.of(learned, random, new_episodes(n_episodes, time_limit))


def recent_returns(model: BaseAlgorithm) -> list[float]:
    return [episode["r"] for episode in model.ep_info_buffer or ()][-10:]


def scores_of_training(model: BaseAlgorithm, folder: str | None = None, is_continued: bool = False) -> Scores | None:
    """
    The last episodes of training, and those of an off-policy algorithm's random warm-up. None if no episode ended.

    :param folder: Where the monitors wrote their files. By default they are asked themselves
    :param is_continued: Whether the model had been trained before, and so may not have played at random
    """
    returns = recent_returns(model)
    if not returns:
        return None
    random = []
    if isinstance(model, OffPolicyAlgorithm) and not (is_continued or model.use_sde_at_warmup):
        n_later = 0
        for episode_returns, lengths in _monitored_episodes(model, folder):
            n_random = int(np.count_nonzero(np.cumsum(lengths) * model.n_envs <= model.learning_starts))
            random += episode_returns[:n_random]
            n_later += len(lengths) - n_random
        if n_later:
            returns = returns[-n_later:]
        else:
            random = []
    return Scores.of(returns, random, f"the last {len(returns)} of the training episodes, which explore")


def _monitored_episodes(model: BaseAlgorithm, folder: str | None) -> Iterator[tuple[list[float], list[int]]]:
    """The returns and the lengths of each environment's episodes."""
    if folder is not None:
        for path in Path(folder).glob(f"*{Monitor.EXT}"):
            # The first line is a comment.
            rows = list(csv.DictReader(path.read_text().splitlines()[1:]))
            yield [float(row["r"]) for row in rows], [int(row["l"]) for row in rows]
    elif model.env is not None and all(model.env.env_is_wrapped(Monitor)):
        yield from zip(model.env.env_method("get_episode_rewards"), model.env.env_method("get_episode_lengths"), strict=True)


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
    :param constant: The mean return of the best constant action, if that was played
    """

    env_id: str
    scores: Scores | None
    threshold: float | None
    n_steps: int
    seconds: float
    compiling: float
    size: tuple[int, int] | None
    path: str
    constant: float | None = None

    def headline(self) -> str:
        if self.scores is None:
            return f"No episode of {self.env_id} ended, so there is no score. Train for longer with -n."
        learned, _, _, beats_random = self.scores
        if learned.n < _FEWEST_EPISODES:
            return f"Training on {self.env_id} is done. It takes {_FEWEST_EPISODES} episodes to judge the policy."
        if self.threshold is not None and learned.mean >= self.threshold:
            return f"{self.env_id} is solved."
        if beats_random is False:
            return f"The policy for {self.env_id} is not clearly better than random play. Try more steps, with -n."
        if self.constant is not None and learned.mean <= self.constant:
            return f"The policy for {self.env_id} is no better than a constant action. Try more steps, with -n."
        if self.threshold is not None:
            return f"{self.env_id} is not solved yet. Try more steps, with -n."
        if beats_random:
            return f"The policy for {self.env_id} beats random play."
        return f"Training on {self.env_id} is done."

    def _facts(self) -> dict[str, str]:
        facts = {}
        if self.scores is not None:
            learned, random, source, _ = self.scores
            facts["Return"] = f"{learned.mean:.5g} +/- {np.sqrt(learned.variance):.3g} in {source}"
            if random is not None:
                facts["Random play"] = f"{random.mean:.5g}"
        if self.constant is not None:
            facts["Constant"] = f"{self.constant:.5g}, with the best constant action"
        facts["Threshold"] = "none is registered for this task" if self.threshold is None else f"{self.threshold:g}"
        facts["Training"] = f"{self.n_steps:,} steps in {self.seconds:.1f} seconds"
        if self.compiling:
            facts["Training"] += f", and {self.compiling:.1f} to compile, the first time only"
        if self.size is not None:
            facts["Size"] = f"{counted(self.size[0], 'Gaussian')}, {self.size[1]:,} parameters"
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
