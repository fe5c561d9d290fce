"""A column means the same in every role, format and source."""

import pickle
import random
import threading

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from sb3_sgmm import SGMMQ, Log
from sb3_sgmm.cli import main
from sb3_sgmm.offline._conforming import in_spaces
from tests.logs.tables import ends, kept, plant, read, read_and_hear, saved, with_cell

pytestmark = pytest.mark.usefixtures("empty_folder")
ROWS = np.arange(40)
PAIR = spaces.Box(-5, 5, (2,))
PUSH = spaces.Box(-1, 1, (1,))


def scored_again(log):
    columns = dict(
        zip((*log.observation_columns, *log.action_columns), np.hstack([log.observations, log.actions]).T, strict=True)
    )
    return log._reward_function(columns | dict(log._other_columns))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_the_reward_function_sees_switches_as_numbers_in_every_role(suffix):
    is_on = ROWS % 3 == 0
    path = saved(plant(flow=np.where(is_on, "ON", "off"), pump=np.where(is_on, "Yes", "No"), alarm=is_on), suffix)
    for name in ("flow", "pump", "alarm"):
        for reward in (lambda rows, name=name: rows[name] == 1, lambda rows, name=name: np.where(rows[name], 1, 0)):
            log = read(path, reward=reward)
            assert log.rewards.tolist() == scored_again(log).tolist() == is_on.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reward", "others"),
    [
        (lambda rows: rows["flow"] == "ON", []),
        (lambda rows: rows["flow"].str.lower().eq("on") * (rows["alarm"] == 1), ["alarm"]),
        (lambda rows: rows["pump"].map({"high": 1, "low": 0}), []),
        (lambda rows: ~(~rows["alarm"] | ~rows["flow"]), ["alarm"]),
        (lambda rows: (rows["flow"] == "ON") & (rows["door"] == "yes") & (rows["alarm"] == 1), ["alarm", "door"]),
        (lambda rows: rows.MODE == "auto", ["mode"]),
        (lambda rows: rows.filter(like="alarm").sum(axis=1), ["alarm"]),
        (lambda rows: rows["time"].dt.second % 30 == 0, ["time"]),
        (lambda rows: pd.to_datetime(rows["time"]).dt.second % 30 == 0, ["time"]),
    ],
)
def test_the_reward_function_may_expect_text_and_is_kept_with_what_it_reads(reward, others):
    is_on = ROWS % 3 == 0
    table = plant(flow=np.where(is_on, "ON", "OFF"), pump=np.where(is_on, "high", "low"), alarm=is_on)
    table["door"] = np.where(is_on, "yes", "no")
    table["mode"] = np.where(is_on, "auto", "manual")
    table.loc[3, ["flow", "pump", "mode"]] = "on", "High ", "AUTO"
    log = pickle.loads(pickle.dumps(read(saved(table), reward=reward, action_space=["low", "unused", "high"], mode=False)))
    assert log.rewards.tolist() == scored_again(log).tolist() == is_on.tolist()
    assert list(log._other_columns) == others


def test_the_reward_function_gets_an_actions_value_and_not_its_place():
    log = read(plant(pump=50 * (ROWS % 3)), reward=lambda rows: rows["pump"], action_space=[100, 0, 50])
    assert log.rewards.tolist() == scored_again(log).tolist() == (50 * (ROWS % 3)).tolist()


def test_columns_may_be_numbered_and_an_index_is_none_of_the_functions():
    table = plant().set_index("time").rename_axis(None).set_axis(range(4), axis=1)
    log = read(table, observation=[0, 1], action=2, reward=lambda rows: rows[0] + rows.iloc[:, 0], time="index")
    assert log.rewards.tolist() == scored_again(log).tolist() == (2 * ROWS).tolist()


def test_names_that_differ_only_in_case_stay_apart():
    log = read(plant(LEVEL=-ROWS), reward=lambda rows: rows["level"] - 2 * rows["LEVEL"])
    assert log.rewards.tolist() == (3 * ROWS).tolist()


def test_a_log_is_pickled_without_a_function_that_cannot_be():
    lock = threading.Lock()
    log = read(plant(), reward=lambda rows: rows["level"] + lock.locked())
    restored = pickle.loads(pickle.dumps(log))
    assert restored == log and restored._reward_function is None and log._reward_function is not None


