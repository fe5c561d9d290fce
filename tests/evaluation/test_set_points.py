"""Set points and limits: how they are named, and what ``compare`` measures against them."""

import argparse
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from scipy import signal

from sb3_sgmm import compare
from sb3_sgmm.cli._target_arguments import add_target_arguments, targets_of
from sb3_sgmm.evaluation._targets import Targets
from tests.evaluation.test_compare import cells

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ("level (m)", "set point (m)", "flow (l/s)", "flow (kg/s)")
LEVEL = {"level": "set point"}


class Follower(gym.Env):
    """The level is the last action, so a controller writes its own response."""

    observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = spaces.Box(-100, 100, (1,), np.float64)
    axis_names = NAMES[:2]
    action_names = ("valve (%)",)

    def __init__(self, set_points, noise=0.0):
        self.set_points, self.noise = set_points, noise

    def observe(self, level):
        return np.array([level + self.np_random.normal(0, self.noise), self.set_points[self.elapsed]])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.elapsed = 0
        return self.observe(0.0), {}

    def step(self, action):
        self.elapsed += 1
        return self.observe(action[0]), 0.0, False, self.elapsed == len(self.set_points) - 1, {}


class Script:
    def __init__(self, levels):
        self.levels = levels

    def reset(self):
        self.left = iter(self.levels)

    def __call__(self, observation):
        return next(self.left)


def measured(levels, set_points, **options):
    result = compare({"a": Script(levels)}, Follower(set_points), 2, set_points=LEVEL, **options)
    return result, result.metrics["a"]["level (m)"]


@pytest.mark.parametrize("size", [10, -4])
def test_a_second_order_response_has_its_textbook_figures(size):
    damping, period = 0.3, 0.05
    times, levels = signal.step(([1], [1, 2 * damping, 1]), T=np.arange(801) * period)
    result, figures = measured(size * levels[1:], [size] * 801, step_seconds=period)
    assert figures["overshoot"] == pytest.approx(math.exp(-math.pi * damping / math.sqrt(1 - damping**2)), abs=1e-3)
    assert figures["settling_time"] == pytest.approx(10.14, abs=period)
    assert figures["integrated_error"] == pytest.approx(np.trapezoid(abs(size * (1 - levels)), times), rel=0.02)
    assert figures["offset"] < 1e-3
    assert cells(result, "Overshoot") == ["37.2%"] and cells(result, "Settling time (s)") == ["10.2"]


def test_each_change_of_the_set_point_is_a_response():
    up, down = [5, 12, 10.4] + [10] * 17, [2, 1] + [2] * 18
    result, figures = measured(up + down, [10] * 20 + [2] * 21, limits={"level": (1.5, 11)})
    assert figures == pytest.approx(
        {
            "offset": 0,
            "overshoot": (0.2 + 0.125) / 2,
            "settling_time": 3,
            "integrated_error": 10 + 5 + 2 + 0.4 + 8 + 1,
            # The first state, at 0, is beyond the limit too, but no controller could help that.
            "time_beyond_limit": 2,
            "least_margin": -1,
        }
    )
    assert result.metrics["a"]["valve (%)"]["travel"] == pytest.approx(7 + 2 + 8 + 1 + 1)
    assert cells(result, "Responses that settled") == ["4 of 4"]
    assert cells(result, "Episodes that crossed it") == ["2 of 2"]
    assert cells(result, "Integrated error (m·steps)") == ["26.40"]


@pytest.mark.slow
def test_a_limit_that_is_only_touched_is_kept():
    result, figures = measured([10] * 20, [10] * 21, limits={0: (None, 10)})
    assert (figures["time_beyond_limit"], figures["least_margin"]) == (0, 0)
    assert "level (m) at most 10" in str(result) and cells(result, "Episodes that crossed it") == ["0 of 2"]


@pytest.mark.parametrize(("levels", "offset"), [([9] * 49, 1), ([9, 11] * 24 + [10], 0.1)], ids=["offset", "ringing"])
def test_a_response_that_does_not_stay_in_the_band_has_not_settled(levels, offset):
    result, figures = measured(levels, [10] * 50)
    assert figures["settling_time"] == math.inf and figures["offset"] == pytest.approx(offset)
    assert cells(result, "Settling time") == ["not settled"]


def test_a_later_load_is_no_part_of_the_response():
    _, figures = measured([5, 8] + [10] * 20 + [14] * 5 + [10] * 22, [10] * 50)
    assert (figures["settling_time"], figures["overshoot"]) == (3, 0)


def test_a_slow_pass_through_the_band_is_not_settling():
    _, figures = measured([5] * 19 + [10] * 12 + [11] * 5 + [10] * 13, [10] * 50)
    assert figures["settling_time"] == 37 and figures["overshoot"] == pytest.approx(0.1)


