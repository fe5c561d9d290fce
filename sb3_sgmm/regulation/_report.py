"""What ``regulate`` measured, and a regulator in words."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from sb3_sgmm.common._wording import counted, text_table
from sb3_sgmm.model._control_law import MAX_READING, ControlLaw
from sb3_sgmm.model._names import split_unit

#: The margins that are tried: factors on the plant's gain, and added steps of dead time.
GAINS, DELAYS = (1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 6.0), (1, 2, 3, 5, 8, 12, 20)
#: To fit on a screen, the text names no more than this many readings that are fed forward, and conditions of a rule.
_MAX_FED, _MAX_CONDITIONS = 6, 3


@dataclass(frozen=True)
class Stage:
    """
    :param returns: The mean return on each variant of the plant
    :param n_crossed: The episodes that tripped the plant or crossed a limit
    """

    name: str
    returns: list[float]
    n_crossed: int
    verdict: str


@dataclass(frozen=True)
class Approach:
    """How near a reading came to its limits. None stands for an open side."""

    reading: int
    low: float | None
    high: float | None
    lowest: float
    highest: float
    n_crossed: int


@dataclass(frozen=True)
class Report:
    """
    All of it is from the same episodes, which no search has seen.

    :param n_episodes: On all the variants together
    :param cut_at: The step at which episodes were cut, or None if they ended by themselves
    :param n_steps: The steps of the plant that the design took
    """

    stages: list[Stage]
    approaches: list[Approach]
    n_trips: int
    gain_margin: float
    delay_margin: int
    n_episodes: int
    cut_at: int | None
    n_steps: int

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        parts = {"stages": Stage, "approaches": Approach}
        fields: dict[str, Any] = {name: [kind(**each) for each in data[name]] for name, kind in parts.items()}
        return cls(**data | fields)

    def text(self, axis_names: Sequence[str]) -> str:
        cut = f", cut at {self.cut_at:,} steps" if self.cut_at else ""
        has_variants, has_crossings = len(self.stages[0].returns) > 1, any(stage.n_crossed for stage in self.stages)
        header = ["return", "change", *["worst variant"] * has_variants, *["crossed or tripped"] * has_crossings]
        rows = [[f"On {counted(self.n_episodes, 'fresh episode')}{cut}", *header, ""]]
        kept = None
        for stage in self.stages:
            mean = float(np.mean(stage.returns))
            extra = [f"{min(stage.returns):.5g}"] * has_variants + [str(stage.n_crossed)] * has_crossings
            rows.append([f"  {stage.name}", f"{mean:.5g}", "" if kept is None else f"{mean - kept:+.3g}", *extra, ""])
            kept = mean if kept is None or stage.verdict == "kept" else kept
        verdicts = ["", *(stage.verdict for stage in self.stages)]
        table = text_table([row[:-1] for row in rows], n_left=1).splitlines()
        lines = [f"{line:<{len(table[0])}}  {verdict}".rstrip() for line, verdict in zip(table, verdicts, strict=True)]
        return "\n".join([*lines, "", *self._margins(), *self.limits_text(axis_names)])

    def _margins(self) -> list[str]:
        if 2 * self.n_trips > self.n_episodes:
            return []
        gain = f"{self.gain_margin:g} times the gain" if self.gain_margin > 1 else f"less than {GAINS[0]} times the gain"
        delay = f"{counted(self.delay_margin, 'step')} more dead time" if self.delay_margin else "no more dead time"
        most = " (the most that was tried)"
        return [
            f"The loop stood {gain}{most * (self.gain_margin == GAINS[-1])}, "
            f"and {delay}{most * (self.delay_margin == DELAYS[-1])}."
        ]

    def limits_text(self, axis_names: Sequence[str]) -> list[str]:
        lines = [f"The plant tripped or ran away in {self.n_trips} of {self.n_episodes} episodes."] * bool(self.n_trips)
        for each in self.approaches:
            sides = (("fell to", each.lowest, each.low), ("rose to", each.highest, each.high))
            reached = " and ".join(
                f"{verb} {value:.5g} (limit {limit:g})" for verb, value, limit in sides if limit is not None
            )
            crossed = f", and CROSSED in {each.n_crossed} of {self.n_episodes} episodes" if each.n_crossed else ""
            lines.append(f"{axis_names[each.reading]} {reached}{crossed}.")
        return lines + ["This is no guarantee: other episodes can go further. Keep your interlocks."] * bool(self.approaches)


def law_text(law: ControlLaw, axis_names: Sequence[str], action_names: Sequence[str]) -> str:
    """The loops, a table of gains, and the trim's rules."""
    names = [split_unit(name)[0] for name in axis_names]
    lines = []
    for measured, column in zip(law.measured, law.set_points, strict=True):
        line = f"{axis_names[measured]} " + (f"follows {names[column]}" if column >= 0 else "is held at zero")
        for word, bound in zip(("at least", "at most"), law.clamp[:, column], strict=True):
            line += f", taken as {word} {bound:.4g}" if column >= 0 and abs(bound) < MAX_READING else ""
        lines.append(line + ".")
    for name, move, span in zip(action_names, law.max_move, law.high - law.low, strict=True):
        lines += [f"{name} moves by at most {move:g} in a step."] * bool(move < span)
    lines += ["", "The output is that of your own controller." if law.has_base else _gains_table(law, names, action_names)]
    return "\n".join([*lines, "", *_rules(law, names, action_names)])