def test_a_bad_cell_that_only_the_reward_function_reads_counts_too():
    table = with_cell(plant(price=2.0, event=np.where(ROWS == 3, 1, np.nan), unread=np.nan), 7, "price", "Bad")
    arguments = {"reward": lambda rows: rows[["price", "event"]].sum(axis=1)}
    assert "Row 7 of the table, column 'price', holds 'Bad'" in read_and_hear(table, **arguments)[1]
    log, said = read_and_hear(table, missing="split", **arguments)
    assert 7 not in kept(log) and log.rewards.sum() == 79 and "1 in 'price'" in said
    log, said = read_and_hear(plant(), missing="split", reward=lambda rows: 1 / (rows["level"] - 7) + rows["gain"])
    assert ends(log) == [6, 39] and np.array_equal(scored_again(log), log.rewards)


def test_the_reward_function_does_not_look_across_a_gap():
    table = plant().drop(index=range(10, 30))
    moves, _ = read_and_hear(table, time="time", reward=lambda rows: rows["level"].diff().fillna(0))
    assert moves.rewards.tolist() == ([0] + [1] * 9) * 2
    shares, _ = read_and_hear(table, time="time", reward=lambda rows: rows["level"] / rows["level"].max())
    assert shares.rewards[9] == 9 / 39


def test_external_columns_are_observed_or_read():
    arguments = {"reward": lambda rows: rows["price"]}
    assert read(plant(price=1.0), external=["FLOW", "price"], **arguments)._external == ("flow", "price")
    assert read(plant(), external=[])._external == () and read(plant())._external is None
    for name, message in (("pump", "neither observed"), ("flov", "Did you mean 'flow'")):
        with pytest.raises(ValueError, match=message):
            read(plant(), external=name)


@pytest.mark.parametrize(("final", "cut"), [("terminals", "timeouts"), ("terminations", "truncations"), ("done", "Timeout")])
def test_flags_with_usual_names_end_episodes(final, cut):
    table = plant(**{final: (ROWS % 20 == 4) | ((ROWS == 19) & (final == "done")), cut: ROWS % 20 == 19})
    for log in (read(table), read(table, terminated=final)):
        assert ends(log) == [4, 19, 24, 39] and np.flatnonzero(log.terminated).tolist() == [4, 24]
    assert not read(table, terminated=False, truncated=False).episode_ends[:-1].any()
    assert read(plant(**{final: "north", cut: 30})).n_episodes == 1


