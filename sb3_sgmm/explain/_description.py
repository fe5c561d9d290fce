"""A whole policy as text that fits on one screen."""

import textwrap
from collections.abc import Sequence

import numpy as np

from sb3_sgmm.common._wording import counted, listed, text_table
from sb3_sgmm.explain._attributions import Importance
from sb3_sgmm.explain._measurements import (
    Examples,
    box_of,
    continuous_actions,
    format_action,
    measurements_of,
    number,
    with_unit,
)
from sb3_sgmm.explain._rules import (
    FactoredGaussian,
    LinearLaw,
    Range,
    Rule,
    Switch,
    format_target,
    is_tilted,
    linear_laws,
    rule_error,
)
from sb3_sgmm.model._mixture_data import MixtureData
from sb3_sgmm.model._names import split_unit

#: A larger mixture gets a summary.
MOST_RULES = 12
_N_LINES, _N_COLUMNS = 40, 100
#: Conditions are added until the rules' error is no more than this, or the screen is full.
_CLOSE_ENOUGH = 0.01
#: A longer text must bring the error below this share of the shorter one's.
_WORTH_MORE_TEXT = 0.8
#: Rules that differ in more than this share of the choices, or by more than this share of the range, would mislead.
_USELESS_SHARE, _USELESS_ERROR = 0.35, 0.15
_N_ACTIONS = 10
#: The lines of a summary besides its rows of actions, at most
_SUMMARY_LINES = 23
_MOST_LAW_LINES = 10
_TIMES = "\N{MULTIPLICATION SIGN}"


def describe(mixture: MixtureData) -> str:
    """
    The policy in its user's names and units: a rule for each Gaussian, or a summary if there are too many to read.

    A nearly linear policy leads with that law. The text says what it leaves out, and how closely it follows the policy.
    """
    examples = Examples(mixture)
    laws = _linear_part(mixture, examples)
    room = _N_LINES - len(laws)
    lines = _best_rules(mixture, examples, room) if mixture.n_components <= MOST_RULES else None
    return "\n".join([*laws, *(lines or _summary(mixture, examples, room))])


def readable_description(mixture: MixtureData) -> str:
    """:func:`describe` for a small policy. For a large one, its linear law or nothing."""
    if mixture.n_components <= MOST_RULES:
        return describe(mixture)
    return "\n".join(_linear_part(mixture, Examples(mixture))).strip()


def _linear_part(mixture: MixtureData, examples: Examples) -> list[str]:
    """The laws that fit, and an empty line. Nothing if no actuator is nearly linear."""
    laws = linear_laws(mixture, examples)
    lines: list[str] = []
    n_shown = 0
    for law in laws:
        more = _law_lines(mixture, law)
        if len(lines) + len(more) > _MOST_LAW_LINES:
            break
        lines += more
        n_shown += 1
    if not lines:
        return []
    n_movable = int(box_of(mixture).reaches.sum())
    subject = "the policy is" if len(laws) == n_movable else f"{len(laws)} of {n_movable} actions are"
    opening = f"In {_states_in_words(examples)}, {subject} nearly linear between the limits:"
    if n_shown < len(laws):
        lines.append(f"  and {len(laws) - n_shown} more")
    return [*_filled(opening), *lines, ""]


def _law_lines(mixture: MixtureData, law: LinearLaw) -> list[str]:
    label = mixture.action_names[law.actuator]
    factors = [*law.gains]
    terms = [
        f"{abs(gain):.6g} {_TIMES} {split_unit(mixture.axis_names[axis])[0]}"
        for gain, axis in zip(law.gains, law.axes, strict=True)
    ]
    if law.constant:
        factors.append(law.constant)
        terms.append(f"{abs(law.constant):.12g}")
    pieces = [f"{split_unit(label)[0]} = {'-' * bool(factors[0] < 0)}{terms[0]}"]
    pieces += [f"{'-' if factor < 0 else '+'} {term}" for factor, term in zip(factors[1:], terms[1:], strict=True)]
    first, *others = _joined("    ", pieces, " ")
    mean, most = (with_unit(number(error, digits=2), label) for error in (law.errors.mean(), law.errors.max()))
    return [f"  {first.lstrip()}", *others, f"    off by {mean} on average, and by {most} at most"]


