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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


SPELLINGS = [
    "%Y%m%dT%H%M%S",
    "%Y%m%dT%H%M%S.%fZ",
    "%Y%m%d_%H%M%S",
    "%Y%m%d %H:%M:%S",
    "%Y-%m-%d_%H-%M-%S",
    "%Y-%m-%d-%H.%M.%S.%f",
    "%Y:%m:%d %H:%M:%S",
    "DT#%Y-%m-%d-%H:%M:%S",
    "%Y-%m-%dT%H:%M:%S+01:00[Europe/Berlin]",
    "%Y-%m-%d %H:%M:%S +0000 UTC",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S EST %Y",
    "%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)",
    "%a, %d %b %Y %H:%M:%S -0700",
    "%B %dth, %Y at %I:%M:%S%p",
    "[%d/%b/%Y:%H:%M:%S +0000]",
    "%d%b%y:%H:%M:%S",
    "%d-%b-%y %I.%M.%S.%f %p",
    "%d.%m.%Y %H.%M.%S",
    "%d.%m.%Y klo %H.%M",
    "%d/%m/%Y %Hh%M",
    "%H:%M:%S %d/%m/%Y",
    "%Y年%m月%d日 %H:%M:%S",
    "%Y年%m月%d日%H時%M分%S秒",
    "%Y. %m. %d. %p %I:%M:%S",
    "%d/%m/%Y %I:%M:%S %p",
    " %m/%d  %H:%M:%S",
    "%b %d %H:%M:%S",
    "%d.%m. %H:%M",
]


@pytest.mark.slow
@pytest.mark.parametrize("layout", SPELLINGS)
def test_usual_spellings_are_read_across_new_year(layout):
    table = plant(start="2025-12-30 18:00", period="90min")
    text = table["time"].dt.strftime(layout)
    for morning, afternoon in [("AM", "PM"), ("a. m.", "p. m."), ("오전", "오후")][: 1 + 2 * ("%p" in layout)]:
        spelt = table.assign(time=text.str.replace("AM", morning).str.replace("PM", afternoon))
        log = read(spelt, time="time")
        assert log == read(table) and log._step_seconds == 5400


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "layout", "names"),
    [
        ("2026-02-27", "%d-{}-%y %H:%M", ["Feb", "Mrz"]),
        ("2026-04-29", "%d. {} %Y %H:%M", ["April", "Mai"]),
        ("2026-06-29", "%d {} %Y %H:%M", ["juin", "juil."]),
        ("2026-03-30", "mar, %d de {} de %Y %H:%M", ["marzo", "abril"]),
        ("2026-10-30", "%d {} %Y %H:%M", ["paź", "lis"]),
        ("2026-09-29", "%d {} %Y %H:%M", ["rujna", "listopada"]),
        ("2026-04-29", "%d {} %Y г. %H:%M", ["апреля", "мая"]),  # noqa: RUF001
        ("2026-01-30", "%d {} %Y %H:%M", ["Oca", "Şub"]),
    ],
)
def test_months_in_other_languages_lose_no_rows(start, layout, names):
    table = plant(start=start, period="3h")
    text = [time.strftime(layout.format(names[time.month != table["time"][0].month])) for time in table["time"]]
    assert read(table.assign(time=text), time="time", missing="split") == read(table)


def test_a_spelling_that_is_not_understood_is_refused_and_not_left_out():
    table = plant(start="2026-02-25", period="3h")
    table["time"] = table["time"].dt.strftime("%d %b %Y %H:%M").str.replace("Mar", "Xyz")
    with pytest.raises(ValueError, match=r"Row 32 .* holds '01 Xyz 2026 00:00', which is no time"):
        read(table, time="time", missing="split")


def test_a_day_without_a_year_may_be_a_leap_day_or_end_at_24():
    table = plant(start="2024-02-27", period="3h")
    text = (table["time"].dt.strftime("%m/%d  ") + (table["time"].dt.hour + 3).astype(str) + ":00:00").tolist()
    assert read(table.assign(time=text), time="time") == read(table)


ROWS = np.arange(400)
MOMENTS = pd.Timestamp("2026-03-04 10:50") + pd.to_timedelta(ROWS * 25, unit="s")


@pytest.mark.parametrize(
    "times",
    [
        MOMENTS.strftime("%M:%S.0"),
        MOMENTS.strftime("%M:%S"),
        MOMENTS.strftime("%I:%M:%S"),
        (2**32 - 5000 + 100 * ROWS) % 2**32,
        (2**31 - 5000 + 100 * ROWS + 2**31) % 2**32 - 2**31,
        500 * ROWS % 2**16,
        (86_000 + 10 * ROWS) % 86_400,
        (7 + ROWS) % 60,
    ],
)
def test_a_clock_that_wraps_keeps_its_order(times):
    assert read(plant(400, time=times), time="time") == read(plant(400))


