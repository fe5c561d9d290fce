"""The verdict as plain data. A saved regulator holds one, so this file needs no PyTorch."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from sb3_sgmm.model._names import printable


def wrapped(lines: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


@dataclass(frozen=True)
class Verdict:
    """
    How a controller compares with the logged one, as estimated in the log's simulator. Print it.

    :param verdict: "better", "worse" or "unknown"
    :param reason: What that rests on
    :param simulator: The lines that describe the simulator
    :param logged_return: The log's mean return over a stretch. Like the next two, it is None if nothing could be compared
    :param mean_return: The controller's, in the best fit
    :param worst_return: The controller's, in the least favourable fit
    :param travel: For each actuator, the sum of its moves, or the number of its switches, over that in the log
    :param excursions: For each measurement or action that left its logged range, its lowest and highest value,
        and then those of the log
    """

    verdict: str = "unknown"
    reason: str = ""
    simulator: str = ""
    logged_return: float | None = None
    mean_return: float | None = None
    worst_return: float | None = None
    travel: dict[str, float] = field(default_factory=dict, hash=False)
    excursions: dict[str, tuple[float, ...]] = field(default_factory=dict, hash=False)

    def to_dict(self) -> dict[str, Any]:
        """The verdict as numbers, texts, lists and dictionaries, which JSON can hold."""
        return asdict(self) | {"excursions": {name: list(values) for name, values in self.excursions.items()}}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Verdict":
        """The inverse of :meth:`to_dict`."""
        return cls(**{**values, "excursions": {name: tuple(each) for name, each in values["excursions"].items()}})

    def __str__(self) -> str:
        return wrapped([*self.simulator.splitlines(), *self._closing_lines()])

    def _closing_lines(self) -> list[str]:
        lines = []
        if self.travel:
            ratios = ", ".join(f"'{name}' moves {ratio:.3g} times" for name, ratio in self.travel.items())
            lines.append(f"- Travel: {ratios} as far as in the log.")
            beyond = "; ".join(
                "'{}' goes from {:.4g} to {:.4g}, where the log has {:.4g} to {:.4g}".format(name, *values)
                for name, values in self.excursions.items()
            )
            lines.append(f"- Beyond the logged range: {beyond or 'nothing'}.")
        if self.verdict == "unknown":
            caveat = "It has not been run on the plant, so its return is unknown: it may be far worse than the log's."
            lines.append(" ".join(filter(None, ["Verdict: unknown.", self.reason, caveat])))
        else:
            lines.append(f"Verdict, an estimate: {self.verdict} than the logged controller. {self.reason}")
        return [printable(line) for line in lines]
