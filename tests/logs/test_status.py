"""The controller's mode, and the quality of the readings."""

import argparse

import numpy as np
import pytest

from sb3_sgmm.cli._log_arguments import add_log_arguments, read_log
from tests.logs.tables import ends, kept, plant, read, read_and_hear, saved, with_cell

pytestmark = pytest.mark.usefixtures("empty_folder")
IS_ODD = (10 <= np.arange(40)) & (np.arange(40) < 15)


def with_status(name, usual, odd):
    return plant(**{name: [odd if is_odd else usual for is_odd in IS_ODD]})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "automatic", "manual", "stated"),
    [
        ("MODE", "AUTO", "MAN", None),
        ("FIC101.State", "Cas", "IMan", None),
        ("Betriebsart", "Automatik", "Hand", None),
        ("in_auto", True, False, None),
        ("Manual", 0, 1, None),
        ("TIC7.MODE", 3, 1, [2, 3]),
        ("mode", 1, 0, "1"),
    ],
)
def test_a_mode_marks_the_manual_steps_or_brings_a_warning(name, automatic, manual, stated):
    path = saved(with_status(name, automatic, manual))
    log = read(path, mode={name: stated} if stated else name)
    assert log == read(path, mode=False) and log._manual.tolist() == IS_ODD.tolist() and "In manual: 5 steps" in str(log)
    assert read("again.csv", **log.write("again.csv"))._manual.tolist() == IS_ODD.tolist()
    log, said = read_and_hear(path)
    assert log._manual is None and f"Pass mode='{name}'" in said
    if stated:
        with pytest.raises(ValueError, match="Say which of those mean automatic"):
            read(path, mode=name)


def test_modes_of_several_loops_follow_the_rows_that_are_kept():
    table = with_status("A", "AUTO", "MAN").assign(B=["AUTO"] + [""] * 29 + ["MAN", "", "AUTO"] + [""] * 7)
    log, _ = read_and_hear(with_cell(table, 3, "flow", "Bad")[::-1], mode=["A", "B"], time="time", missing="split")
    assert log.observations[log._manual, 0].tolist() == [10, 11, 12, 13, 14, 30, 31]
    assert "is never 'AUTP'" in read_and_hear(table, mode={"A": "AUTP"})[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "good", "bad", "stated"),
    [
        ("Quality", "Good", "Bad", None),
        ("level.Q", "Good_LocalOverride", "Uncertain_LastUsableValue", None),
        ("IP_TREND_QSTATUS", "Good", "Suspect", None),
        ("OPCQuality", 192, 0, None),
        ("Status", 192, 24, None),
        ("Quality", 0, 2147483648, None),
        ("Quality", "", "E", None),
        ("Questionable", False, True, None),
        ("Good", True, False, None),
        ("quality", 1, 0, 1),
        ("quality", "fine", "poor", ["Fine"]),
    ],
)
def test_a_quality_leaves_out_its_bad_rows_or_brings_a_warning(name, good, bad, stated):
    path = saved(with_status(name, good, bad))
    log, said = read_and_hear(path, quality={name: stated} if stated else name)
    assert kept(log) == np.flatnonzero(~IS_ODD).tolist() and ends(log) == [9, 39] and f"5 in '{name}'" in said
    log, said = read_and_hear(path, missing="split")
    assert log == read(path, quality=False) == read(plant()) and f"Pass quality='{name}'" in said
    if stated:
        with pytest.raises(ValueError, match="Say which of those mean good"):
            read(path, quality=name)


def test_columns_that_report_nothing_bring_no_warning():
    others = {"MODE": "AUTO", "Quality": "Good", "product quality": np.linspace(0, 1, 40), "status": IS_ODD, "model": IS_ODD}
    assert len(read(plant(**others, shift=np.where(IS_ODD, "A", "B"), fan=np.where(IS_ODD, "auto", "off")))) == 40
    assert len(read(plant(mode=IS_ODD), observation=["level", "mode"])) == 40


def test_the_flags_name_a_mode_a_quality_and_a_period(capsys):
    parser = argparse.ArgumentParser()
    add_log_arguments(parser, required=False)
    path = saved(with_status("M", 3, 1).assign(Q=np.arange(40) != 30))
    flags = "--observation level --action pump --mode M=2,3 --quality Q=true --period 20s"
    log = read_log(path, parser.parse_args(flags.split()))
    assert kept(log) == [*range(0, 30, 2), *range(32, 40, 2)] and log.observations[log._manual, 0].tolist() == [10, 12, 14]
    assert "1 in 'Q'" in capsys.readouterr().err
    with pytest.raises(ValueError, match="with --observation and --action"):
        read_log(path, parser.parse_args([]))
