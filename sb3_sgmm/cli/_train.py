"""``sb3-sgmm train``: the zoo's command, with a progress bar in place of its tables, and a verdict at the end."""

import argparse
import contextlib
import sys
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, EvalCallback
from tqdm import tqdm

from sb3_sgmm.cli._train_runs import SeveralRuns, parse_run_arguments, run_parser
from sb3_sgmm.cli._verdict import N_EPISODES, Scores, Verdict, play, recent_returns, scores_of_training, time_limit_of
from sb3_sgmm.common._stopwatch import Stopwatch
from sb3_sgmm.sgmmq import SGMMQ
from sb3_sgmm.zoo import _commands as commands


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="sb3-sgmm train", add_help=False)
    for flag in ("--verbose", "--log-interval", "--eval-episodes"):
        parser.add_argument(flag)
    given = parser.parse_known_args(argv)[0]
    several, argv = parse_run_arguments(argv)

    def make_manager(*args: Any, **kwargs: Any) -> Any:
        if several.runs is not None:
            return SeveralRuns(commands.CheckingManager(*args, **kwargs), several, given)
        manager = _Manager(*args, **kwargs)
        manager.n_final_episodes = N_EPISODES if given.eval_episodes is None else manager.n_eval_episodes
        if given.verbose is None and given.log_interval is None and not manager.optimize_hyperparameters:
            manager.verbose, manager.is_brief = 0, True
        return manager

    try:
        commands.train(argv, make_manager)
    finally:
        if {"-h", "--help"} & set(argv):
            print(f"\n{run_parser().format_help()}", end="")


class _ProgressBar(BaseCallback):
    """SB3's own progress bar needs rich, and does not show the return."""

    def __init__(self, n_steps: int) -> None:
        super().__init__()
        self.n_steps = n_steps

    def _on_training_start(self) -> None:
        # A log file gets a few redrawings, where a terminal gets hundreds.
        self.stride = max(self.n_steps // (500 if sys.stdout.isatty() else 10), 1)
        self.bar = tqdm(total=self.n_steps, unit=" steps", file=sys.stdout, dynamic_ncols=True, miniters=1)
        self.start = self.model.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps - self.start - self.bar.n >= self.stride:
            self._advance()
        return True

    def _advance(self) -> None:
        if returns := recent_returns(self.model):
            self.bar.set_postfix_str(f"recent return {np.mean(returns):.4g}", refresh=False)
        self.bar.update(min(self.model.num_timesteps - self.start, self.n_steps) - self.bar.n)

    def _on_training_end(self) -> None:
        if hasattr(self, "bar"):
            self._advance()
            self.bar.close()


class _Manager(commands.CheckingManager):
    is_brief = False
    n_final_episodes = N_EPISODES

    def create_callbacks(self) -> None:
        n_configured = len(self.callbacks)
        super().create_callbacks()
        self._evaluation = next((each for each in self.callbacks[n_configured:] if isinstance(each, EvalCallback)), None)
        if self.is_brief:
            if self._evaluation is not None:
                self._evaluation.verbose = 0
            if not self.show_progress:
                # The zoo ends the first callback even when training fails or is interrupted.
                self.callbacks.insert(0, _ProgressBar(self.n_timesteps))

    def learn(self, model: BaseAlgorithm) -> None:
        self._stopwatch = Stopwatch()
        with self._stopwatch.timing("train"), self._stopwatch.timing_compilation(with_loading=False):
            super().learn(model)

    def save_trained_model(self, model: BaseAlgorithm) -> None:
        super().save_trained_model(model)
        verdict = Verdict(
            env_id=self.env_name.gym_id,
            scores=self._scores(model),
            threshold=gym.spec(self.env_name.gym_id).reward_threshold,
            n_steps=model.num_timesteps,
            seconds=self._stopwatch.read("train")[0],
            compiling=self._stopwatch.read("compile")[0],
            size=(model.n_components, model.n_parameters) if isinstance(model, SGMMQ) else None,
            path=f"{self.save_path}/{self.env_name}.zip",
        )
        print(f"\n{verdict}")

    def _scores(self, model: BaseAlgorithm) -> Scores | None:
        """With evaluation turned off no second environment is made: the user may have only one, or a costly one."""
        if self._evaluation is None or self.n_final_episodes < 1:
            return scores_of_training(model, self.save_path, self.continue_training)
        self._evaluation.eval_env.close()
        with contextlib.closing(self.create_envs(1, eval_env=True)) as env:
            return play(model, env, self.n_final_episodes, self.seed, time_limit_of(env))
