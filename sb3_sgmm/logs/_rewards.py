"""Show a table to the user's reward function, find out which columns it reads, and compute the rewards."""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sb3_sgmm.common._wording import warn
from sb3_sgmm.logs._cells import SWITCHES, pd
from sb3_sgmm.logs._data import RewardFunction, sensor_codes
from sb3_sgmm.logs._entries import Choices
from sb3_sgmm.logs._episodes import Rows, any_of, split
from sb3_sgmm.logs._table import Notes, Table, bad_numbers, label_key, loosely
from sb3_sgmm.logs._timestamps import read_timestamps

_MOST_TRIALS = 32


class Form(NamedTuple):
    """A column as the function may see it: as numbers, or as what each number stands for in ``meanings``."""

    numbers: np.ndarray
    meanings: np.ndarray | None = None

    def shown(self) -> np.ndarray:
        return self.numbers if self.meanings is None else self.meanings[self.numbers.astype(int)]

    def changed(self) -> "Form":
        """With another value in every row."""
        if self.meanings is None:
            return Form(1 - self.numbers)
        return Form((self.numbers + 1) % len(self.meanings), self.meanings)

    def take(self, rows: Any) -> "Form":
        return Form(self.numbers[rows], self.meanings)


class Scorer:
    """
    The function, with the columns that it reads in the form in which it reads them.

    :param own: The observed and the acted columns, as the user spells them. The function always gets these
    :param listed: The choices that the user listed, for each action that has some
    """

    def __init__(self, table: Table, function: Callable[[Any], Any], own: Sequence[str], listed: Mapping[str, Any]) -> None:
        self.function = function
        spellings = {table.index_of(name): name for name in own}
        names = {name: spellings.get(table.index_of(name), name.strip()) for name in table.names()}
        if table.has_index and 0 not in spellings:
            del names["index"]
        options = {name: _forms(table, header, listed.get(name, ())) for header, name in names.items()}
        self.forms = {name: forms[0] for name, forms in options.items()}
        #: For each column of the function's DataFrame, its name in the log.
        self.sources = {name: name for name in self.forms}
        others = {name: forms[1] for name, forms in options.items() if len(forms) > 1}

        rewards = self._first_call(table, others)
        # A function with noise in it never gives the same twice, so only its errors show what it needs.
        expected = rewards if _same(self._try(self.forms, self.sources), rewards) else None
        self._drop_unread([spelling for spelling in self.sources if spelling not in own], expected)
        self.forms = {name: form for name, form in self.forms.items() if name in self.sources.values()}
        if expected is not None:
            unused = {name: form for name, form in others.items() if self.forms.get(name, form) is not form}
            self._settle_forms(unused, expected)
        self.others = [name for name in self.forms if name not in own]

    def _call(self, forms: Mapping[str, Form], sources: Mapping[str, str]) -> np.ndarray:
        frame = pd.DataFrame({spelling: forms[name].shown() for spelling, name in sources.items()})
        n_rows = len(frame)
        rewards = np.array(self.function(frame), np.float64)
        if rewards.shape != (n_rows,):
            raise ValueError(f"reward must return one number for each of the {n_rows:,} rows, not shape {rewards.shape}.")
        return rewards

    def _try(self, forms: Mapping[str, Form], sources: Mapping[str, str]) -> np.ndarray | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._call(forms, sources)
        except Exception:  # Whatever the function raises, it cannot do with these columns.
            return None

    def _first_call(self, table: Table, others: Mapping[str, Form]) -> np.ndarray:
        """Offer each column under any spelling that the function asks for, and in its other form if the first fails."""
        while True:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return self._call(self.forms, self.sources)
            except Exception as error:
                if self._offer_spelling(error):
                    continue
                for changes in [*({name: form} for name, form in others.items()), others, *self._as_booleans()]:
                    if changes and (rewards := self._try({**self.forms, **changes}, self.sources)) is not None:
                        self.forms.update(changes)
                        return rewards
                if isinstance(error, KeyError) and error.args:
                    table.index_of(str(error.args[0]))
                if texts := [name for name, form in self.forms.items() if form.meanings is not None]:
                    error.add_note(f"The reward function was given a table in which {texts} are not numbers.")
                raise

    def _as_booleans(self) -> list[dict[str, Form]]:
        """Each column of 0 and 1 as False and True, which ``~`` and ``&`` need, and then all of them."""
        flags = {
            name: Form(form.numbers, np.array([False, True]))
            for name, form in self.forms.items()
            if form.meanings is None and np.isin(form.numbers, (0, 1)).all()
        }
        return [*({name: form} for name, form in flags.items()), flags]

    def _offer_spelling(self, error: Exception) -> bool:
        asked = error.args[0] if isinstance(error, KeyError) and error.args else getattr(error, "name", "")
        match = next((name for name in self.forms if loosely(name) == loosely(asked)), None)
        if match is None or asked in self.sources:
            return False
        self.sources[asked] = match
        return True

    def _settle_forms(self, others: Mapping[str, Form], rewards: np.ndarray) -> None:
        """Take the other form of columns whose first makes no difference, if that does: for ``== "ON"``, not ``== 1``."""

        def differs(changes: Mapping[str, Form]) -> bool:
            changed = self._try({**self.forms, **changes}, self.sources)
            return changed is not None and not _same(changed, rewards)

        ignored = [name for name in others if not differs({name: self.forms[name].changed()})]
        # Conditions that are joined by & make a difference only together.
        groups = itertools.chain.from_iterable(itertools.combinations(ignored, size + 1) for size in range(len(ignored)))
        for group in [*itertools.islice(groups, _MOST_TRIALS), ignored]:
            changes = {name: others[name] for name in group}
            if changes and differs(changes):
                self.forms.update(changes)
                rest = {name: others[name] for name in ignored if name not in group}
                return self._settle_forms(rest, self._call(self.forms, self.sources))

    def _drop_unread(self, spellings: Sequence[str], expected: np.ndarray | None) -> None:
        """Leave out those of the columns without which the rewards are the same."""
        if not spellings:
            return
        rest = {spelling: name for spelling, name in self.sources.items() if spelling not in spellings}
        rewards = self._try(self.forms, rest)
        if rewards is not None and (expected is None or _same(rewards, expected)):
            self.sources = rest
        elif len(spellings) > 1:
            self._drop_unread(spellings[: len(spellings) // 2], expected)
            self._drop_unread(spellings[len(spellings) // 2 :], expected)

    def keep(self, rows: np.ndarray) -> None:
        self.forms = self._of_rows(rows)

    def _of_rows(self, rows: Any) -> dict[str, Form]:
        return {name: form.take(rows) for name, form in self.forms.items()}

    def rewards(self, is_cut: np.ndarray) -> np.ndarray:
        """One for each row. A function that looks at the rows around one, as ``diff`` does, does not see across a cut."""
        rewards = self._call(self.forms, self.sources)
        backwards = slice(None, None, -1)
        if not is_cut.any() or _same(self._try(self._of_rows(backwards), self.sources), rewards[backwards]):
            return rewards
        for rows in np.split(np.arange(len(rewards)), np.flatnonzero(is_cut[:-1]) + 1):
            alone = self._try(self._of_rows(rows), self.sources)
            rewards[rows] = rewards[rows] if alone is None else alone
        return rewards

    def kept_for_later(self, choices: Mapping[str, Choices]) -> RewardFunction:
        """The function as the log keeps it, where an action with ``choices`` is a place among those."""
        meanings = {name: form.meanings for name, form in self.forms.items() if form.meanings is not None}
        for name, listed in choices.items():
            if listed and name in meanings and meanings[name].dtype != bool:
                spellings = {label_key(label): label for label in meanings[name]}
                meanings[name] = np.array([spellings.get(label_key(choice), choice) for choice in listed], object)
            elif listed:
                numbers = pd.to_numeric(pd.Series([SWITCHES.get(label_key(choice), choice) for choice in listed]), "coerce")
                meanings[name] = numbers.to_numpy(meanings[name].dtype if name in meanings else np.float64)
        return RewardFunction(self.function, self.sources, meanings)


def _same(rewards: np.ndarray | None, others: np.ndarray) -> bool:
    return rewards is not None and bool(np.allclose(rewards, others, rtol=1e-12, atol=0, equal_nan=True))


def _forms(table: Table, name: str, listed: Sequence[Any]) -> list[Form]:
    """The form that a column has in every other role, and a second if a function could well expect that."""
    cells = table.column(name)
    if pd.api.types.is_datetime64_any_dtype(cells.dtype) or pd.api.types.is_timedelta64_dtype(cells.dtype):
        return [_coded(cells)]
    numbers = table.numbers(name, False)
    # Switches with a faulty cell or two are still switches, but "off" among "low" and "high" is a label.
    if table.parsed(name).is_switch.sum() > 0.9 * (~table.parsed(name).is_missing).sum():
        return [Form(numbers), _switch_words(table, name, numbers)]
    has_numbers = np.isfinite(numbers).any() or table.is_ambiguous(name).any() or table.is_empty(name).all()
    if has_numbers and not table.is_text(name) and not any(isinstance(choice, str) for choice in listed):
        return [Form(numbers)]
    has_label = ~table.has_no_label(name)
    codes, labels = table.labels(name, has_label)
    in_file = Form(np.where(has_label, codes, len(labels)).astype(np.float64), np.array([*labels, ""], object))
    if listed:
        spellings = {label_key(choice): choice for choice in listed}
        return [
            Form(in_file.numbers, np.array([spellings.get(label_key(each), each) for each in [*labels, ""]], object)),
            in_file,
        ]
    if labels and len(re.findall("[0-9]", labels[0])) > 4 and (stamps := read_timestamps(table, [name])).is_dated:
        if 2 * np.isfinite(stamps.seconds).sum() > has_label.sum():
            return [in_file, _coded(stamps.as_written())]
    return [in_file]


def _coded(cells: Any) -> Form:
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    return Form(codes.astype(np.float64), values.to_numpy())


def _switch_words(table: Table, name: str, numbers: np.ndarray) -> Form:
    """The file's words for 0 and for 1, and after those any others."""
    text = table.column(name).astype("string").fillna("").str.strip()
    words = [next(iter(text[numbers == value].mode()), "") for value in (0, 1)]
    is_other = ~np.isin(numbers, (0, 1))
    codes = numbers.copy()
    places, others = pd.factorize(text[is_other])
    codes[is_other] = 2 + places
    return Form(codes, np.array([*words, *others], object))


def computed_rewards(rows: Rows, scorer: Scorer, splits: bool, notes: Notes) -> tuple[Rows, np.ndarray]:
    """The rows that are kept, and a reward for each. It is 0 where the function gives none and none is needed."""
    bad_inputs = _bad_inputs(rows, scorer)
    if splits:
        scorer.keep(rows.kept(any_of(rows, bad_inputs)))
        rows = split(rows, bad_inputs, notes)
    rewards = scorer.rewards(rows.is_cut)
    faulty = ~np.isfinite(rewards) & rows.is_learnt_from
    rewards[~np.isfinite(rewards)] = 0
    if splits:
        scorer.keep(rows.kept(faulty))
        return split(rows, {"the function's rewards": faulty}, notes), rewards[rows.kept(faulty)]
    if faulty.any():
        row = int(faulty.argmax())
        gaps = [name for name, form in scorer.forms.items() if np.isnan(form.numbers[row])]
        cause = f" It has no number in the columns {gaps}." if gaps else ""
        raise ValueError(
            f"{rows.table.row_name(row)} gets a reward of {scorer.rewards(rows.is_cut)[row]} from the function.{cause} "
            "Correct it, or pass missing='split' to end the episode there."
        )
    for name, bad in bad_inputs.items():
        if bad.any():
            fault = "which is no reading. Correct it, or pass missing='split'."
            warn(f"{rows.table.describe(bad, name, fault)} The reward function reads that column.")
    return rows, rewards


def _bad_inputs(rows: Rows, scorer: Scorer) -> dict[str, np.ndarray]:
    """The bad cells of the other columns of numbers that the function reads. One that is mostly empty lists events."""
    bad = {}
    for name in scorer.others:
        if scorer.forms[name].meanings is None:
            is_empty = rows.table.is_empty(name)
            is_sparse = 2 * is_empty.sum() > len(is_empty)
            is_bad = bad_numbers(rows.table, name) | sensor_codes(rows.table.numbers(name, False))
            bad[name] = is_bad & ~(is_empty & is_sparse) & rows.is_step
    return bad
