"""Historians' logs of process loops: what ``regulate`` makes of them, and whether ``Log.judge`` is right."""

import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm._log import Log
from sb3_sgmm.benchmark._cases import remembered
from sb3_sgmm.benchmark.offline._returns import mean_return
from sb3_sgmm.envs._processes import PH, Exchanger, Process, VelocityPI, WoodBerry
from sb3_sgmm.regulation._regulate import regulate
from sb3_sgmm.simulator._judging import judge_controller
from sb3_sgmm.simulator._report import fit_and_check

#: One PI controller is proposed from each of these ranges of factors on the tuned gains.
PROPOSED_GAINS = ((0.15, 0.5), (0.5, 1.2), (1.2, 2.6))
#: Its integral gain is multiplied by a further factor from this range.
PROPOSED_RESETS = (0.6, 1.6)
#: The classes of proposals, by their true cost over the logged controller's.
OUTCOMES = {"saves 20% or more": 0.8, "saves less": 1.0, "costs more": np.inf}
VERDICTS = ("better", "unknown", "worse")


class LoopLog(NamedTuple):
    """
    :param detune: Multiplies the tuned PI controller's gains, to give the logged one
    :param options: Arguments of the process
    """

    process: type[Process]
    detune: float
    options: dict[str, Any]

    def export(self, seed: int) -> Any:
        return self.process.historian(self.detune, seed, **self.options)

    def log(self, seed: int) -> Log:
        env = self.process()
        columns = env.axis_names, env.action_names, env.historian_reward
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Rows are .* apart")
            return Log.read(
                self.export(seed), *columns, action_space=env.action_space, time="Timestamp", missing="split", mode="MODE"
            )

    def cost_ratios(self, controllers: Sequence[Any], seed: int, n_episodes: int) -> list[float]:
        """Their costs on the true plant, over the logged controller's on the same episodes."""
        env = self.process(**self.options)
        logged = mean_return(env, env.reference(self.detune), seed, n_episodes)
        return [mean_return(env, controller, seed, n_episodes) / logged for controller in controllers]


LOOP_LOGS = {
    "exchanger": LoopLog(Exchanger, 0.3, {}),
    "ph": LoopLog(PH, 0.25, {}),
    "wood-berry": LoopLog(WoodBerry, 0.3, {}),
    "exchanger-sticky": LoopLog(Exchanger, 0.3, {"stiction": 5.0}),
    "exchanger-slow": LoopLog(Exchanger, 0.3, {"stiction": 2.5, "delay": 2.0}),
    "exchanger-tuned": LoopLog(Exchanger, 1.0, {}),
    "ph-tuned": LoopLog(PH, 1.0, {}),
    "wood-berry-tuned": LoopLog(WoodBerry, 1.0, {}),
    "exchanger-sticky-tuned": LoopLog(Exchanger, 1.0, {"stiction": 5.0}),
    "exchanger-too-brisk": LoopLog(Exchanger, 1.9, {}),
}


def _regulated(kind: LoopLog, seed: int, n_episodes: int) -> list[Any]:
    log, env = kind.log(seed), kind.process(**kind.options)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        regulator = regulate(log, env.set_points, seed=seed, progress_bar=False)
    seconds = time.process_time() - start
    ours, tuned = kind.cost_ratios([regulator, env.reference()], seed, n_episodes)
    return [ours, regulator.log_report.verdict, tuned, max(regulator.log_report.travel.values(), default=np.nan), seconds]


def regulate_table(names: Sequence[str], seeds: Sequence[int], n_episodes: int, path: Path | None) -> Iterator[list[str]]:
    header = ["Log", "Cost over the logged PI's, and verdict", "The tuned PI's", "Most travel", "Most CPU seconds"]
    yield from (header, ["---"] * len(header))
    for name in names:
        measure = partial(_regulated, LOOP_LOGS[name], n_episodes=n_episodes)
        results = [remembered(path, ("regulate", name, seed, n_episodes), partial(measure, seed)) for seed in seeds]
        _, _, tuned, travel, seconds = zip(*results, strict=True)
        ours = ", ".join(f"{ratio:.2f} {verdict}" for ratio, verdict, *_ in results)
        yield [name, ours, ", ".join(f"{ratio:.2f}" for ratio in tuned), f"{max(travel):.1f}", f"{max(seconds):.0f}"]


def _judged(name: str, seed: int, n_episodes: int) -> list[tuple[float, str, str]]:
    """For each proposal: its true cost over the logged controller's, the verdict, and the reason."""
    kind, rng = LOOP_LOGS[name], np.random.default_rng([seed, *name.encode()])
    process = kind.process
    proposals = []
    for bounds in PROPOSED_GAINS:
        gain, reset = (np.exp(rng.uniform(*np.log(each))) for each in (bounds, PROPOSED_RESETS))
        gains = gain * np.array(process.GAINS), gain * reset * np.array(process.INTEGRAL_GAINS)
        proposals.append(VelocityPI(*gains, *process.OUTPUT_RANGE))  # type: ignore[call-arg]
    # As Log.judge does, but with one fit for all.
    plant, report = fit_and_check(kind.log(seed))
    verdicts = [judge_controller(plant, report, proposal) for proposal in proposals]
    ratios = kind.cost_ratios(proposals, seed, n_episodes)
    return [(ratio, each.verdict, each.reason) for ratio, each in zip(ratios, verdicts, strict=True)]


def judge_table(names: Sequence[str], seeds: Sequence[int], n_episodes: int, path: Path | None) -> Iterator[list[str]]:
    counts: Counter[tuple[str, str]] = Counter()
    for name in names:
        for seed in seeds:
            judged = remembered(path, ("judge", name, seed, n_episodes), partial(_judged, name, seed, n_episodes))
            for ratio, verdict, _ in judged:
                counts[next(outcome for outcome, most in OUTCOMES.items() if ratio <= most), verdict] += 1
    yield from (["On the plant, it", *(f"Called {verdict}" for verdict in VERDICTS)], ["---"] * 4)
    yield from ([outcome, *(str(counts[outcome, verdict]) for verdict in VERDICTS)] for outcome in OUTCOMES)


def speed_table(n_envs: int, n_steps: int = 400) -> Iterator[list[str]]:
    """The CPU time of a simulated step with a reward function, alone and among ``n_envs``."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        simulator = LOOP_LOGS["exchanger"].log(1000).simulator()
    yield from (["Episodes side by side", "Microseconds for a step of one", "Times as fast"], ["---"] * 3)
    microseconds = []
    for env, count in ((simulator, 1), (simulator.vectorized(n_envs), n_envs)):
        env.reset()
        start = time.process_time()
        for _ in range(n_steps):
            env.step(np.full((count, 1), 50.0))
        microseconds.append(1e6 * (time.process_time() - start) / (n_steps * count))
        yield [str(count), f"{microseconds[-1]:.3g}", f"{microseconds[0] / microseconds[-1]:.0f}"]
