"""Historians' exports: a row for each tag and time, tags with their own times, and values that are stored on change."""

import numpy as np
import pandas as pd
import pytest

from sb3_sgmm import Log
from tests.logs.tables import ends, kept, plant, read, read_and_hear, saved, with_cell

pytestmark = pytest.mark.usefixtures("empty_folder")
ROWS = np.arange(60)
#: A pump that is set now and then, and a flow that seldom moves.
RESTING = {"pump": np.repeat(2 + np.arange(9) / 7, [3, 9, 1, 1, 14, 6, 2, 20, 4]), "flow": np.where(ROWS < 25, 5.5, 7.25)}


def long(table, *kept_columns):
    return table.melt(["time", *kept_columns], var_name="tag")


def by_time(rows):
    return rows.sort_values("time", kind="stable")


def on_change(rows):
    return rows[rows["value"] != rows.groupby("tag")["value"].shift()]


def text(rows, **columns):
    return pd.DataFrame({name: make(rows) if callable(make) else make for name, make in columns.items()}).to_csv(index=False)


def written(layout):
    return lambda rows: rows["time"].dt.strftime(layout)


def influx(rows):
    blocks = []
    for number, (tag, own) in enumerate(rows.groupby("tag", sort=False)):
        times = own["time"].dt.strftime("%Y-%m-%dT%H:%M:%SZ")
        columns = {"": "", "result": "", "table": number, "_start": times.iloc[0], "_time": times, "_value": own["value"]}
        block = pd.DataFrame(columns | {"_field": tag, "_measurement": "tank"} | ({"host": "a"} if number % 2 else {}))
        notes = "#group,false,false,true,false,false,true,true\n#datatype,string,long,dateTime,dateTime,double,string,string\n"
        blocks.append(f"{notes}#default,_result,,,,,,\n{block.to_csv(index=False)}")
    return "\n".join(blocks)


EXPORTS = {
    "PI": lambda r: text(r, tag=r["tag"].str.upper(), time=written("%d-%b-%y %H:%M:%S"), value=r["value"], status=0),
    "IP.21": lambda r: text(
        r, NAME=r["tag"], IP_TREND_TIME=written("%d-%b-%y %H:%M:%S.0"), IP_TREND_VALUE=r["value"], IP_TREND_QSTATUS="Good"
    ),
    "Ignition": lambda r: text(
        r,
        tagpath=r["tag"],
        intvalue=r["value"].where(r["tag"] == "level"),
        floatvalue=r["value"].where(r["tag"] != "level"),
        dataintegrity=192,
        t_stamp=(r["time"] - pd.Timestamp(0)) // pd.Timedelta("1ms"),
    ),
    "InfluxDB": influx,
    "Home Assistant": lambda r: text(r, entity_id=r["tag"], state=r["value"], last_changed=written("%Y-%m-%dT%H:%M:%S.000Z")),
    "date and time apart": lambda r: text(
        by_time(r), Date=written("%m/%d/%Y"), Time=written("%X"), Tag=r["tag"], Val=r["value"]
    ),
    "newest first": lambda r: by_time(r)[::-1].to_csv(index=False),
    "names of its own": lambda r: "Anlage 7\n\n" + r.set_axis(["Zeit", "Stelle", "Ist"], axis=1).to_csv(sep=";", decimal=","),
}


