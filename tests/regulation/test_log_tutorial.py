"""The tutorial on logs gives the results that it prints."""

import re
import runpy
import shutil
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from sb3_sgmm.benchmark.offline.__main__ import main as benchmark

DOCS = Path(__file__).parents[2] / "docs"
PAGE = DOCS / "tutorial-log.md"
RUNNER = runpy.run_path(str(DOCS / "run_examples.py"))


def figures(pattern, text):
    return [float(figure.replace(",", "")) for figure in re.search(pattern, " ".join(text.split())).groups()]


@pytest.mark.slow
def test_it_leads_from_a_historians_export_to_a_verdict_that_holds(empty_folder, capsys):
    matplotlib.use("Agg")
    shutil.copy(DOCS / "exchanger-historian.csv", ".")
    with pytest.warns(UserWarning, match="1 gap"), pytest.warns(UserWarning, match="seems to stick"):
        names = RUNNER["run_examples"](PAGE)
    plt.close("all")
    printed = capsys.readouterr().out
    reading, *shown = RUNNER["code_blocks"](PAGE, "text")
    assert reading in printed

    # What rests on the log alone is held closely, and what rests on the search loosely.
    margins = {
        r"gain (\S+) ± \S+ lag (\S+) ± \S+ s, dead time (\S+)": 0.02,
        r"1.2: better, (\S+) times the cost 4.0: worse, (\S+)": 0.05,
        r"where the log has (-\d+)": 0.002,
        r"Return (\S+)": 0.002,
        r"better than the logged controller. It wins (\d+) of (\d+)": 0.15,
        r"in the simulator is (\S+) \((\S+) at worst": 0.2,
        r"Difference from logged (\S+)": 0.2,
    }
    for pattern, margin in margins.items():
        assert figures(pattern, printed) == pytest.approx(figures(pattern, "".join(shown)), rel=margin), pattern
    returns = names["result"].returns
    assert returns["regulator"].mean() > 0.75 * returns["logged"].mean()
    assert all(Path(f"exchanger{end}").exists() for end in ("-log.png", "-steps.png", "-result.png", ".h", ".st"))


def test_its_log_is_the_one_that_the_benchmark_writes(tmp_path):
    benchmark(["exchanger-export", str(tmp_path / "log.csv"), "--seed", "2"])
    assert (tmp_path / "log.csv").read_text() == (DOCS / "exchanger-historian.csv").read_text()
