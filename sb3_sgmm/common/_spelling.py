"""What to say of a name that is not known."""

import difflib
from collections.abc import Iterable
from typing import Any


def nearest(name: Any, candidates: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The candidate most like ``name``, whatever the case, if one is alike enough."""
    by_lower_case = {candidate.lower(): candidate for candidate in candidates}
    matches = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None


def suggestion(name: Any, candidates: Iterable[str], listing: str | None = None, cutoff: float = 0.6) -> str:
    """Ask whether the nearest candidate was meant. With none near, list them after the words ``listing``, or say nothing."""
    candidates = list(candidates)
    if match := nearest(name, candidates, cutoff):
        return f"Did you mean '{match}'?"
    return "" if listing is None else f"{listing}: {', '.join(candidates)}."