def test_the_band_can_be_widened():
    assert "widen settling_band" in str(measured([9] * 49, [10] * 50)[0])
    result, figures = measured([9] * 49, [10] * 50, settling_band=0.2)
    assert figures["settling_time"] == 1 and "within 20%" in str(result) and "widen" not in str(result)


def test_a_moving_set_point_has_only_an_integrated_error():
    result, figures = measured(np.arange(30), np.arange(31))
    assert figures["integrated_error"] == 29 and math.isnan(figures["offset"])
    assert cells(result, "Overshoot") == ["-"] and "never stays" in str(result)


def test_noise_at_the_start_is_no_step():
    result = compare({"still": lambda observation: 0}, Follower([0] * 50, noise=0.1), 10, set_points=LEVEL)
    assert cells(result, "Responses that settled") == ["0 of 0"] and "no clear step" in str(result)
    assert 0 < result.metrics["still"]["level (m)"]["offset"] < 0.1


def test_the_plot_has_the_measurement_on_its_set_point():
    result, _ = measured([3] * 4, [1, 1, 2, 2, 2], limits={"level": (None, 5)}, step_seconds=10)
    figure = result.plot()
    assert [panel.get_title("left") for panel in figure.axes] == ["level (m)", "valve (%)"]
    level, set_point, limit = figure.axes[0].lines
    assert level.get_ydata().tolist() == [0, 3, 3, 3, 3] and list(limit.get_ydata()) == [5, 5]
    assert set_point.get_xydata().T.tolist() == [[0, 10, 20, 30, 40], [1, 1, 2, 2, 2]]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "set point", "limit"]


@pytest.mark.slow
def test_a_loop_far_down_a_wide_observation_is_measured_and_drawn():
    space = spaces.Box(-np.inf, np.inf, (102,), np.float64)
    env = gym.wrappers.TransformObservation(Follower([10] * 21), lambda each: np.append(np.zeros(100), each), space)
    result = compare({"a": lambda observation: 8}, env, 1, set_points={100: -1})
    assert result.metrics["a"]["obs[100]"]["offset"] == 2
    assert result.plot().axes[0].get_title("left") == "obs[100]"


def test_normalised_measurements_and_categories_are_refused():
    with pytest.raises(ValueError, match="not in the units of their set points"):
        compare({"a": lambda observation: 0}, gym.wrappers.NormalizeObservation(Follower([1] * 5)), set_points={0: 1})
    with pytest.raises(ValueError, match="'usable ace' is a category"):
        Targets.for_env("Blackjack-v1", {"usable ace": None})


def test_names_may_be_whole_or_lack_their_unit_or_be_indices():
    targets = Targets.resolve(NAMES, {"level": "set point (m)", np.int64(2): None, -1: 0}, {"flow (kg/s)": (None, 3)})
    assert targets.loops == ((0, 1), (2, None), (3, 0)) and targets.limits == ((3, -math.inf, 3),)
    rows = np.array([[1.0, 4.0, 2.0, 5.0]])
    assert targets.errors(rows).tolist() == [[3, -2, -4]] and targets.margins(rows).tolist() == [[-2]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("set_points", "limits", "message"),
    [
        (["level"], None, "must be a dict"),
        ({"levle": None}, None, "Did you mean 'level'"),
        ({"pressure": None}, None, r"There are: level \(m\)"),
        ({"flow": None}, None, "could be any of"),
        ({4: None}, None, "index from 0 to 3"),
        ({"level": 50}, None, "not a value such as 50"),
        ({"level": 1.0}, None, "not a value such as 1.0"),
        ({"level": 0}, None, "its own set point"),
        ({"level": 1, 0: None}, None, "twice"),
        (None, {"level": 63}, r"must be \(low, high\)"),
        (None, {"level": (2, 1)}, "low one below"),
        (None, {"level": (None, None)}, "at least one number"),
        (None, {"level": (math.nan, 1)}, "low one below"),
    ],
)
def test_bad_targets_are_named(set_points, limits, message):
    with pytest.raises(ValueError, match=message):
        Targets.resolve(NAMES, set_points, limits)


@pytest.mark.slow
def test_the_flags_give_what_python_takes(capsys):
    parser = argparse.ArgumentParser()
    add_target_arguments(parser)
    words = ["--set-point", "level=set point", "--set-point", "2", "--limit", "0=-1:", "--limit", "flow=:2.5"]
    assert targets_of(parser.parse_args(words)) == ({"level": "set point", 2: None}, {0: (-1, None), "flow": (None, 2.5)})
    with pytest.raises(ValueError, match="twice"):
        targets_of(parser.parse_args(["--limit", "0=:1", "--limit", "0=0:"]))
    for text in ("level=63", "0:63", "level=low:high"):
        with pytest.raises(SystemExit):
            parser.parse_args(["--limit", text])
        assert "MEASUREMENT=LOW:HIGH. An open side" in capsys.readouterr().err
