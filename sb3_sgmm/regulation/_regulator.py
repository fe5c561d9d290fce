"""The controller that ``regulate`` returns. Loading one and acting with it need only NumPy."""

import os
import pickle
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sb3_sgmm.model._control_law import MAX_READING, OK, ControlLaw, LawState
from sb3_sgmm.model._names import checked_names
from sb3_sgmm.model._observations import Part, flatten
from sb3_sgmm.regulation._base import Base, BaseRuns
from sb3_sgmm.regulation._report import Report, law_text


class Regulator:
    """
    A linear law with integral action, or your own controller, and a trim of a few Gaussians. ``regulate`` makes one.

    Call it once for each step of the plant, and ``reset`` it before each run. Print it to read it.
    """

    #: Of the last call: 0; 1 if a reading was not finite, and it held its output; 2 if one was unfamiliar, and it left the
    #: trim out; 4 in manual mode.
    status = OK
    #: For one that was designed from a log, the verdict against the logged controller.
    log_report: Any = None

    def __init__(
        self,
        law: ControlLaw,
        axis_names: Sequence[str],
        action_names: Sequence[str],
        examples: ArrayLike,
        report: Report,
        *,
        layout: Sequence[Part] | None = None,
        action: Part | None = None,
        base: Any = None,
    ) -> None:
        self._law, self._report = law, report
        self.axis_names = checked_names(axis_names, law.n_readings, "axis")
        self.action_names = checked_names(action_names, len(law.low), "action")
        self._examples = np.array(examples, float)
        self._layout = tuple(layout or [Part(None, (law.n_readings,))])
        self._action = action or Part(None, law.low.shape, "float32")
        if sum(part.width for part in self._layout) != law.n_readings or self._action.width != len(law.low):
            raise ValueError("The shapes of the observation and the action do not fit the gains")
        if self._examples.shape[1:] != (law.n_readings,) or not np.isfinite(self._examples).all():
            raise ValueError(f"examples must be rows of {law.n_readings} finite numbers")
        self.base = base

    @property
    def base(self) -> Any:
        """Your own controller, if this trims one. A JSON file does not hold it, so assign it after ``load_json``."""
        return self._base and self._base.source

    @base.setter
    def base(self, controller: Any) -> None:
        if controller is not None and not self._law.has_base:
            raise ValueError("This regulator has a law of its own, and takes no base. Pass base= to regulate to trim yours.")
        self._base = None if controller is None else Base(controller, len(self._law.low))
        self.reset()

    def reset(self, action: ArrayLike | None = None) -> None:
        """
        Forget the past, and reset the base controller.

        :param action: The actuators' present output. The next call returns it, and the regulator goes on from there
        """
        output = None if action is None else self._output(action, "action")
        if output is not None and not np.isfinite(output).all():
            raise ValueError(f"The present output must be finite, but is {action!r}. Leave it out if it is not known.")
        self._state, self.status = self._law.reset(output), OK
        self._run_base = self._base and self._base.start(1)

    def __call__(self, observation: Any, *, manual: ArrayLike | None = None) -> np.ndarray:
        """
        The action for this step.

        :param manual: The operator's output. It is returned, and a later call without it takes over without a bump
        """
        readings, is_batch = flatten(self._layout, observation)
        if is_batch:
            raise ValueError("A regulator has the memory of one plant, and takes one observation, not a batch.")
        base = None
        if self._law.has_base and self._run_base is None:
            raise ValueError("This regulator trims your own controller, which its file does not hold. Set regulator.base.")
        # A NaN would stay in the base controller's integral.
        if self._run_base and (np.abs(readings) <= MAX_READING).all():
            base = self._run_base([observation])[0]
        operator = None if manual is None else self._output(manual, "manual")
        output, self.status = self._law.step(self._state, readings[0], base, operator)
        return output.astype(self._action.dtype).reshape(self._action.shape)

    def _output(self, values: ArrayLike, name: str) -> np.ndarray:
        try:
            return np.array(values, float).reshape(self._law.low.shape)
        except (TypeError, ValueError):
            raise ValueError(f"{name} needs a number for each of {list(self.action_names)}, but is {values!r:.80}.") from None

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write it to a file whose name ends in .h (C), .st (Structured Text), .xml (PLCopen) or .json."""
        from sb3_sgmm.export._formats import export_regulator
        from sb3_sgmm.export._regulator_program import NamedLaw

        named = NamedLaw(self._law, self.axis_names, self.action_names, self._examples, self._layout)
        export_regulator(named, self._to_dict(), path)

    def __str__(self) -> str:
        parts = [law_text(self._law, self.axis_names, self.action_names), self._report.text(self.axis_names)]
        return "\n\n".join(parts + ([] if self.log_report is None else [str(self.log_report)]))

    def __repr__(self) -> str:
        law = self._law
        n_rules = 0 if law.trim is None else len(law.trim.votes)
        return f"Regulator(n_loops={len(law.measured)}, n_actuators={len(law.low)}, n_rules={n_rules})"

    def _to_dict(self) -> dict[str, Any]:
        """All but the base controller and the running state, as JSON data."""
        return {
            "observation": [asdict(part) for part in self._layout],
            "action": asdict(self._action),
            "axis_names": list(self.axis_names),
            "action_names": list(self.action_names),
            "law": self._law.to_dict(),
            "examples": self._examples.tolist(),
            "report": self._report.to_dict(),
            "log_report": None if self.log_report is None else self.log_report.to_dict(),
        }

    @classmethod
    def _from_dict(cls, data: dict[str, Any]) -> Self:
        """Damaged data raises ``KeyError``, ``TypeError`` or ``ValueError``."""
        regulator = cls(
            ControlLaw.from_dict(data["law"]),
            data["axis_names"],
            data["action_names"],
            data["examples"],
            Report.from_dict(data["report"]),
            layout=[_part(each) for each in data["observation"]],
            action=_part(data["action"]),
        )
        if data["log_report"] is not None:
            from sb3_sgmm.simulator._verdict import Verdict

            regulator.log_report = Verdict.from_dict(data["log_report"])
        return regulator

    def __getstate__(self) -> dict[str, Any]:
        """Plain data, so that a pickle outlives the private classes. The base is often a lambda, which cloudpickle takes."""
        import cloudpickle

        running = self._run_base.controllers[0] if self._run_base else None
        return {
            **self._to_dict(),
            "state": asdict(self._state),
            "status": self.status,
            "base": cloudpickle.dumps((self.base, running)),
        }

    def __setstate__(self, data: dict[str, Any]) -> None:
        vars(self).update(vars(self._from_dict(data)))
        source, running = pickle.loads(data["base"])
        if source is not None:
            self._base = Base(source, len(self._law.low))
            self._run_base = BaseRuns([running], len(self._law.low))
        self._state, self.status = LawState(**data["state"]), data["status"]


def _part(data: dict[str, Any]) -> Part:
    return Part(data["key"], tuple(data["shape"]), np.dtype(data["dtype"]).name, tuple(map(tuple, data["categories"])))
