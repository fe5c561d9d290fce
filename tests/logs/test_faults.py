"""Rows that are no steps, cells that hold no value, and files that are damaged."""

import csv
import gzip
import io
import lzma
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from gymnasium import spaces

from sb3_sgmm import Log
from sb3_sgmm.logs import _data as limits
from tests.logs.tables import ends, kept, plant, read, read_and_hear, saved, with_cell

pytestmark = pytest.mark.usefixtures("empty_folder")
ALL_BUT_7 = [*range(7), *range(8, 40)]
SWITCH = np.tile(["ON", "OFF"], 20)


def text_of(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def with_line(text, row, change):
    lines = text.split("\n")
    lines[row + 1] = change(lines[row + 1])
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("name", "cell", "suffix"),
    [
        ("flow", None, ".parquet"),
        ("flow", "Bad", ".xlsx"),
        ("flow", "#N/A", ".xlsx"),
        ("pump", "I/O Timeout", ".csv"),
        ("pump", "Shutdown", ".csv"),
        ("pump", -9999, ".csv"),
        ("gain", "", ".csv"),
        ("terminal", "?", ".csv"),
        ("run", None, ".csv"),
    ],
)
def test_a_bad_cell_is_refused_or_ends_the_episode(name, cell, suffix):
    path = saved(with_cell(plant(terminal=np.arange(40) == 20, run=1), 7, name, cell), suffix)
    with pytest.raises(ValueError, match=rf"Row [79] of plant\S+ column '{name}'"):
        read(path, episode="run")
    log, said = read_and_hear(path, episode="run", missing="split")
    assert kept(log) == ALL_BUT_7 and ends(log) == [6, 20, 39] and log.observations[log.terminated, 0] == [20]
    assert np.isnan(log.next_observations[6]).all() and log.action_space.low > 0
    assert f"'{name}'" in said and "1 row" in said and said in str(log)


def test_splitting_keeps_closing_rows_and_leaves_a_clean_log_alone():
    log = Log.record("CartPole-v1", lambda _: 0, 40, seed=0)
    assert read("log.csv", **log.write("log.csv"), missing="split") == log
    with pytest.raises(ValueError, match="missing must be 'error' or 'split'"):
        read(plant(), missing="drop")


@pytest.mark.parametrize("cells", [[f"{5 * (row % 21)}%" for row in range(40)], [f"{row / 4:g} kW" for row in range(40)]])
@pytest.mark.parametrize("missing", ["error", "split"])
def test_numbers_with_a_unit_become_neither_labels_nor_gaps(cells, missing):
    for name in ("pump", "flow"):
        with pytest.raises(ValueError, match=f"column '{name}', holds '0.*unit"):
            read(plant(**{name: cells}), missing=missing)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["error", "split"])
