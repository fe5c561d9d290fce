"""The header's guarded decision, and headers that meet in one program."""

import subprocess
import warnings

import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm.benchmark.chip._harness import count_agreeing
from sb3_sgmm.benchmark.chip._host import measure_on_host
from sb3_sgmm.export._c_header import float32_limits
from tests.explain.policies import mixture_on
from tests.export.running import compiled
from tests.mixtures import BOXES, random_mixture

SENSORS = spaces.Box(np.array([20.1, -1e-3, 1e4]), np.array([60.3, 3e-3, 1.1e4]), dtype=np.float64)
UNTOUCHED = 77
SOURCE = """
#include "policy.h"
int statuses[] = {POLICY_OBS_NOT_FINITE, POLICY_OBS_UNFAMILIAR, POLICY_MASK_ALLOWS_NONE};
int act(const float *obs, const unsigned char *mask, %s *action) { (void)mask; return %s; }
"""


def guarded(mixture, folder, call="policy_try_act(obs, action)", options=()):
    """A function from one state to the status and the action."""
    is_continuous = mixture.actuators.is_continuous
    mixture.export(folder / "policy.h")
    library = compiled(folder / "policy.h", SOURCE % ("float" if is_continuous else "int", call), options)

    def act(state, mask=()):
        action = np.full(len(mixture.actuators.counts), UNTOUCHED, np.float32 if is_continuous else np.intc)
        return library.act(np.float32(state).ctypes, np.uint8(mask).ctypes, action.ctypes), action

    return act


def at_the_limits(mixture):
    """For each axis and side, a state on the limit and one a single float32 beyond it."""
    states = []
    for side, limits in zip((-np.inf, np.inf), float32_limits(mixture), strict=True):
        for axis, limit in enumerate(limits):
            for reading in (limit, np.nextafter(limit, np.float32(side))):
                states.append(np.float32(mixture.visits.mean))
                states[-1][axis] = reading
    return np.array(states)


@pytest.mark.parametrize(
    "space", [spaces.Discrete(3, start=-1), spaces.MultiDiscrete([2, 3], start=[4, 0]), BOXES["asymmetric"]], ids=str
)
def test_it_acts_just_where_python_finds_the_observation_familiar(tmp_path, space):
    mixture = mixture_on(SENSORS, space)
    states = np.vstack([at_the_limits(mixture), np.float32(mixture.examples[:20])])
    statuses, actions = map(np.array, zip(*map(guarded(mixture, tmp_path), states), strict=True))
    assert statuses.tolist() == [0, 2] * 6 + [0] * 20
    np.testing.assert_array_equal(statuses == 0, mixture.explain(states).familiar)
    assert (actions[statuses != 0] == UNTOUCHED).all()
    assert count_agreeing(mixture, states[statuses == 0], actions[statuses == 0]) == 26


@pytest.mark.parametrize("options", [(), ("-ffinite-math-only",), ("-U__UINT32_TYPE__",)], ids=str)
def test_a_broken_sensor_is_named_even_if_clipped_ignored_or_behind_a_strange_one(tmp_path, options):
    mixture = mixture_on(SENSORS, BOXES["torque"], clip=[SENSORS.low, SENSORS.high])
    mixture.whiteners[:, :, 2] = 0
    act = guarded(mixture, tmp_path, options=options)
    for state in ([np.nan, 0, 1e4], [40, np.inf, 1e4], [40, 0, -np.inf], [-300, 0, np.nan]):
        assert act(state) == (1, UNTOUCHED)
    assert act([40, 0, 1e4])[0] == 0


@pytest.mark.parametrize("knows_ranges", [True, False])
def test_ordinary_readings_that_no_gaussian_reaches_are_refused(tmp_path, knows_ranges):
    mixture = mixture_on(SENSORS, BOXES["torque"], 1)
    mixture.whiteners *= 30
    mixture.visits = mixture.visits if knows_ranges else None
    act, near, far = guarded(mixture, tmp_path), mixture.means[0], mixture.examples[1]
    assert act(near)[0] == 0 and act(far) == (2, UNTOUCHED)
    assert ("no record of its ranges" in (tmp_path / "policy.h").read_text()) != knows_ranges
    if knows_ranges:
        assert mixture.explain([near, far]).familiar.tolist() == [True, False]
        assert "Unfamiliar, though" in str(mixture.explain(far))


@pytest.mark.parametrize("space", [spaces.Discrete(5), spaces.MultiDiscrete([2, 3])], ids=str)
def test_a_mask_is_obeyed_and_one_that_allows_nothing_is_refused(tmp_path, space):
    mixture = mixture_on(SENSORS, space, use_masking=True)
    act, state = guarded(mixture, tmp_path, "policy_try_act_masked(obs, mask, action)"), mixture.examples[0]
    for mask in ([1, 0, 0, 1, 0], [0, 1, 1, 0, 1]):
        status, action = act(state, mask)
        assert status == 0 and (action == mixture.predict(state, action_masks=mask)[0]).all()
    status, action = act(state, [mixture.actuators.is_vector, 0, 0, 0, 0])
    assert status == 3 and (action == UNTOUCHED).all()


def test_the_benchmark_notices_a_wrong_status_and_wrong_code(tmp_path, monkeypatch):
    mixture = mixture_on(SENSORS, spaces.Discrete(3))
    states, export = at_the_limits(mixture), mixture.export

    def n_agreeing(right, wrong):
        def write_damaged(path):
            export(path)
            path.write_text(path.read_text().replace(right, wrong))

        monkeypatch.setattr(mixture, "export", write_damaged)
        return count_agreeing(
            mixture, states, measure_on_host(mixture, states, tmp_path, ["gcc"], [], 1, guarded=True).actions
        )

    assert n_agreeing("", "") == 12
    assert n_agreeing("obs[i] < SGMM_READ", "obs[i] <= SGMM_READ") == 9
    assert n_agreeing("+= activation", "-= activation") == 6


@pytest.mark.parametrize("names", [("насос.h", "клапан.h"), ("pump-1.h", "Pump_1.h"), ("a/policy.h", "b/policy.h")])
@pytest.mark.filterwarnings("ignore:.*prefix")
def test_two_policies_with_one_prefix_do_not_compile_together(tmp_path, names):
    for n_components, name in enumerate(names, 1):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        random_mixture(n_components).export(tmp_path / name)
    source = "".join(f'#include "{name}"\n' for name in names)
    result = subprocess.run(["gcc", "-E", "-"], input=source, cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert result.returncode and "Another policy here has the prefix" in result.stderr


def test_export_warns_of_a_prefix_that_is_taken_or_loses_letters(tmp_path):
    (tmp_path / "valve_.h").write_text("/* The user's own */")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in ("pump 1.h", "pump 1.h", "pump 2.h", "über.h", "valve.h"):
            random_mixture().export(tmp_path / name)
    for name, message in [("PUMP-1.h", "clashes with that of 'pump 1.h'"), ("насос.h", "'policy'"), ("tank_β.h", "'tank'")]:
        with pytest.warns(UserWarning, match=message):
            random_mixture().export(tmp_path / name)