@pytest.mark.parametrize("name", ["done", "is_done", "Timeout", "is_last"])
def test_a_flag_with_an_everyday_name_does_not_split_named_episodes(name):
    table = plant(run=ROWS // 20, **{name: ROWS % 7 == 0})
    log, said = read_and_hear(table, episode="run")
    assert log == read(table.drop(columns=name), episode="run") and f"'{name}' was ignored" in said
    log, said = read_and_hear(table, reward=None)
    assert log.n_episodes == 7 and f"An episode ends wherever '{name}' is set" in said
    assert ends(read(table.assign(**{name: ROWS == 19}), episode="run")) == [19, 39]


def test_a_flag_of_reinforcement_learning_splits_named_episodes_and_says_so():
    log, said = read_and_hear(plant(run=ROWS // 20, terminals=ROWS == 5), episode="run")
    assert ends(log) == [5, 19, 39] and "wherever 'terminals' is set" in said


def test_a_short_episode_that_is_flagged_as_truncated_is_not_terminal():
    log = read(plant(stop=np.isin(ROWS, [4, 30])), truncated="stop")
    assert ends(log) == [4, 30, 39] and not log.terminated.any()


def test_listed_whole_numbers_that_come_back_as_places_say_so():
    table = plant(pump=ROWS % 3 - 1)
    assert "a place in [-1, 0, 1]" in read_and_hear(table, action_space=[-1, 0, 1])[1]
    assert read(table, action_space=range(-1, 2)) == read(table)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_any_choices_are_written_and_read_back(suffix):
    for choices in ([False, True], ["off", 1.5, 30], ["bad", "fermé"]):
        log = read(plant(6, pump=choices * (6 // len(choices))), action_space=choices)
        assert read(f"log{suffix}", **log.write(f"log{suffix}")) == log


def test_a_dicts_parts_are_matched_by_key():
    one = spaces.Box(-np.inf, np.inf, (1,))
    space = spaces.Dict([("flow", one), ("level", one)])
    for log in (read(plant()), read(plant(), observation_space=spaces.Dict([("level", one), ("flow", one)]))):
        matched = in_spaces(log, space, log.action_space)
        assert matched.observation_columns == ("flow", "level") and matched.next_observations[0].tolist() == [1237.25, 1]
    assert read(plant(), observation_space=space) == matched
    for keys in (("flow", "depth"), ("a", "b")):
        with pytest.raises(ValueError, match="Give both the same keys"):
            in_spaces(log, spaces.Dict([(key, one) for key in keys]), log.action_space)
    with pytest.raises(ValueError, match="Name or order them alike"):
        read(plant(), observation_space=spaces.Dict([("flow", one), ("depth", one)]))


@pytest.fixture
def from_minari(tmp_path, monkeypatch):
    import minari
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    states = np.arange(12, dtype=np.float32).reshape(6, 2) / 4
    usual = {"observations": states, "actions": -0.2 * states[:-1, :1], "rewards": [1.0] * 5}
    usual |= {"terminations": [False] * 5, "truncations": [False] * 4 + [True]}

    def make(**changes):
        episodes = [EpisodeBuffer(**(usual | changes)), EpisodeBuffer(**usual)]
        with pytest.warns(UserWarning):
            dataset = minari.create_dataset_from_buffers("made/steps-v0", episodes, observation_space=PAIR, action_space=PUSH)
        return Log.from_minari(dataset)

    make.usual = usual
    return make


def test_a_minari_episode_without_its_last_observation_shifts_nothing(from_minari):
    log = from_minari(observations=from_minari.usual["observations"][:-1], terminations=[False, True, False, False, False])
    np.testing.assert_allclose(log.actions[:, 0], -0.2 * log.observations[:, 0], rtol=1e-6)
    assert np.flatnonzero(np.isnan(log.next_observations[:, 0])).tolist() == [1, 4]
    assert np.flatnonzero(log.episode_ends).tolist() == [1, 4, 9] and np.flatnonzero(log.terminated).tolist() == [1]


def test_minari_actions_beyond_the_box_are_clipped_with_a_warning(from_minari):
    with pytest.warns(UserWarning, match="The actions of 5 steps lie outside"):
        log = from_minari(actions=np.full((5, 1), 3, np.float32))
    assert log.actions.max() == 1 and Log.read("log.csv", **log.write("log.csv")) == log


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"actions": np.zeros((4, 1), np.float32)}, "Episode 0 has 6 observations, 4 actions"),
        ({"actions": np.full((5, 1), np.nan, np.float32)}, "The action of step 0 is NaN"),
    ],
)
def test_a_faulty_minari_episode_is_refused(from_minari, changes, message):
    with pytest.raises(ValueError, match=message):
        from_minari(**changes)


def test_a_seeded_recording_repeats_under_global_noise_and_leaves_it_as_it_was():
    def noisy(observation):
        return observation + np.random.normal() + random.random()

    env = gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), noisy, None)
    state = random.getstate()
    first, again, other = (Log.record(env, lambda _: [0], 5, seed) for seed in (0, 0, 1))
    assert first == again != other and random.getstate() == state


def test_a_recording_passes_the_same_checks():
    readings = iter([*range(7), -9999, *range(40)])
    env = gym.wrappers.TransformObservation(gym.make("Pendulum-v1"), lambda _: np.float32([next(readings), 0]), PAIR)
    with pytest.warns(UserWarning, match=r"is -9999 at 1 step, first at step 7"):
        Log.record(env, lambda _: [0], 30)
    env = gym.wrappers.TransformObservation(gym.make("FrozenLake-v1"), lambda state: state + 16, spaces.Discrete(16))
    with pytest.raises(ValueError, match="outside"):
        Log.record(env, lambda _: 0, 5)


def test_the_command_passes_on_how_to_read_and_checks_its_destination_first(monkeypatch, capsys):
    logs = []

    def stop(log, *_, **__):
        logs.append(log)
        raise KeyboardInterrupt

    monkeypatch.setattr(SGMMQ, "from_log", stop)
    words = f"fit {saved(with_cell(plant(), 7, 'flow', 'Bad')[::-1])} --observation level flow --action pump".split()
    words += "--time time --missing split --external flow".split()
    for output in ("plant.csv/model.zip", f"new/{'x' * 300}.zip"):
        with pytest.raises(SystemExit):
            main([*words, "-o", output])
        assert not logs and "cannot be written" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*words, "-o", "new/model.zip"])
    assert ends(logs[0]) == [6, 39] and logs[0]._external == ("flow",)
    assert "".join(capsys.readouterr()).count("1 in 'flow'") == 1
