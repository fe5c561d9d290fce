"""What ``refine_steps`` adds to a student, beside the controller to beat where a task has one."""

import contextlib
import io
import itertools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from sb3_sgmm.benchmark.students._cases import Case, _kept, _mean_return, student_record
from sb3_sgmm.distillation._distill import distill
from sb3_sgmm.envs._plants import Heater
from sb3_sgmm.evaluation._episodes import play
from sb3_sgmm.sgmmq import SGMMQ

HEADER = ("Task", "Gaussians", "`refine_steps`", "Teacher", "Student", "Refined", "Kept", "Seconds")
#: The heater's offset is the mean over these set points and loads, each held until it has settled.
_HELD = tuple(itertools.product((35, 47, 60), (-4, 0, 4)))
_SETTLING_STEPS = 110
_SETTLED_STEPS = 40


class Refinement(NamedTuple):
    """:param error_price: What a degree of the heater's error adds to the cost while refining. Scores never include it"""

    case: Case
    n_steps: int
    error_price: float = 0.0


class _PricedError(gym.Wrapper):
    """A squared error makes a small offset all but free. This also charges for the size of the first measurement."""

    def __init__(self, env: gym.Env, price: float) -> None:
        super().__init__(env)
        self._price = price

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action)
        return observation, float(reward) - self._price * abs(float(observation[0])), *rest


_HEATER = Case("SGMMQ", "Heater-v0", 20_000, 2, env_kwargs={"integral": True})
REFINEMENTS = {
    "mass": Refinement(Case("SGMMQ", "Mass-v0", 10_000, 2), 300_000),
    "unstable": Refinement(Case("SGMMQ", "UnstableMass-v0", 10_000, 2), 300_000),
    "heater": Refinement(_HEATER, 300_000),
    "heater-priced": Refinement(_HEATER, 300_000, error_price=4.0),
    "pendulum": Refinement(Case("SGMMQ", "Pendulum-v1", 10_000, 4), 300_000),
    "acrobot": Refinement(Case("SGMMQ", "Acrobot-v1", 20_000, 2), 200_000),
    "lander": Refinement(Case("SGMMQ", "LunarLander-v3", 100_000, 4), 200_000),
}


def heater_offset(controller: Any) -> float:
    """The mean size of the steady-state error, in degrees, of a controller of the heater that shows its integral."""
    errors = []
    for set_point, load in _HELD:
        heater = Heater(integral=True, n_steps=_SETTLING_STEPS + _SETTLED_STEPS, set_point=set_point, load=load)
        errors.append(play(controller, heater, 1, 0, record=True).observations[-_SETTLED_STEPS:, 0].mean())
    return float(np.abs(errors).mean())


def refined_record(refinement: Refinement, seed: int, n_episodes: int, folder: Path) -> dict[str, Any]:
    case = refinement.case
    student = student_record(case, seed, n_episodes, folder)

    def train(stem: Path) -> dict[str, Any]:
        model = SGMMQ.load(folder / f"{student['teacher']['stem']}.zip", device="cpu")
        with case.make_env() as env, warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as printed:
            warnings.filterwarnings("ignore", "The student of")  # The table shows it.
            task = _PricedError(env, refinement.error_price) if refinement.error_price else env
            start = time.process_time()
            refined = distill(model, task, case.n_components, case.axis_aligned, seed, refine_steps=refinement.n_steps)
            record: dict[str, Any] = {"seconds": time.process_time() - start, "student": student}
            plant: Any = env.unwrapped
        refined.export(f"{stem}.json")
        record["return"] = _mean_return(refined, case, seed, n_episodes)
        record["is_kept"] = "is kept" in printed.getvalue()
        if hasattr(plant, "reference"):
            record["reference"] = _mean_return(plant.reference(), case, seed, n_episodes)
        if isinstance(plant, Heater):
            record["offset"] = heater_offset(refined)
        return record

    return _kept(folder, f"refined-{case.env_id}-{seed}", (refinement, student["stem"]), train)


def row(refinement: Refinement, records: list[dict[str, Any]]) -> list[str]:
    """The mean over the seeds, and the worst. With a reference, costs as multiples of its own; otherwise returns."""

    def cell(returns: list[float]) -> str:
        if "reference" not in records[0]:
            return f"{np.mean(returns):.1f} ({min(returns):.0f})"
        ratios = np.array(returns) / [record["reference"] for record in records]
        return f"{ratios.mean():.3f} ({ratios.max():.3f})"

    refined = cell([record["return"] for record in records])
    if "offset" in records[0]:
        offsets = [record["offset"] for record in records]
        refined += f", offset {np.mean(offsets):.2f} ({max(offsets):.2f}) °C"
    return [
        refinement.case.env_id + ", with its error priced" * bool(refinement.error_price),
        str(refinement.case.n_components),
        f"{refinement.n_steps:,}",
        cell([record["student"]["teacher"]["return"] for record in records]),
        cell([record["student"]["return"] for record in records]),
        refined,
        f"{sum(record['is_kept'] for record in records)} of {len(records)}",
        f"{np.median([record['seconds'] for record in records]):.0f}",
    ]
