"""The header's guarded decision, and headers that meet in one program."""

import re
import subprocess
import warnings

import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm.benchmark.chip._harness import count_agreeing
from sb3_sgmm.benchmark.chip._host import measure_on_host
from sb3_sgmm.export._float32 import float32_limits
from sb3_sgmm.export._formats import export_regulator
from sb3_sgmm.export._policy_program import expected_statuses
from sb3_sgmm.model._actions import BoxActuators
from tests.explain.policies import mixture_on
from tests.export.regulators import named_law
from tests.export.running import BUILDS, compiled
from tests.mixtures import BOXES, SPACES, random_mixture

pytestmark = pytest.mark.slow

SENSORS = spaces.Box(np.array([20.1, -1e-3, 1e4]), np.array([60.3, 3e-3, 1.1e4]), dtype=np.float64)
UNTOUCHED = 77
SOURCE = """
#include "policy.h"
int statuses[] = {POLICY_OBS_NOT_FINITE, POLICY_OBS_UNFAMILIAR, POLICY_MASK_ALLOWS_NONE};
int act(const float *obs, const unsigned char *mask, %s *action) { (void)mask; return %s; }
"""


def guarded(mixture, folder, call="policy_try_act(obs, action)", options=(), compiler="gcc"):
    """A function from one state to the status and the action."""
    is_continuous = mixture.actuators.is_continuous
    mixture.export(folder / "policy.h")
    library = compiled(folder / "policy.h", SOURCE % ("float" if is_continuous else "int", call), options, compiler)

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


@pytest.mark.parametrize("build", [*BUILDS.values(), (("-ffast-math", "-U__UINT32_TYPE__"), "gcc")], ids=str)
def test_a_broken_sensor_is_named_even_if_clipped_ignored_or_behind_a_strange_one(tmp_path, build):
    mixture = mixture_on(SENSORS, BOXES["torque"], clip=[SENSORS.low, SENSORS.high])
    mixture.whiteners[:, :, 2] = 0
    act = guarded(mixture, tmp_path, options=build[0], compiler=build[1])
    for state in ([np.nan, 0, 1e4], [40, np.inf, 1e4], [40, 0, -np.inf], [-300, 0, np.nan]):
        assert act(state) == (1, UNTOUCHED)
    assert act([40, 0, 1e4])[0] == 0


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize(
    "options", [{}, {"clip": [[-1] * 4, [1] * 4]}, {"projection": np.eye(4) + 0.1}], ids=["plain", "clipped", "projected"]
)
def test_fast_math_changes_nothing_that_is_promised_of_nan_and_overflow(tmp_path, build, options):
    mixture = random_mixture(n_actions=3, actuators=BoxActuators.between([1.0], [2.0]), scale=0.01, **options)
    states = np.float32([[0, np.nan, 0, 0], [3e38, -3e38, 3e38, -3e38]])
    act = guarded(mixture, tmp_path, options=BUILDS[build][0], compiler=BUILDS[build][1])
    assert act(states[0]) == (1, UNTOUCHED) and act(states[1]) == (2, UNTOUCHED)

    mixture.export(tmp_path / "again" / "policy.h")
    outputs, actions = np.ones((2, 3), np.float32), np.zeros(2, np.float32)
    compiled(tmp_path / "again" / "policy.h", None, *BUILDS[build]).run(states.ctypes, 2, outputs.ctypes, actions.ctypes)
    assert np.isnan(outputs[0]).all() and not outputs[1].any() and actions.tolist() == [1.5, 1.5]


@pytest.mark.parametrize("knows_ranges", [True, False])
def test_each_category_must_be_one_hot(tmp_path, knows_ranges):
    space = spaces.Dict(a=spaces.Box(0, 1, (1,)), b=spaces.MultiDiscrete([2, 2, 3]), c=spaces.Discrete(2))
    mixture = mixture_on(space, spaces.Discrete(2))
    mixture.visits = mixture.visits if knows_ranges else None
    act, usual = guarded(mixture, tmp_path), mixture.examples[0]
    states = [usual]
    for start, count in [(1, 2), (3, 2), (5, 3), (8, 2)]:
        for entries in ([0, 0, 0], [1, 1, 0], [0.5, 0.5, 0], [1, 0.1, 0]):
            states.append(usual.copy())
            states[-1][start : start + count] = entries[:count]
    statuses = [act(state)[0] for state in states]
    assert statuses == [0] + [2] * 16 == expected_statuses(mixture, np.array(states)).tolist()


@pytest.mark.parametrize("language", ["c", "c++"])
def test_no_macro_with_a_plain_name_can_break_a_header(tmp_path, language):
    """windows.h defines small, near and far, and Arduino.h defines round, abs, bit and word."""
    mixture_on(SPACES["dict"], BOXES["whole numbers"], offset=1.0, compression=0.5, origin=2.0).export(tmp_path / "a.h")
    mixture_on(SENSORS, spaces.Discrete(2), n_projected=2, use_masking=True, clip=[[0] * 3, [9e4] * 3]).export(
        tmp_path / "b.h"
    )
    export_regulator(named_law(), {}, tmp_path / "c.h")
    export_regulator(named_law(has_base=True), {}, tmp_path / "d.h")
    words = set(re.findall(r"\b[A-Za-z][A-Za-z0-9]*\b", "".join(path.read_text() for path in tmp_path.iterdir())))
    words -= {*"char const defined else float for if inline int lrintf return static struct typedef union".split()}
    words -= {"unsigned", "void", "volatile", "and", "or", "not"}
    macros = "".join(f"#undef {word}\n#define {word} @\n" for word in words)
    source = f"#include <math.h>\n{macros}" + "".join(f'#include "{name}.h"\n' for name in "abcd")
    assert {"low", "obs", "state"} < words
    subprocess.run(["gcc", "-fsyntax-only", "-x", language, "-"], input=source, cwd=tmp_path, text=True, check=True)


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
    assert n_agreeing("obs_[i_] < SGMM_READ", "obs_[i_] <= SGMM_READ") == 9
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
