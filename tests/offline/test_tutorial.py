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
    return [float(figure) for figure in re.search(pattern, " ".join(text.split())).groups()]


def test_it_leads_from_a_historians_export_to_a_verdict_that_holds(empty_folder, capsys):
    matplotlib.use("Agg")
    shutil.copy(DOCS / "tank-historian.csv", ".")
    with pytest.warns(UserWarning, match="25 gaps"):
        names = RUNNER["run_examples"](PAGE)
    plt.close("all")
    printed = capsys.readouterr().out
    reading, *shown = RUNNER["code_blocks"](PAGE, "text")
    assert reading in printed

    # What rests on the log alone is held closely, and what rests on training loosely.
    margins = {
        r"log's 2,(\d+) steps.* runs of (\d+) steps .* explain (\d+)% .* error (\S+)\)": 0.01,
        r"where the log has (\S+)\.": 0.001,
        r"Return (\S+)": 0.001,
        r"80 cm: (\S+) l/min 100 cm: (\S+) l/min 120 cm: (\S+) l/min": 0.2,
        r"better than the logged controller. It wins (\d+) of (\d+)": 0.15,
        r"in the simulator is (\S+) \((\S+) at worst": 0.45,
        r"Difference from logged (\S+)": 0.2,
    }
    for pattern, margin in margins.items():
        assert figures(pattern, printed) == pytest.approx(figures(pattern, "".join(shown)), rel=margin), pattern
    returns = names["result"].returns
    assert names["report"].route == "simulator" and returns["learned"].mean() > returns["logged"].mean() / 2
    assert all(Path(f"tank{end}").exists() for end in ("-log.png", "-free-run.png", "-policy.png", ".zip", ".h"))


def test_its_log_is_the_one_that_the_benchmark_writes(tmp_path):
    benchmark(["tank-export", str(tmp_path / "log.csv")])
    assert (tmp_path / "log.csv").read_text() == (DOCS / "tank-historian.csv").read_text()