@pytest.mark.slow
@pytest.mark.parametrize("export", EXPORTS)
def test_a_long_table_reads_as_the_wide_one(export):
    table = plant(120, start="2026-03-04 23:50", other=1.5)[["time", "other", "level", "flow", "pump", "gain"]]
    log = read(saved(EXPORTS[export](long(table))))
    assert log == read(table) and log._step_seconds == 10


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_any_kind_of_file_may_be_long_and_a_reward_function_reads_any_tag(suffix):
    arguments = {"reward": lambda rows: rows["price"] * rows["time"].dt.minute, "time": "time"}
    table = plant(price=np.arange(40) // 30 + 1.5)
    assert read(saved(long(table), suffix), **arguments) == read(table, **arguments)


@pytest.mark.slow
def test_tags_may_be_numbers_or_in_any_code_page():
    rows = long(plant()).replace({"tag": {"level": 11, "flow": 12, "pump": 13, "gain": 14}}).rename(columns={"tag": "tagid"})
    assert kept(read(saved(rows), observation=[11, 12], action=13, reward=14)) == kept(read(plant()))
    rows = long(plant().rename(columns={"flow": "průtok"})).to_csv(index=False).encode("cp1250")
    assert read(saved(rows), observation=["level", "průtok"]).observations[1, 1] == 1237.25


@pytest.mark.slow
@pytest.mark.parametrize("lags", [(0.015, 0.04, 0.02), (-0.3, 0.2, 0), (2, 4, -4), (0, 0, 0)])
def test_tags_that_are_stamped_apart_come_together(lags):
    jitter = 0.3 if any(lags) else 1.7
    rows = long(plant())
    seconds = rows["tag"].map(dict(zip(["flow", "pump", "gain"], lags, strict=True))).fillna(0)
    rows["time"] += pd.to_timedelta(seconds + np.random.default_rng(0).uniform(-jitter, jitter, len(rows)), unit="s")
    assert read(rows) == read(by_time(rows)) == read(plant())


@pytest.mark.slow
def test_values_that_are_stored_on_change_are_held():
    table = plant(60, **RESTING)
    rows = on_change(long(table))
    log, said = read_and_hear(rows)
    assert log == read(table) == read(rows, period="10s") and "'flow' in 58 rows, 'pump' in 51 rows" in said
    assert read(rows, period=30) == read(table[::3]) == read(table, period=30)
    sparse = rows.pivot(index="time", columns="tag", values="value")
    assert read(saved(sparse.reset_index()), period=10) == read_and_hear(sparse, time="time")[0] == log


def test_a_value_that_comes_at_any_moment_is_not_seen_before_it():
    random = np.random.default_rng(0)
    times = {name: np.append(0, np.sort(random.uniform(0, 3000, 99))) for name in ("level", "flow", "pump", "gain")}
    rows = pd.concat(pd.DataFrame({"time (s)": each, "tag": name, "value": each}) for name, each in times.items())
    log = read(rows, period=20)
    assert log.observations[:, 0].tolist() == [times["level"][times["level"] <= 20 * row].max() for row in range(len(log))]
    log, said = read_and_hear(rows)
    assert log._step_seconds == 15 and "no fixed period" in said


def test_each_tag_may_have_a_column_of_time():
    table = plant(60, **RESTING).drop(columns="gain")
    parts = [
        own.drop(columns="tag").set_axis([f"{tag} time", tag], axis=1) for tag, own in on_change(long(table)).groupby("tag")
    ]
    path = saved(pd.concat([part.reset_index(drop=True) for part in parts], axis=1))
    assert read(path, reward=None, time=["flow time", "level time", "pump time"], period=10) == read(table, reward=None)


@pytest.mark.parametrize("name", ["level", "flow", "pump"])
def test_lost_samples_are_not_made_up(name):
    rows = long(plant(60, flow=ROWS // 4))
    log, said = read_and_hear(rows.drop(rows.index[rows["tag"] == name][21:24]))
    assert kept(log) == [*range(21), *range(24, 60)] and ends(log) == [20, 59] and f"'{name}' in 3 rows" in said


def test_an_outage_is_not_held_through():
    table = plant(60, **RESTING)
    table.loc[40:, "time"] += pd.Timedelta("30D")
    log, said = read_and_hear(on_change(long(table)), period=10)
    assert kept(log) == ROWS.tolist() and ends(log) == [39, 59] and "30 days" in said


@pytest.mark.slow
def test_a_bad_sample_spoils_the_rows_until_the_next():
    rows = on_change(long(plant(60, **RESTING))).assign(Status="Good")
    row = rows.index[rows["tag"] == "pump"][1]
    expected = [0, 1, 2, *range(12, 60)]
    assert kept(read_and_hear(with_cell(rows, row, "Status", "Bad"), quality="Status")[0]) == expected
    assert "Pass quality='Status'" in read_and_hear(with_cell(rows, row, "Status", "Bad"))[1]
    assert kept(read_and_hear(with_cell(rows, row, "value", "unavailable"), missing="split")[0]) == expected
    with pytest.raises(ValueError, match="Row 2026-03-04 10:00:30 of the table, column 'pump', holds 'unavailable'"):
        read(with_cell(rows, row, "value", "unavailable"))


@pytest.mark.slow
def test_mode_and_episode_may_be_tags_or_columns():
    table = plant(60, MODE=np.where(ROWS // 10 == 2, "MAN", "AUTO"), batch=ROWS // 30)
    arguments = {"mode": "MODE", "episode": "batch"}
    stopwatch = table.assign(time=ROWS % 30)
    for rows in (long(table), long(table, "MODE", "batch"), long(stopwatch, "batch")):
        log = read(rows, **arguments)
        assert log == read(table, **arguments) and np.flatnonzero(log._manual).tolist() == [*range(20, 30)]
    assert "Pass mode='MODE'" in read_and_hear(long(table))[1]
    with pytest.raises(ValueError, match="clock starts again"):
        read(long(stopwatch), mode=False)


@pytest.mark.slow
def test_the_repeated_hour_keeps_its_rows_or_is_named():
    times = pd.date_range("2026-10-24 23:00", periods=60, freq="10min", tz="Europe/Berlin")
    table = plant(60, time=times, **RESTING)

    def local(rows):
        return rows.assign(time=rows["time"].dt.tz_localize(None))

    assert read(local(long(table))) == read(local(by_time(long(table)))) == read(table)
    changes = on_change(long(table))
    assert read(local(by_time(changes)), period=600) == read(local(by_time(changes))[::-1], period=600) == read(table)
    # The flow's one sample at 02:10, and the pump's at 02:40, could belong to either pass.
    assert kept(read_and_hear(local(changes))[0]) == [*range(19), *range(28, 60)]
    with pytest.raises(ValueError, match="the hour that repeats"):
        read(by_time(local(long(table))))
    log, _ = read_and_hear(by_time(local(long(table))), missing="split")
    assert kept(log) == [*range(18), *range(30, 60)] and ends(log) == [17, 59]


@pytest.mark.slow
def test_a_tag_of_several_devices_is_not_taken_for_one():
    rows = pd.concat([long(plant()).assign(host="a"), long(plant(flow=3.5)).assign(host="b")], ignore_index=True)
    with pytest.raises(ValueError, match="several values at one time, which differ in 'host'"):
        read(rows)
    rows.loc[rows["host"] == "b", "time"] += pd.Timedelta("5s")
    assert "differ in 'host'" in read_and_hear(by_time(rows))[1]
    assert "Dropped as exact repeats" in read_and_hear(pd.concat([long(plant()), long(plant())[:5]]))[1]


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda rows: rows, {"action": "pmup"}, "no such tag in its column 'tag'. Did you mean 'pump'"),
        (lambda rows: rows, {"time": False}, "time=False cannot apply"),
        (lambda rows: rows, {"period": "soon"}, "period must be a positive number"),
        (lambda rows: rows, {"period": 1e-6}, "A log may have"),
        (lambda rows: rows.assign(time="x"), {}, "holds the time, with time="),
        (lambda rows: rows.rename(columns={"value": "low"}).assign(high=rows["value"]), {}, "Rename that column to 'value'"),
        (lambda rows: pd.concat([rows, rows[:1].assign(value=9)]), {}, "but other values"),
        (lambda rows: saved(rows.to_csv(index=False).replace("1237.25", "1237,25")), {}, "Row 43 of plant.csv has more cells"),
    ],
)
def test_what_cannot_be_read_is_named(change, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(change(long(plant())), **arguments)


def test_a_period_needs_a_time():
    with pytest.raises(ValueError, match="period needs the times"):
        Log.read(plant().drop(columns="time"), "level", "pump", period=10)