@pytest.mark.parametrize(
    "labels",
    [
        ("offline", "online"),
        ("offline", "online", "standby"),
        ("bad", "good"),
        ("invalid", "valid"),
        ("100%", "25%", "50%"),
        ("0 kW", "2 kW"),
        ("+", "++", "-", "--"),
        ("0", "high", "low"),
        ("1x", "2x", "off"),
    ],
)
def test_any_few_texts_are_choices(labels, missing):
    log = read(saved(plant(60, pump=labels * (60 // len(labels)))), missing=missing)
    assert log.choices == (labels,) and log.actions[:4, 0].tolist() == [row % len(labels) for row in range(4)]


def test_a_label_that_may_report_a_fault_is_kept_with_a_warning():
    table = with_cell(plant(pump=SWITCH), 7, "pump", "offline")
    log, said = read_and_hear(table)
    assert len(log.choices[0]) == 3 and "'offline', which is taken for an action" in said
    assert kept(read_and_hear(table, missing="split")[0]) == ALL_BUT_7
    assert read(with_cell(plant(pump="online"), 7, "pump", "offline"), missing="split").choices == (("offline", "online"),)
    assert "read as 11 choices" in read_and_hear(plant(66, pump=[f"{row % 11}0%" for row in range(66)]))[1]


@pytest.mark.slow
def test_a_sensors_stand_in_is_left_out_if_it_is_known_and_else_named():
    flow = 20 + np.sin(np.arange(200) / 9)
    faulty = np.isin(np.arange(200), [7, 50, 51])
    for code in (-127, 6553.5, -3276.8, 850):
        table = plant(200, flow=np.where(faulty, code, flow))
        assert f"'flow' is {code:g} at 3 steps" in read_and_hear(table)[1]
        assert kept(read_and_hear(table, missing="split")[0]) == np.flatnonzero(~faulty).tolist()
    for value in (0, 85, -40):
        table = with_cell(plant(200, flow=np.where(faulty, value, flow)), 99, "flow", -127)
        log, said = read_and_hear(table, missing="split")
        assert len(log) == 199 and f"holds '{value:.1f}', and jumps there" in said
    coarse = plant(200, flow=np.where(faulty, -127, (2 * flow).round() // 2))
    assert len(read_and_hear(coarse, missing="split")[0]) == 197
    assert "holds '0.0', and jumps there" in read_and_hear(with_cell(plant(200, flow=flow), 7, "flow", 0.0))[1]
    saturated = (30 * np.sin(np.arange(200) / 9)).clip(0, 25)
    set_points = np.repeat([*range(19), 60], 10)
    for values in (saturated, set_points, np.arange(-150, 50)):
        assert len(read(plant(200, flow=values), missing="split")) == 200


@pytest.mark.slow
def test_a_word_does_not_become_an_action_unless_it_is_listed():
    for cells in (SWITCH, np.tile(["open", "shut"], 20)):
        table = with_cell(plant(pump=cells), 7, "pump", "Bad")
        with pytest.raises(ValueError, match="holds 'Bad'"):
            read(table)
        assert read_and_hear(table, missing="split")[0].action_space == spaces.Discrete(2)
        assert read(table, action_space=[*cells[:2], "bad"], missing="split").actions[7] == 2
        assert "'Trip', one of 1 label that it hardly uses" in read_and_hear(with_cell(table, 7, "pump", "Trip"))[1]
    for word in ("Bad", "Stopped"):
        mostly = plant(pump=[word] * 22 + [f"{row / 7:.2f}" for row in range(18)])
        with pytest.raises(ValueError, match=f"holds '{word}'"):
            read(mostly)
    log, said = read_and_hear(mostly.replace("Stopped", "OFF"))
    assert log.actions[:22].max() == 0 and not log.choices[0] and "'OFF', which is read as 0" in said


@pytest.mark.slow
def test_a_sentinel_is_told_from_a_large_value():
    for value in (-9999, -999.25, 32767, 1e30):
        table = with_cell(plant(), 7, "flow", value)
        assert f"'flow' is {value:g} at 1 step" in read_and_hear(table)[1]
        assert kept(read_and_hear(table, missing="split")[0]) == ALL_BUT_7
    assert "far from the other actions" in read_and_hear(with_cell(plant(), 7, "pump", -5000))[1]
    table = plant(flow=980 + np.arange(40), pump=np.tile([0, 65535], 20), terminal=np.arange(40) == 7)
    assert len(read(with_cell(table, 7, "gain", -999), missing="split", action_space=[0, 65535])) == 40
    assert len(read(with_cell(plant(), 7, "pump", 999), missing="split", action_space=spaces.Box(0, 1000))) == 40
    with pytest.raises(ValueError, match="too large for float32"):
        read(plant(flow=1e60))


@pytest.mark.parametrize("labels", [["Total", "Average"], ["Max"], ["Gesamt"], ["TOTAL (40 rows)"]])
def test_totals_are_refused_or_left_out(labels):
    path = saved(text_of(plant()) + "".join(f"{label},20,1500,3,-1\n" for label in labels))
    with pytest.raises(ValueError, match=r"Row 42 .* sums up the steps"):
        read(path)
    assert read_and_hear(path, missing="split")[0] == read(plant())


@pytest.mark.slow
def test_totals_without_a_known_label_are_noticed():
    table = plant().drop(columns="time")
    with pytest.raises(ValueError, match="Row 40 of the table holds the sums"):
        read(pd.concat([table, table.sum().to_frame().T], ignore_index=True))
    numbered = text_of(plant(time=range(40)).rename(columns={"time": "no."}))
    assert "starts with 'yhteensä'" in read_and_hear(saved(numbered + "Yhteensä,20,1500,3,-1\n"))[1]
    with pytest.raises(ValueError, match=r"Row 9 .* holds 'Subtotal'"):
        read(saved(with_line(numbered, 7, lambda _: "Subtotal,20,1500,3,-1")))
    assert len(read(plant(mode=["min", "average"] * 19 + ["average", "max"]))) == 40
    assert len(read(plant(note=[""] * 39 + ["check total flow"], limit=[5] * 20 + ["max"] + [5] * 19))) == 40
    assert len(read(plant(pump=[0, 50, 20, "max"] * 10), action_space=[0, 20, 50, "max"])) == 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda line: line.replace(",7,", ",", 1), "has 6 cells where others have 7"),
        (lambda line: line.replace(".", ",", 1), "has more cells"),
        (lambda line: "\0" * len(line), "holds NUL"),
    ],
)
def test_a_shifted_row_is_refused_or_left_out(change, message):
    text = text_of(plant(hours=5, note="ok"))
    path = saved(with_line(text, 7, change))
    with pytest.raises(ValueError, match=f"Row 9 of plant.csv {message}"):
        read(path)
    log, said = read_and_hear(path, missing="split")
    assert kept(log) == ALL_BUT_7 and ends(log) == [6, 39] and message in said
    assert read(saved(with_line(text, 7, lambda line: line.removesuffix(",ok")))) == read(plant())


@pytest.mark.parametrize("rows", [(5, 6), (5, 30), (5,)])
def test_stray_quotes_swallow_no_rows(rows):
    text = text_of(plant(note=["@" if row in rows else "ok" for row in range(40)])).replace("@", '"')
    with pytest.raises(ValueError, match=r"Line 7 of plant.csv opens a quotation"):
        read(saved(text))


@pytest.mark.slow
def test_a_last_line_that_is_cut_is_left_out():
    for flow in (1200.25 + 37 * np.arange(40), 1200 + np.arange(40)):
        text = text_of(plant(flow=flow)[["level", "pump", "gain", "flow"]]).strip()
        assert len(read(saved(text))) == 40
        for n_lost in (1, 3):
            log, said = read_and_hear(saved(text[:-n_lost]))
            assert kept(log) == [*range(39)] and "cut off" in said
    assert len(read(saved(text_of(plant(countdown=48 - np.arange(40))).strip()))) == 40


def test_units_and_a_footer_are_told_and_a_bad_first_or_last_row_is_neither():
    header, rest = text_of(plant()).split("\n", 1)
    log = read(saved(f"{header}\n,[cm],l/h,%,-\n{rest}Exported 2026-03-04\n"), time="time")
    assert log == read(plant()) and "Row 2 of plant.csv was skipped as a row of units" in str(log) and "footer" in str(log)
    with pytest.raises(ValueError, match="holds 'Shutdown'"):
        read(with_cell(plant(pump=1, gain=1).drop(columns=["time", "level"]), 0, "flow", "Shutdown"), observation="flow")
    for row in (0, 39):
        table = plant().astype(object)
        table.iloc[row, 1:] = "Shutdown"
        with pytest.raises(ValueError, match="holds 'Shutdown'"):
            read(saved(table))


@pytest.mark.parametrize(("written", "firmware"), [("1,250", "2.1"), ("1.250", "2.1")])
def test_a_version_does_not_settle_the_decimal_mark(written, firmware):
    path = saved(f"level;flow;pump;gain;firmware\n{written};1;0;1;{firmware}\n{written};2;1;1;{firmware}\n")
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(path, missing="split")


def test_labels_in_another_script_are_decoded_under_a_plain_header():
    for labels, encoding in ((("закрыт", "открыт"), "cp1251"), (("オフ", "オン"), "cp932"), (("arrêt", "größer"), "cp1252")):
        assert read(saved(text_of(plant(pump=labels * 20)).encode(encoding))).choices == (labels,)


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, contents in files.items():
            archive.writestr(name, contents)
    return data.getvalue()


def test_a_zip_file_may_hold_one_table():
    for suffix in (".csv", ".xlsx"):
        assert read(saved(zipped(log=saved(plant(), suffix).read_bytes()), ".zip")) == read(plant())
    with pytest.raises(ValueError, match=r"holds 2 files, \['may', 'june'\]"):
        read(saved(zipped(may="", june=""), ".zip"))


def test_damage_anywhere_in_a_packed_file_is_named():
    text = text_of(plant()).encode()
    files = [
        gzip.compress(text),
        lzma.compress(text),
        zipped(log=text),
        *(saved(plant(), kind).read_bytes() for kind in (".xlsx",)),
    ]
    parquet = saved(plant(), ".parquet").read_bytes()
    damaged = [data[: len(data) // 2] + b"\xff" * 200 + data[len(data) // 2 + 200 :] for data in files]
    for data in (*damaged, *(data[:-30] for data in (*files, parquet)), parquet[:4] + b"\xff" * 40 + parquet[44:]):
        with pytest.raises(ValueError, match="damaged"):
            read(saved(data))


@pytest.mark.slow
def test_a_small_file_takes_little_memory(monkeypatch):
    monkeypatch.setattr(limits, "_ALWAYS_READ_BYTES", 2**20)
    wide = "level,flow,pump,gain" + "," * 2000 + "\n" + "1\n" * 5000
    repeated = saved(pd.DataFrame({"level": pd.Categorical(["x" * 10_000] * 10_000)}), ".parquet").read_bytes()
    for data in (gzip.compress(b" " * 2**22), zipped(log=b" " * 2**22), wide, repeated):
        with pytest.raises(ValueError, match="nearly all filling"):
            read(saved(data))
    with pytest.raises(ValueError, match="may have 16,384 columns"):
        read(saved(wide.replace("," * 2000, "," * 20_000)))
    book = openpyxl.load_workbook(saved(plant(), ".xlsx"))
    book.active["XFD300"] = "note"
    book.save("plant.xlsx")
    tracemalloc.start()
    logs = read("plant.xlsx"), read(saved(gzip.compress(text_of(plant()).encode())))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert logs[0] == logs[1] and peak < 2**23


def test_a_workbooks_errors_and_formulas_are_named():
    table = plant().drop(columns="time").astype(object)
    for cell, message in (("#N/A", "holds '#N/A'"), ("=A2+1", "holds a formula that has no value")):
        table.iloc[7] = cell
        with pytest.raises(ValueError, match=f"Row 9 of plant.xlsx, column 'level', {message}"):
            read(saved(table, ".xlsx"))
    archive = zipfile.ZipFile("plant.xlsx")
    computed = {
        name: archive.read(name).replace(b"<v></v>", b"<v>7</v>").replace(b"<v />", b"<v>7</v>") for name in archive.namelist()
    }
    assert read(saved(zipped(**computed)), observation="level", action_space=spaces.Box(0, 9)).rewards[7] == 7


def rewritten(path, change):
    archive = zipfile.ZipFile(path)
    return saved(zipped(**{name: change(archive.read(name)) for name in archive.namelist()}))


@pytest.mark.slow
def test_a_stored_result_vouches_only_for_its_own_formula():
    path = saved(plant(gain="=B2", note=["=1+1"] + [None] * 39), ".xlsx")
    for stored in (b"<v>0</v>", b"<v></v>"):

        def store(data, stored=stored):
            data = re.sub(rb"(?<=</f>)<v ?/>|(?<=</f>)<v></v>", stored, data)
            return data.replace(b"1+1</f>" + stored, b"1+1</f><v>2</v>")

        with pytest.raises(ValueError, match="column 'gain', holds a formula that has no value"):
            read(rewritten(path, store))
        assert len(read(rewritten(path, store), reward=None)) == 40
    computed = rewritten(path, lambda data: store(data, b"<v>0</v>").replace(b'fullCalcOnLoad="1"', b""))
    assert not read(computed).rewards.any()


def test_a_strict_workbook_is_named():
    pattern = rb"http://schemas\.openxmlformats\.org/(spreadsheetml|officeDocument)/2006/"
    with pytest.raises(ValueError, match="Strict Open XML, save it"):
        read(rewritten(saved(plant(), ".xlsx"), lambda data: re.sub(pattern, rb"http://purl.oclc.org/ooxml/\1/", data)))


def test_an_unused_column_may_hold_anything():
    table = plant(raw=[b"\xff\x00"] * 40, trace=[["a", "b"]] * 40, pair=[{"x": b"\xff"}] * 40, vector=list(np.eye(40)))
    assert read(table) == read(saved(table, ".parquet")) == read(plant()) and table["raw"][0] == b"\xff\x00"
    assert read(saved(table, ".parquet"), reward=lambda rows: rows["gain"]) == read(plant())
    limit = csv.field_size_limit()
    assert read(saved(plant(note=["x" * 140_000] + [""] * 39))) == read(plant()) and csv.field_size_limit() == limit


@pytest.mark.slow
def test_a_header_that_stands_too_low_is_refused_with_the_limit():
    assert read(saved("note\n" * 99 + text_of(plant()))) == read(plant())
    for note in ("note\n", "tag,unit,range\n"):
        with pytest.raises(ValueError, match="looked for in the first 100 rows"):
            read(saved(note * 100 + text_of(plant())))