def _gains_table(law: ControlLaw, names: Sequence[str], action_names: Sequence[str]) -> str:
    terms: list[tuple[str, np.ndarray]] = []
    for loop, column in enumerate(law.measured):
        terms.append((f"error of {names[column]}, up to ±{law.error_limit[loop]:.3g}", law.proportional[:, loop]))
        terms.append((f"sum of that error, each up to ±{law.integral_limit[loop]:.3g}", law.integral_gains[:, loop]))
    for column, name in enumerate(names):
        terms.append((f"rate of {name}, {_filtered(law.rate_filter[column])}", law.derivative[:, column]))
    shares = np.abs(law.feedforward.T / np.maximum(law.high - law.low, 1e-30)).max(axis=1) * np.ptp(law.familiar, axis=0)
    fed = np.argsort(-shares)[: np.count_nonzero(shares)]
    terms += [(names[column], law.feedforward[:, column]) for column in sorted(fed[:_MAX_FED])]
    terms.append(("its last output", law.carry))
    terms.append((f"that less its mean, {_filtered(law.memory_filter[0])}", law.memory_gains.diagonal()))
    rows = [["Gains, with time in steps", *action_names]]
    rows += [[f"  {term}", *(f"{gain:.3g}" if gain else "" for gain in gains)] for term, gains in terms if gains.any()]
    rows += [[f"  and {counted(len(fed) - _MAX_FED, 'reading')} of less effect"]] * (len(fed) > _MAX_FED)
    return text_table(rows, n_left=1)


def _filtered(share: float) -> str:
    return f"filtered over {1 / max(share, 1e-30):.3g}"


def _rules(law: ControlLaw, names: Sequence[str], action_names: Sequence[str]) -> list[str]:
    trim = law.trim
    if trim is None:
        return ["There is no trim."]
    actuators, measured = [split_unit(name)[0] for name in action_names], [names[column] for column in law.measured]
    inputs = [
        *names,
        *(f"{kind} of {name}" for kind in ("error", "rate") for name in measured),
        *(f"last output to {name}" for name in actuators),
    ]
    bounds = ", ".join(f"{name} ±{bound:.3g}" for name, bound in zip(actuators, trim.bound, strict=True))
    lines = [f"The trim is the weighted mean of {counted(len(trim.votes), 'rule')}, within {bounds}."]
    for means, sharpness, votes in zip(trim.means, trim.sharpness, trim.votes, strict=True):
        # What tells this rule from the others comes first.
        distinction = sharpness * np.abs(trim.means - means).mean(axis=0)
        used = np.argsort(-distinction)[: np.count_nonzero(distinction)]
        conditions = []
        for column in used[:_MAX_CONDITIONS]:
            ends = means[column] + np.array([-1, 1]) / sharpness[column]
            loop = column - law.n_readings
            is_error = 0 <= loop < len(measured)
            conditions.append(f"{inputs[column]} {_error_range(ends, trim.error_width[loop]) if is_error else _range(*ends)}")
        more = f" (and {len(used) - _MAX_CONDITIONS} more)" * (len(used) > _MAX_CONDITIONS)
        lines.append("  " + ", ".join(f"{name} {vote:+.3g}" for name, vote in zip(actuators, votes, strict=True)))
        lines[-1] += f" where {', '.join(conditions)}{more}" if conditions else " elsewhere"
    return lines


def _range(low: float, high: float) -> str:
    digits = int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3.5, 3, 8))
    return f"is {low:.{digits}g} to {high:.{digits}g}"


def _error_range(ends: np.ndarray, width: float) -> str:
    """Rules read error / (|error| + width), which lies between -1 and 1."""
    low, high = ends
    if low >= 1 or high <= -1 or (low <= -1 and high >= 1):
        return "is high" if low + high > 0 else "is low"
    if low <= -1:
        return f"is below {width * high / (1 - abs(high)):.3g}"
    if high >= 1:
        return f"is above {width * low / (1 - abs(low)):.3g}"
    return _range(*width * ends / (1 - np.abs(ends)))
