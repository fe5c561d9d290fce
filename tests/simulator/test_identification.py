"""What the simulator's report tells an engineer: gains, lags, dead times, stiction, and which logs it accepts."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces
from scipy.signal import lfilter

from sb3_sgmm import Log
from sb3_sgmm.benchmark.offline._cases import CASES
from sb3_sgmm.benchmark.offline._loops import LOOP_LOGS, LoopLog
from sb3_sgmm.envs._processes import Exchanger
from sb3_sgmm.simulator._plant import FittedPlant
from sb3_sgmm.simulator._runs import Runs
from tests.simulator.processes import OBSERVED, read, table

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:This simulator is too poor", "error:The valve")]


@functools.cache
def column_simulator():
    return LOOP_LOGS["wood-berry"].log(0).simulator()


def open_loop(pump, noise=0.005, poles=(1, -1.5, 0.56)):
    """The gain is 1."""
    level = 20 + lfilter([0, sum(poles)], poles, pump) + np.random.default_rng(1).normal(0, noise, len(pump))
    return Log.read(
        pd.DataFrame({"level": level, "pump": pump}),
        "level",
        "pump",
        lambda rows: -abs(rows.level - 20.5),
        action_space=spaces.Box(-5, 5),
    )


def test_coupled_loops_under_large_unmeasured_loads_give_each_path_with_an_honest_error():
    report = column_simulator().report
    truth = {("OP1", "PV1"): (12.8, 16.7, 1), ("OP1", "PV2"): (6.6, 10.9, 7), ("OP2", "PV1"): (-18.9, 21, 3)}
    truth["OP2", "PV2"] = -19.4, 14.4, 3
    assert [(path.input, path.output) for path in report.paths] == list(truth)
    for path, (gain, lag, dead_time) in zip(report.paths, truth.values(), strict=True):
        assert abs(path.gain - gain) < 1.5 * path.gain_error < abs(gain)
        assert abs(path.lag - lag) < 1.5 * path.lag_error < 1.5 * lag and path.dead_time == pytest.approx(dead_time, abs=1.2)
    text = " ".join(str(report).split())
    assert "'OP2' to 'PV1': gain -1" in text and " min, dead time " in text and "loads that were not measured" in text


def test_the_pictures_show_each_path_and_are_written_whole(tmp_path, monkeypatch):
    report, path = column_simulator().report, tmp_path / "steps.png"
    panels = report.plot(path).axes
    ends = [panel.lines[-1].get_ydata()[-1] for panel in panels]
    assert ends == pytest.approx([report.paths[index].gain for index in (0, 2, 1, 3)], rel=0.02)
    earlier = path.read_bytes()

    def fail(figure, file, **options):
        file.write(b"half")
        raise OSError("The disk is full")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    for plot in (report.plot, report.plot_free_runs):
        with pytest.raises(OSError, match="full"):
            plot(path)
    assert path.read_bytes() == earlier and list(tmp_path.iterdir()) == [path]


def test_a_batch_and_a_pickled_copy_give_the_rewards_of_their_own_steps():
    env = pickle.loads(pickle.dumps(column_simulator())).vectorized(50)
    env.seed(0)
    rows = env.reset()
    actions = rows[:, 4:] + 0.05
    following, rewards, *_ = env.step(actions)
    assert -rewards == pytest.approx(np.square((rows[:, :2] - rows[:, 2:4]) / 0.25).sum(axis=1) + 2, rel=1e-3)
    assert following[:, 4:] == pytest.approx(actions, abs=1e-6) and len(np.unique(rows[:, 0])) > 25


def test_a_sticky_valve_is_named_and_simulated_and_a_free_one_is_not():
    with pytest.warns(UserWarning, match="valve of 'OP' seems to stick"):
        env = LOOP_LOGS["exchanger-sticky"].log(0).simulator()
    assert env.report.stiction == {"OP": pytest.approx(5, rel=0.05)} and env.report.paths[0].gain == pytest.approx(0.8, 0.12)

    def after(wiggle):
        env.reset(seed=0)
        return [env.step(np.float32([action]))[0][0] for action in [90] + [90 + wiggle] * 60][-1]

    assert after(2) == after(0) and after(8) > after(0) + 4
    assert not LoopLog(Exchanger, 0.3, {"stiction": 0.0}).log(0).simulator().report.stiction


def test_a_gain_that_varies_is_given_with_its_range():
    report = LOOP_LOGS["ph"].log(0).simulator().report
    low, high = report.paths[0].gain_range
    assert 0.02 < low < high / 1.8 < 0.08 and "over the logged range" in " ".join(str(report).split())


@pytest.mark.parametrize("signal", ["multisine", "ramps", "chirp"])
def test_an_open_loop_test_with_a_smooth_signal_is_accepted(signal):
    rng, rows = np.random.default_rng(0), np.arange(1500)
    pumps = {
        "multisine": sum(np.sin(2 * np.pi * line * rows / 1500 + rng.uniform(0, 6.3)) for line in range(1, 60)) / 6,
        "ramps": np.interp(rows, np.arange(0, 1550, 50), rng.uniform(-1, 1, 31)),
        "chirp": np.sin(rows**2 / 12_000),
    }
    report = open_loop(pumps[signal]).simulator().report
    (path,) = report.paths
    assert not report.doubts and (path.gain, path.lag + path.dead_time) == pytest.approx((1, 7.3), rel=0.05)


def test_a_slow_plant_needs_a_log_that_shows_where_it_settles():
    pump = np.random.default_rng(0).uniform(-1, 1, 100).repeat(20)
    assert open_loop(pump, 0.02, (1, -0.99)).simulator().report.paths[0].gain == pytest.approx(1, abs=0.1)
    with pytest.warns(UserWarning, match="too short to show where 'level' settles"):
        open_loop(pump[:160], 0.02, (1, -0.99)).simulator()


def test_derived_columns_are_computed_for_actions_that_were_never_logged():
    def derived(frame):
        error = frame.sp - frame.pv
        formulas = {"rate": error.diff(), "before": frame.pv.shift(3), "mean": frame.pv.rolling(5).mean()}
        return pd.DataFrame(formulas | {"old op": frame.op.shift(4), "sum": error.cumsum(), "slow": frame.pv.ewm(5).mean()})

    frame = table(1500, dead_time=2, load=0.3)
    columns = [*derived(frame), *OBSERVED]
    plant = FittedPlant(read(frame.join(derived(frame))[100:], columns))
    assert [columns[each] for each in plant.columns.measured] == ["pv"]

    runs, first, rows = Runs(plant, 1), np.array([300]), []
    runs.start(np.arange(1), np.zeros(1, int), first, first)
    for action in np.random.default_rng(0).uniform(20, 80, 120):
        rows.append([*runs.rows[0], action])
        runs.step(np.array([[action]]))
    played = pd.DataFrame(rows, columns=[*columns, "op"])
    differences = (played[columns[:6]] - derived(played))[80:]
    # The sum starts from its logged value.
    assert np.ptp(differences.pop("sum")) < 1e-2 and differences.abs().max().max() < 1e-2


def test_a_velocity_stays_a_state_though_it_is_the_rate_of_a_position():
    rng = np.random.default_rng(0)
    force = rng.uniform(-1, 1, 150).repeat(10)
    position = lfilter([0, 0.01], [1, -1.9, 0.905], force + rng.normal(0, 0.3, 1500))
    frame = pd.DataFrame({"x": position, "v": np.diff(position, prepend=0), "force": force})
    log = Log.read(frame, ["x", "v"], "force", lambda rows: -(rows.x**2), action_space=spaces.Box(-1, 1))
    assert FittedPlant(log).columns.measured == [0, 1]


@pytest.mark.parametrize("case", ["cartpole-random", "pendulum-noisy"])
def test_states_that_one_force_moves_together_are_not_taken_for_derived(case):
    assert not FittedPlant(CASES[case]._replace(n_rows=10_000).record(1005)).columns.formulas
