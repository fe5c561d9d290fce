"""The manual's tables are those of the stored runs."""

from pathlib import Path

import pytest

from sb3_sgmm import cli

DOCS = Path(__file__).parent.parent / "docs"


@pytest.mark.parametrize("suite", ["defaults", "continuous", "tasks", "actions", "unseen", "other_tasks"])
def test_a_table_of_results_is_that_of_the_stored_runs(suite, capsys):
    cli.main(["report", str(DOCS / "results"), "--suite", suite, "--print", "overview"])
    assert capsys.readouterr().out.split("\n\n")[1] in (DOCS / "results.md").read_text(encoding="utf-8")
