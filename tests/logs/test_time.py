"""Timestamps: order, repeats and gaps."""

import numpy as np
import pandas as pd
import pytest

from tests.logs.tables import ends, kept, plant, read, read_and_hear, saved, with_cell

pytestmark = pytest.mark.usefixtures("empty_folder")


def since_1970(times):
    return (times - pd.Timestamp(0)).dt.total_seconds()


def written(layout):
    return lambda times: times.dt.strftime(layout)


FORMS = {
    "as stored": lambda times: times,
    "with a zone": lambda times: times.dt.tz_localize("Asia/Tokyo"),
    "ISO": written("%Y-%m-%dT%H:%M:%S.%fZ"),
    "an offset": written("%Y-%m-%d %H:%M:%S+05:30"),
    "day first": written("%d/%m/%Y %H:%M:%S"),
    "month first": written("%m/%d/%Y %I:%M:%S %p"),
    "two digits for the year": written("%d.%m.%y %H:%M:%S,0"),
    "the month's name": written("%d-%b-%y %H:%M:%S"),
    "in words": written("%A, %B %d, %Y %H:%M:%S CET"),
    "the time of day": written("%H:%M:%S"),
    "all digits": written("%Y%m%d%H%M%S"),
    "epoch seconds": since_1970,
    "epoch milliseconds": lambda times: (since_1970(times) * 1000).astype("int64"),
    "Excel's days": lambda times: (since_1970(times) / 86_400 + 25_569).round(6),
    "a duration": lambda times: times - times[0],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_shows_the_order_and_the_gap(form):
    table = plant(start="2026-03-04 23:57:00")
    table["time"] = FORMS[form](table["time"])
    assert read(saved(table)) == read(saved(table), time="time") == read(table, time="time")

    faulty = saved(pd.concat([table[:10], table[11:30], table[25:]])[::-1])
    log, said = read_and_hear(faulty, time="time")
    assert kept(log) == [*range(10), *range(11, 40)] and ends(log) == [9, 39] and not log.terminated.any()
    assert log._step_seconds == pytest.approx(10, rel=1e-3) and np.isnan(log.next_observations[9]).all()
    for done in ("put in order", "repeats: 5 rows", "at 1 gap of up to 20"):
        assert done in said and done in str(log)
    log, said = read_and_hear(faulty)
    assert len(log) == 44 and "falls" in said and "Pass time='time'" in said
    assert read(faulty, time=False) == log


@pytest.mark.parametrize(
    ("rows", "message"),
    [([*range(10), *range(30, 40)], "jumps in 1 row (first in row 30)"), ([0, 1, 2, 2, 3, 4], "repeats in 1 row")],
)
def test_without_time_a_fault_is_named(rows, message):
    assert message in read_and_hear(plant().iloc[rows])[1]
    assert message in read_and_hear(plant().set_index("time").iloc[rows].rename_axis(None))[1].replace(
        "2026-03-04 10:05:00", "30"
    )


def test_joined_exports_with_an_index_of_timestamps_are_merged():
    table = plant().set_index("time").rename_axis(None)
    path = saved(table[20:].to_csv() + table[:25].to_csv())
    assert read_and_hear(path, time="index")[0] == read(plant())
    with pytest.raises(ValueError, match=r"Row 22 of plant.csv repeats the header"):
        read(path)
    assert "time='index'" in read_and_hear(saved(table[::-1].to_csv()))[1]


def test_shuffled_rows_are_sorted():
    table = plant(time=np.arange(40) / 2).rename(columns={"time": "Time (min)"})
    log, _ = read_and_hear(table.sample(frac=1, random_state=0), time="time (min)")
    assert log == read(table) and log._step_seconds == 30
    assert "falls" in read_and_hear(table.sample(frac=1, random_state=0))[1]


def test_other_columns_are_not_taken_for_a_clock():
    random = np.random.default_rng(0)
    table = plant(time=random.uniform(1, 9, 40), T=np.arange(40) ** 2, date="2026-03-04", version="1.2.3", exported="10:00")
    assert read(table)._step_seconds is None
    assert read(table.assign(date=np.repeat(["2026-03-04", "2026-03-05", "2026-03-08", "2026-03-09"], 10))).n_episodes == 1


def test_dates_and_times_may_stand_apart():
    table = plant(period="6h").drop(index=[20, 21, 22, 23])
    table = table.assign(Date=table["time"].dt.strftime("%d/%m/%Y"), time=table["time"].dt.time)
    assert "time=['Date', 'time']" in read_and_hear(saved(table))[1]
    log, _ = read_and_hear(saved(table, ".xlsx"), time=["Date", "time"])
    assert ends(log) == [19, 39] and log._step_seconds == 6 * 3600


def test_an_open_order_of_day_and_month_is_told():
    table = plant(8, period="12h")
    for layout, first in (("%d/%m/%Y %H:%M", "day"), ("%m/%d/%Y %H:%M", "month")):
        assert f"with the {first} first" in str(read(table.assign(time=table["time"].dt.strftime(layout)), time="time"))


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%d %H:%M:%S%z", "%d.%m.%Y %H:%M %Z"])
def test_the_end_of_daylight_saving_is_no_repeat(layout):
    times = pd.date_range("2026-10-25 00:00", periods=40, freq="10min", tz="Europe/Berlin")
    table = plant(time=times.strftime(layout))
    assert read(table, time="time") == read(table) == read(plant())
    assert read_and_hear(table[::-1], time="time")[0] == read(plant())


def test_an_hour_that_is_exported_twice_is_a_repeat_on_that_night_too():
    table = plant(start="2026-10-25 00:00", period="10min")
    assert read_and_hear(pd.concat([table[:18], table[12:]]), time="time")[0] == read(table)


def test_jitter_is_no_gap_and_an_extra_row_is_named():
    seconds = np.arange(400) + np.random.default_rng(0).uniform(-0.24, 0.24, 400)
    seconds[100:102] = 100.7, 101
    seconds[99] = 99
    table = plant(400, time=1.7e9 + seconds)
    assert read(table, time="time")._step_seconds == pytest.approx(1, rel=0.02) and read(table).n_episodes == 1
    table = plant(time=[*range(20), 19.5, *range(20, 39)])
    assert "much sooner" in read_and_hear(table, time="time")[1] and "moves too little" in read_and_hear(table)[1]


def test_each_episode_may_have_its_own_clock():
    table = plant(time=np.arange(40) % 10, run=np.repeat(list("dcab"), 10))
    log = read(table, episode="run")
    assert ends(log) == [9, 19, 29, 39] and log == read(table, episode="run", time="time") == read(table, time="time")
    assert read_and_hear(table.sort_values("time", kind="stable"), episode="run", time="time")[0] == log
    assert read_and_hear(table[::-1], episode="run", time="time")[0] == log
    assert "falls in 3 rows" in read_and_hear(table)[1]


def test_a_gap_is_never_a_terminal_state():
    table = plant(run=np.repeat([1, 2, 3, 4], 10)).drop(index=[14, 15])
    for terminated, expected in ((None, []), (True, [9, 19, 29, 39])):
        log, _ = read_and_hear(table, time="time", episode="run", terminated=terminated)
        assert ends(log) == [9, 13, 19, 29, 39] and log.observations[log.terminated, 0].tolist() == expected


def test_rows_that_differ_at_one_time_or_have_none_are_refused_or_left_out():
    table = plant()
    for value, message, lost in (
        (table["time"][6], "Row 7 of the table has the time of row 6, but other values", [6, 7]),
        ("Bad", "Row 7 of the table, column 'time', holds 'Bad', which is no time", [7]),
    ):
        faulty = with_cell(table, 7, "time", value)
        with pytest.raises(ValueError, match=message):
            read(faulty, time="time")
        log, said = read_and_hear(faulty, time="time", missing="split")
        assert kept(log) == np.delete(range(40), lost).tolist() and ends(log) == [lost[0] - 1, 39] and "Left out" in said
    with pytest.raises(ValueError, match="too coarse"):
        read(table.assign(time=table["time"].dt.floor("min")), time="time", missing="split")
