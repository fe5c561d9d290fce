"""The rewards that the user's function gives a table's rows, and what becomes of rows that it gives none."""

import numpy as np

from sb3_sgmm.logs._bad_cells import any_of, bad_numbers, split
from sb3_sgmm.logs._episodes import Rows
from sb3_sgmm.logs._notes import Notes, warn
from sb3_sgmm.logs._reward_columns import Scorer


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
            bad[name] = bad_numbers(rows.table, name) & ~(is_empty & is_sparse) & rows.is_step
    return bad