def _best_rules(mixture: MixtureData, examples: Examples, room: int) -> list[str] | None:
    """The shortest text that is close enough, or else the closest that fits. None if none that fits is of any use."""
    gaussians = [FactoredGaussian(mixture, examples, index) for index in range(mixture.n_components)]
    losses = sorted((loss for each in gaussians for row in each.losses.values() for loss in row.values()), reverse=True)
    best, least = None, np.inf
    for count in sorted({round(each) - 1 for each in np.geomspace(1, len(losses) + 1, 60)}):
        rules = [each.rule(losses[count - 1] if count else np.inf) for each in gaussians]
        error = rule_error(mixture, rules, examples.states)
        opening, closing = _opening(mixture), _closing(mixture, examples, rules, error)
        layouts = ([*opening, *_rule_lines(mixture, examples, rules, density), *closing] for density in range(3))
        lines = next((lines for lines in layouts if len(lines) <= room), None)
        if lines is None or least <= _CLOSE_ENOUGH:
            break
        if error < _WORTH_MORE_TEXT * least:
            best, least = lines, error
    return best if least <= (_USELESS_ERROR if mixture.actuators.is_continuous else _USELESS_SHARE) else None


def _filled(text: str) -> list[str]:
    return textwrap.wrap(text, _N_COLUMNS)


def _opening(mixture: MixtureData) -> list[str]:
    size = f"{counted(mixture.n_components, 'rule')} over {counted(len(measurements_of(mixture)), 'measurement')}"
    if mixture.actuators.is_continuous:
        how, what = "Each action is the weighted mean of the rules' targets, within its limits", "weight"
    else:
        who = "Each actuator" if mixture.actuators.is_vector else "The policy"
        how, what = f"{who} takes the {'allowed ' * mixture.use_masking}action with the most votes", "votes"
    fading = (
        f"A rule has its full {what} at the middle of all its ranges. Each range fades it as a bell, to 37% at either end."
    )
    return _filled(f"{size}. {how}. {fading}")


def _rule_lines(mixture: MixtureData, examples: Examples, rules: Sequence[Rule], density: int) -> list[str]:
    """With ``density`` at 1, no line is left empty between rules. At 2, several conditions may share a line too."""
    lines = [""] * bool(density)
    for index, rule in enumerate(rules):
        lines += [""] * (not density) + _joined(f"Rule {index}: ", _effects(mixture, rule) or ["no effect"], ", ")
        conditions = [_condition(mixture, examples, each) for each in rule.conditions]
        groups = [conditions] if density == 2 and conditions else [[each] for each in conditions]
        for position, group in enumerate(groups):
            lines += _joined("    and " if position else "  where ", group, "; ")
        lines += ["  everywhere"] * (not conditions)
    return lines


def _unbroken(text: str) -> str:
    return text.replace(" ", "\N{NO-BREAK SPACE}")


def _joined(start: str, pieces: Sequence[str], separator: str) -> list[str]:
    """Lines that break between pieces, and within one only if it is too long for a line."""
    room, lines = _N_COLUMNS - len(start) - 1, [""]
    for piece in pieces:
        if lines[-1] and len(lines[-1]) + len(separator) + len(piece) <= room:
            lines[-1] += separator + piece
        else:
            lines[-1:] = [
                *[lines[-1] + separator.strip()] * bool(lines[-1]),
                *textwrap.wrap(piece, room, break_on_hyphens=False),
            ]
    return [
        (" " * len(start) if position else start) + line.replace("\N{NO-BREAK SPACE}", " ")
        for position, line in enumerate(lines)
    ]


def _effects(mixture: MixtureData, rule: Rule) -> list[str]:
    names = mixture.action_names
    if rule.targets is None:
        order = np.argsort(-rule.votes, kind="stable")
        return [f"{rule.votes[action]:+.6g} for '{names[action]}'" for action in order if rule.votes[action]]
    effects = []
    for actuator in np.flatnonzero(rule.votes).tolist():
        words, excess = format_target(mixture, rule, actuator)
        past = f" ({with_unit(f'{excess:.6g}', names[actuator])} past the limit)" if excess else ""
        effects.append(f"{words} with weight {abs(rule.votes[actuator]):.6g}{past}")
    return effects


