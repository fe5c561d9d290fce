"""Reading, recording and writing logs."""

import bz2
import gzip
import lzma
import warnings

import gymnasium as gym
import numpy as np
import openpyxl
import pandas as pd
import pytest
from gymnasium import spaces

from sb3_sgmm._log import Log
from sb3_sgmm.logs import _data as limits

CLEAN = "run,Füllstand,goal,pump,gain\nA,1250.5,0.25,off,-1.5\nA,998,0.5,high,2\nB,-3.125,0.75,low,0\nB,4,1,off,1e-3\n"
COLUMNS = {"observation": ["Füllstand", "goal"], "action": "pump", "reward": "gain", "episode": "run"}
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read_text(text, **changes):
        (tmp_path / "plant.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return Log.read(tmp_path / "plant.csv", **(COLUMNS | changes))

    return read_text


def table(**columns):
    size = len(next(iter(columns.values())))
    return pd.DataFrame({"x": np.arange(size) / 2, "a": np.arange(size) % 2, "r": np.ones(size)} | columns)


def test_a_table_becomes_steps(read):
    log = read(CLEAN)
    assert log.observations.tolist() == [[1250.5, 0.25], [998, 0.5], [-3.125, 0.75], [4, 1]]
    np.testing.assert_array_equal(log.next_observations[:, 0], [998, np.nan, 4, np.nan])
    assert log.actions.ravel().tolist() == [2, 0, 1, 2] and log.choices == (("high", "low", "off"),)
    assert log.episode_returns.tolist() == [0.5, 0.001] and not log.terminated.any()
    assert log.action_space == spaces.Discrete(3) and log.observation_columns == ("Füllstand", "goal")


SAVED_OTHERWISE = {
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "decimal commas in Windows' encoding": GERMAN.encode("cp1252"),
    "thousands": GERMAN.replace("1250", "1.250"),
    "quoted thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "a title": 'Pump 7, "north" hall\n\nsep=;\n' + GERMAN,
    "empty rows": CLEAN.replace("\nA,998", "\n\n,,,,\n \nA,998") + "\n\n",
    "another case": CLEAN.replace("Füllstand", " FÜLLSTAND ").replace("high", "high."),
    "a typeset minus": CLEAN.replace("-3", "\u22123"),
    "separators at the ends": CLEAN.replace("\n", ",\n").replace("gain,", "gain"),
    "negatives as accounts write them": CLEAN.replace("-3.125", "(3.125)").replace("-1.5", "1.5-"),
    "wide digits": CLEAN.replace("998", "\uff19\uff19\uff18"),
    "a row of units": CLEAN.replace("gain\n", "gain\n,cm,1/s,,-\n"),
    "units and a rule": CLEAN.replace("gain\n", "gain\n-,m3,1,%,EUR\n---,---,---,---,---\n"),
    "a footer": CLEAN + "\n4 rows exported\nPages:,1\nExported by,admin,today\n\x1a",
    "a note of two lines": CLEAN.replace("gain\n", "gain,note\n").replace(",2\n", ',2,"see 2,\nand 3"\n'),
    "no last line end": CLEAN.strip(),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAVED_OTHERWISE)
def test_a_file_saved_otherwise_reads_the_same(read, form):
    log, clean = read(SAVED_OTHERWISE[form], action_space=["high", "low", "off"]), read(CLEAN)
    assert log == clean


def test_names_choose_the_code_page(read):
    log = read(CLEAN.replace("Füllstand", "уровень").encode("cp1251"), observation="уровень")
    assert log.observations[0] == 1250.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n\n" + CLEAN.replace("998", ""), "Row 5 of plant.csv, column 'Füllstand', is empty"),
        (CLEAN.replace("0.75", "n/a"), "Row 4 of plant.csv, column 'goal', holds 'n/a'"),
        (CLEAN.replace(",2\n", ",inf\n"), "Row 3 of plant.csv, column 'gain', holds 'inf'"),
        (CLEAN.replace("low", "NaN"), "Row 4 of plant.csv, column 'pump', holds 'NaN'"),
        (CLEAN.replace("B,4", "A,4"), "Row 5 of plant.csv, column 'run', holds 'A', an episode that was interrupted"),
        (CLEAN.replace("0.5,high", "0,5,high"), "Row 3 of plant.csv has more cells"),
        (CLEAN.replace("998", "9\0\0"), "Row 3 of plant.csv holds NUL"),
        (CLEAN + "Total,2249,2.5,off,0.5\n", "Row 6 of plant.csv, column 'run', holds 'Total'"),
        (CLEAN.replace("goal", "goals"), "no column 'goal' in plant.csv. Did you mean 'goals'"),
        (CLEAN.replace("gain", "gain,goal"), "2 columns of plant.csv are called 'goal'"),
        ("", "holds no table"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_mark_that_could_be_either_is_not_guessed(read):
    text, columns = "x;a\n1,250;0\n998;1\n", {"observation": "x", "action": "a", "reward": None, "episode": None}
    with pytest.raises(ValueError, match=r"Row 2 .* column 'x', holds '1,250', .* decimal="):
        read(text, **columns)
    assert [read(text, **columns, decimal=mark).observations[0, 0] for mark in ",."] == [1.25, 1250]
    assert read(text.replace("a\n", "a;y\n").replace(";0", ";0;0,5"), **columns).observations[0, 0] == 1.25


def test_a_workbook_is_searched_for_the_table(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    rows = [["Plant 7"], [], *(line.split(",") for line in CLEAN.splitlines())]
    rows[3][1], rows[5][1], rows[5][2] = 1250.5, -3.125, "0,75"
    sheet = book.create_sheet("May")
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "plant.xlsx")
    assert Log.read(tmp_path / "plant.xlsx", **COLUMNS) == read(CLEAN)
    book.copy_worksheet(sheet)["C5"] = None
    book.save(tmp_path / "plant.xlsx")
    with pytest.raises(ValueError, match="Choose one with sheet="):
        Log.read(tmp_path / "plant.xlsx", **COLUMNS)
    with pytest.raises(ValueError, match=r"Row 5 of plant\.xlsx, column 'goal', is empty"):
        Log.read(tmp_path / "plant.xlsx", **COLUMNS, sheet="may copy")


def test_too_large_a_log_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 3)
    for make in (lambda: read(CLEAN), lambda: Log.read(table(r=[0] * 4), "x", "a"), lambda: Log.record("CartPole-v1", int, 4)):
        with pytest.raises(ValueError, match=r"may have 3 rows .* has 4 rows"):
            make()


@pytest.mark.parametrize(
    ("columns", "arguments", "ends", "terminals"),
    [
        ({"e": [1, 1, 2, 2, 2, 3]}, {"episode": "e", "terminated": False}, [1, 4, 5], []),
        ({"e": [1, 1, 2, 2, 2, 3]}, {"episode": "e", "terminated": True}, [1, 4, 5], [1, 4, 5]),
        ({"e": [1, 1, 2, 2, 3, 3]}, {"episode": "e"}, [1, 3, 5], []),
        ({"e": [1, 1, 2, 2, 2, 3], "Terminal": [0, 0, 0, 0, 1, 0]}, {"episode": "e"}, [1, 4, 5], [4]),
        ({"crash": ["no", "YES", "no", "no"], "truncated": [0, 0, 1, 0]}, {"terminated": "crash"}, [1, 2, 3], [1]),
        ({"e": [1, 1, 2, 2]}, {}, [3], []),
    ],
)
def test_ends_and_terminal_states(columns, arguments, ends, terminals):
    with warnings.catch_warnings(action="error"):
        log = Log.read(table(**columns), "x", "a", "r", **arguments)
    assert (np.flatnonzero(log.episode_ends).tolist(), np.flatnonzero(log.terminated).tolist()) == (ends, terminals)


def test_without_flags_the_shorter_episodes_are_terminal_and_it_says_so():
    with pytest.warns(UserWarning, match="the 1 that are shorter"):
        log = Log.read(table(e=[1, 1, 2, 2, 2, 3]), "x", "a", "r", "e")
    assert np.flatnonzero(log.terminated).tolist() == [1]


def test_a_closing_row_gives_the_last_observation():
    frame = table(a=[0, 1, None, 1, 0], r=[1, 2, None, 3, 4], terminated=[0, 1, None, 0, 0])
    log = Log.read(frame, "x", "a", "r")
    assert log.episode_returns.tolist() == [3, 7] and log.terminated.tolist() == [False, True, False, False]
    np.testing.assert_array_equal(log.next_observations.ravel(), [0.5, 1, 2, np.nan])
    with pytest.raises(ValueError, match="Row 2 of the table, column 'a', is empty"):
        Log.read(frame.drop(columns="terminated"), "x", "a", "r")


def test_the_action_space_follows_the_values():
    def space(**columns):
        return Log.read(table(**columns), "x", list(columns)).action_space

    assert space(a=[-1, 1, 1]) == spaces.Discrete(3, start=-1)
    assert space(a=[True, False]) == spaces.Discrete(2)
    assert space(a=[10.5, 80, 33]) == spaces.Box(10.5, 80, (1,))
    assert space(a=[1, 2, 3], b=["on", "off", "On"]) == spaces.MultiDiscrete([3, 2], start=[1, 0])
    with pytest.warns(UserWarning, match=r"only takes the values \[0.0, 50.0, 100.0\]"):
        assert space(a=[0, 100, 50] * 5) == spaces.Discrete(3)
    with pytest.raises(ValueError, match="'b' is a choice"):
        space(a=[0.1, 0.2], b=["high", "low"])
    with pytest.warns(UserWarning, match="'b' takes few values"):
        assert space(a=[0.5, 0.25], b=["on", "off"]) == spaces.Box(np.float32([0.25, 0]), np.float32([0.5, 1]))


def test_a_stated_action_space_is_kept_and_checked():
    frame = table(a=[0, 100, 50])
    assert Log.read(frame, "x", "a", action_space=[100, 50, 25, 0]).actions.ravel().tolist() == [3, 0, 1]
    assert Log.read(frame, "x", "a", action_space=spaces.Box(0, 120)).action_space == spaces.Box(0, 120)
    for stated in (spaces.Box(0, 99), spaces.Discrete(51), [0, 50]):
        with pytest.raises(ValueError, match="Row 1 of the table, column 'a', holds '100'"):
            Log.read(frame, "x", "a", action_space=stated)


def test_a_reward_function_gets_numbers_under_its_own_spelling(read):
    log = read(GERMAN.replace("gain", "GAIN"), reward=lambda rows: rows["gain"] + rows.goal.shift(-1))
    assert log.rewards.tolist() == [-1, 2.75, 1, 0]
    with pytest.raises(ValueError, match=r"Row 2 of plant.csv gets a reward of nan .* \['gain'\]"):
        read(CLEAN.replace("-1.5", "?"), reward=lambda rows: rows["gain"])


def test_record_keeps_what_happened():
    log = Log.record("Pendulum-v1", lambda observation: 3 * observation[2:], 250, seed=3)
    env = gym.make("Pendulum-v1")
    assert (env.reset(seed=3)[0] == log.observations[0]).all()
    for step in range(200):
        observation, reward, *_ = env.step(log.actions[step].astype(np.float32))
        assert (observation == log.next_observations[step]).all() and reward == log.rewards[step]
    assert np.abs(log.actions).max() == 2 and not log.terminated.any()
    assert np.flatnonzero(log.episode_ends).tolist() == [199, 249]
    with pytest.raises(ValueError, match="At step 0 the controller chose 2"):
        Log.record("CartPole-v1", lambda observation: 2, 5)


def random_log(env_id, n_steps=40):
    env = gym.make(env_id, max_episode_steps=15)
    return Log.record(env, lambda observation: env.action_space.sample(), n_steps, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_a_written_log_reads_back_the_same(tmp_path, read, suffix):
    mixed = Log.read(table(a=[1, 2, 3], b=["on", "off", "on"], reward=[1, 2, 3]), ["x", "reward"], ["a", "b"], "r")
    path = tmp_path / f"out{suffix}"
    for log in (*map(random_log, ("CartPole-v1", "Pendulum-v1", "Blackjack-v1")), read(CLEAN, reward=None), mixed):
        assert Log.read(path, **log.write(path)) == log


def test_names_and_labels_stay_text_in_spreadsheets(tmp_path):
    log = Log.read(pd.DataFrame({"=1+1": [-1, 2], "@a": ["=SUM(A1)", "'-x"]}), "=1+1", "@a")
    for name in ("out.csv", "out.xlsx"):
        assert Log.read(tmp_path / name, **log.write(tmp_path / name)) == log
    assert (tmp_path / "out.csv").read_text().splitlines()[:2] == ["episode,'=1+1,'@a,terminated", "0,-1.0,'=SUM(A1),0"]
    assert "f" not in {cell.data_type for row in openpyxl.load_workbook(tmp_path / "out.xlsx").active for cell in row}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Blackjack-v1"])
def test_a_minari_data_set_gives_its_steps(tmp_path, monkeypatch, env_id):
    import minari
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log, episodes = random_log(env_id), []
    for rows in np.split(np.arange(len(log)), np.flatnonzero(log.episode_ends)[:-1] + 1):
        states = np.vstack([log.observations[rows], log.next_observations[rows[-1]]])
        episodes.append(
            EpisodeBuffer(
                observations=states.astype(np.float32) if env_id == "CartPole-v1" else tuple(states.astype(int).T),
                actions=log.actions[rows, 0].astype(int),
                rewards=log.rewards[rows],
                terminations=log.terminated[rows],
                truncations=log.episode_ends[rows] & ~log.terminated[rows],
            )
        )
    dataset = minari.create_dataset_from_buffers("local/random-v0", episodes, env=env_id)
    assert Log.from_minari(dataset) == log == Log.from_minari("local/random-v0")
