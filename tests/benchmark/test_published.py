"""The manual's rows of the regression suite are those of the stored runs, which are complete."""

import re
from pathlib import Path

from sb3_sgmm.benchmark._tables import gains_table, missing_runs, overview_table
from tests.benchmark.test_floors import outcome
from tests.benchmark.test_report import rows

DOCS = Path(__file__).parents[2] / "docs"


def test_the_manual_shows_the_stored_runs_of_the_regression_suite():
    suite, page = outcome(DOCS / "results", "regression"), (DOCS / "results.md").read_text(encoding="utf-8")
    assert not missing_runs(suite)
    assert gains_table(suite).split("\n\n")[0] in page
    shown = rows(re.search(r"## Other kinds of task.*?\n## ", page, re.S)[0])
    assert len(shown) == 7 and shown.items() <= rows(overview_table(suite)).items()