def _condition(mixture: MixtureData, examples: Examples, condition: Range | Switch) -> str:
    label = mixture.axis_names[condition.axes[0]]
    if isinstance(condition, Switch):
        is_category = any(
            each.first is not None and each.axes.start <= condition.axes[0] < each.axes.stop
            for each in measurements_of(mixture)
        )
        statement = f"{'not ' * (not condition.reading)}{label}" if is_category else f"{label} is {condition.reading:g}"
        return f"{statement} (else {_TIMES}{condition.otherwise:g})"
    first, *names = (split_unit(mixture.axis_names[axis])[0] for axis in condition.axes)
    terms = zip(names, condition.factors[1:], strict=True)
    total = " ".join([first, *(_unbroken(f"{'+' if factor > 0 else '-'} {abs(factor):.6g}·{name}") for name, factor in terms)])
    ends = _unbroken(with_unit(f"{condition.low:.12g} to {condition.high:.12g}", label))
    # A bell whose middle lies beyond the states that occur acts as a ramp.
    low, high = np.quantile(condition.sums(examples.states), [0.02, 0.98])
    middle = (condition.low + condition.high) / 2
    return f"{total} is {ends}" if low <= middle <= high else f"{total} is {'low' if middle < low else 'high'} ({ends})"


def _states_in_words(examples: Examples) -> str:
    return counted(len(examples.states), "state") + (" of training" if examples.are_real else " made up to fit its ranges")


def _closing(mixture: MixtureData, examples: Examples, rules: Sequence[Rule], error: float) -> list[str]:
    named = {axis for rule in rules for each in rule.conditions for axis in each.axes}
    absent = [each.name for each in measurements_of(mixture) if named.isdisjoint(range(each.axes.start, each.axes.stop))]
    sentences = [
        "The Gaussians are tilted, so ranges are over sums. Weak ranges and terms are left out."
        if is_tilted(mixture)
        else "Weak ranges are left out."
    ]
    sentences += [f"No rule names {listed(absent)}."] * bool(absent)
    if mixture.actuators.is_continuous:
        if any(format_target(mixture, rule, int(actuator))[1] for rule in rules for actuator in np.flatnonzero(rule.votes)):
            sentences.append("In the mean, a target lies as far past its limit as the brackets say.")
        if any((rule.votes < 0).any() for rule in rules):
            sentences.append("'Away from' makes a weight negative.")
            sentences.append("If the weights sum to less than zero, the action is the limit furthest from that mean.")
        closeness = f"miss the policy's action by {error:.1%} of its range, on average over"
    else:
        closeness = f"give the policy's action in {np.floor(100 * (1 - error) + 1e-9):.0f}% of"
    return ["", *_filled(" ".join([*sentences, f"As printed, the rules {closeness} {_states_in_words(examples)}."]))]


def _summary(mixture: MixtureData, examples: Examples, room: int) -> list[str]:
    size = f"{counted(mixture.n_components, 'Gaussian')} over {counted(len(measurements_of(mixture)), 'measurement')}"
    advice = "sb3_sgmm.distill(policy, env, max_components=6), or 'sb3-sgmm distill', makes a policy small enough to read."
    rows = _action_rows(mixture, examples)
    n_shown = min(_N_ACTIONS, room - _SUMMARY_LINES)
    more = [f"and {len(rows) - n_shown - 1} more"] * (len(rows) > n_shown + 1)
    return [
        *_filled(f"{size} do not fit on a screen as rules. {advice}"),
        "",
        f"What it does in {_states_in_words(examples)}{', were all actions allowed' * mixture.use_masking}:",
        text_table(rows[: n_shown + 1]),
        *more,
        "",
        "What it uses, found by shuffling one measurement among those states:",
        str(Importance(mixture, examples.states)),
    ]


def _action_rows(mixture: MixtureData, examples: Examples) -> list[list[str]]:
    outputs, names = examples.activations @ mixture.weights, mixture.action_names
    if not mixture.actuators.is_continuous:
        shares = np.bincount(mixture.actuators.best_columns(outputs).ravel(), minlength=len(names)) / len(outputs)
        return [["action", "taken"], *([names[each], f"{shares[each]:.0%}"] for each in np.argsort(-shares, kind="stable"))]
    levels = np.quantile(continuous_actions(mixture, examples.states), [0, 0.5, 1], axis=0).T
    saturated = (np.abs(box_of(mixture).best_scaled(outputs)) == 1).mean(axis=0)
    rows = [
        [split_unit(name)[0], *(format_action(mixture, index, level) for level in levels[index]), f"{saturated[index]:.0%}"]
        for index, name in enumerate(names)
    ]
    return [["actuator", "lowest", "median", "highest", "saturated"], *rows]