@pytest.mark.parametrize(
    "times",
    [
        np.where(ROWS < 250, 5000 + ROWS, ROWS - 247),
        np.where(ROWS < 250, 3 + ROWS, ROWS - 245),
        np.where(ROWS < 250, 157 + ROWS, ROWS - 243),
        MOMENTS.where(ROWS < 250, MOMENTS - (MOMENTS[250] - pd.Timestamp("2000-01-01"))),
    ],
)
def test_rows_keep_their_order_after_a_reboot(times):
    log, said = read_and_hear(plant(400, time=times), time="time")
    assert kept(log) == ROWS.tolist() and ends(log) == [249, 399] and not log.terminated.any() and "was reset 1 time" in said


@pytest.mark.parametrize("missing", ["error", "split"])
@pytest.mark.parametrize(
    "times",
    [
        MOMENTS.where(ROWS < 250, MOMENTS - pd.Timedelta("310s")),
        MOMENTS.where(ROWS < 250, MOMENTS - pd.Timedelta("1h")),
        MOMENTS.strftime("%Y-%m-%d %I:%M:%S"),
        (MOMENTS + pd.Timedelta("12h")).strftime("2026-03-04 %H:%M:%S"),
        (MOMENTS + pd.Timedelta("8D12h")).strftime("%Y-%m-%d %H:%M:%S").str.replace("03-12", "12-03"),
        np.where(ROWS < 250, ROWS, ROWS - 129.7),
    ],
)
def test_rows_are_not_sorted_on_a_guess(times, missing):
    with pytest.raises(ValueError, match="goes back in time"):
        read(plant(400, time=times), time="time", missing=missing)


@pytest.mark.slow
def test_rows_that_only_stand_in_the_wrong_place_are_sorted():
    late = [1, 0, *range(2, 90), *range(99, 200), *range(90, 99), *range(200, 400)]
    overlapping = [*range(150, 400), *range(170)]
    for times, order in ((MOMENTS, np.roll(ROWS, 150)), (MOMENTS, late), (100 + ROWS, late), (100 + ROWS, overlapping)):
        table = plant(400, time=times)
        assert read_and_hear(table.iloc[order], time="time")[0] == read(table)


def test_the_first_of_each_month_is_not_read_as_days_in_january():
    table = plant(start="2020-01-01", period="MS")
    assert read(table.assign(time=table["time"].dt.strftime("%d/%m/%Y")), time="time") == read(plant())


@pytest.mark.parametrize("period", [1.05, 1.3, 1.5, 1.7, 2.5, 0.95, 63])
def test_stamps_that_are_coarser_than_the_loggers_drift_show_no_gap(period):
    times = (MOMENTS[0] + pd.to_timedelta(period * ROWS, unit="s")).floor("min" if period > 60 else "s")
    log = read(plant(400, time=times), time="time")
    assert log == read(plant(400)) and log._step_seconds == pytest.approx(period, rel=0.01)


def test_samples_that_are_lost_at_random_are_gaps():
    table = plant(400, period="1s").drop(index=[20, 31, 90, 200, 215, 330])
    assert ends(read_and_hear(table, time="time")[0]) == [19, 30, 89, 199, 214, 329, 399]


@pytest.mark.parametrize(
    ("name", "first", "step", "seconds"),
    [
        ("time", 720_000_000, 10_000, None),
        ("time", 1_700_000_000, 1000, None),
        ("time", 720 * 10**9, 4 * 10**6, None),
        ("uptime", 1_700_000_000, 10, None),
        ("TimeUS", 720_000_000, 10_000, 0.01),
        ("time", 1_700_000_000, 900, 900),
        ("time", 720_000_000, 86_400, 86_400),
    ],
)
def test_a_counter_since_boot_is_not_unix_time(name, first, step, seconds):
    table = plant().drop(columns="time").assign(**{name: first + step * np.arange(40)})
    assert read(table, time=name)._step_seconds == seconds


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "start"), [("America/Chicago", "2026-11-01"), ("America/Santiago", "2026-04-04 21:00")])
def test_the_repeated_hour_is_known_in_any_zone_and_refused_once_sorted(zone, start):
    times = pd.date_range(start, periods=40, freq="10min", tz=zone).tz_localize(None)
    table = plant(time=times + pd.to_timedelta(np.random.default_rng(0).uniform(0, 5, 40), unit="s"))
    assert read(table, time="time") == read(plant())
    with pytest.raises(ValueError, match="the hour that repeats"):
        read(table.sort_values("time"), time="time")
    assert len(read_and_hear(table.sort_values("time"), time="time", missing="split")[0]) == 28


@pytest.mark.parametrize("layout", ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+05:30", "%Y%m%dT%H%M%S", "%a %b %d %X EST %Y"])
def test_the_reward_function_sees_the_hour_as_it_is_written(layout):
    table = plant(period="20min")
    log = read(table.assign(time=table["time"].dt.strftime(layout)), reward=lambda rows: rows["time"].dt.hour)
    assert log.rewards.tolist() == table["time"].dt.hour.tolist()
