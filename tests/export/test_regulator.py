"""A regulator's C header."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest

from sb3_sgmm.export._formats import export_regulator
from sb3_sgmm.model._control_law import MANUAL, NOT_FINITE, UNFAMILIAR
from sb3_sgmm.model._observations import Part
from tests.export.regulators import LAWS, assert_regulates_as_python, closed_loop, named_law
from tests.export.running import BUILDS, compiled

pytestmark = pytest.mark.slow

SOURCE = """
#include "loop.h"
int size(void) { return sizeof(loop_state); }
int reset(loop_state *state, const float *present) { return loop_reset(state, present); }
int step(loop_state *state, const float *obs, const float *base, float *action)
{
    (void)base;
    return loop_step(state, obs, %s action);
}
"""


def library_of(regulator, folder, build="gcc"):
    export_regulator(regulator, {}, folder / "loop.h")
    return compiled(folder / "loop.h", SOURCE % ("base," * regulator.law.has_base), *BUILDS[build])


class Loop:
    """One instance of the compiled regulator, whose state starts as rubbish."""

    def __init__(self, library, present=None):
        self.library, self.state = library, ctypes.create_string_buffer(b"\xff" * library.size())
        self.reset_status = library.reset(self.state, None if present is None else np.float32(present).ctypes)

    def __call__(self, obs, base=(0, 0), manual=None):
        action = np.empty(2, np.float32)
        return action, self.library.step(self.state, np.float32(obs).ctypes, np.float32(base).ctypes, action.ctypes)


def with_operator(library):
    """In C, a program that hands control to the operator calls reset with their output."""
    loop, last = Loop(library), []

    def step(obs, base, manual):
        if manual is None:
            last[:] = loop(obs, base)
        elif np.isfinite(manual).all():
            library.reset(loop.state, manual.ctypes)
            last[:] = manual.clip([0, -1], [100, 1]), MANUAL
        else:
            last[1] = NOT_FINITE
        return tuple(last)

    return step


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("name", LAWS)
def test_it_matches_python_in_closed_loop(tmp_path, name, build):
    regulator = named_law(**LAWS[name])
    assert_regulates_as_python(regulator.law, with_operator(library_of(regulator, tmp_path, build)))


@pytest.mark.parametrize("name", ["start_gains", "feedforward", "derivative", "carry", "memory_gains", "integral_limit"])
def test_the_comparison_notices_a_wrong_term(tmp_path, name):
    regulator = named_law()
    wrong = replace(regulator, law=replace(regulator.law, **{name: 1.1 * getattr(regulator.law, name)}))
    with pytest.raises(AssertionError):
        assert_regulates_as_python(regulator.law, with_operator(library_of(wrong, tmp_path)))


def test_a_broken_reading_holds_and_an_unfamiliar_one_drops_only_the_trim(tmp_path):
    library = library_of(named_law(), tmp_path)
    _, outputs, statuses = closed_loop(with_operator(library))
    assert statuses[[60, 120, 121, 122, 200]].tolist() == [NOT_FINITE] * 4 + [UNFAMILIAR]
    assert (outputs[60] == outputs[59]).all() and (outputs[120:124] == outputs[119]).all()

    (tmp_path / "bare").mkdir()
    bare = library_of(named_law(has_trim=False), tmp_path / "bare")
    for obs, is_trimmed in (([50, 51, 0, 2.9], True), ([50, 51, 0, 3.1], False)):
        assert (Loop(library)(obs)[0] != Loop(bare)(obs)[0]).any() == is_trimmed


def test_a_category_that_is_not_one_hot_is_unfamiliar(tmp_path):
    layout = [Part("sensors", (2,)), Part("mode", (), "int64", ((0, 2),))]
    loop = Loop(library_of(replace(named_law(), layout=layout), tmp_path))
    statuses = [loop([50, 50, *mode])[1] for mode in ([0, 1], [1, 0], [0, 0], [1, 1], [np.nan, 0])]
    assert statuses == [0, 0, UNFAMILIAR, UNFAMILIAR, NOT_FINITE]


def test_each_state_is_its_own_and_takes_over_without_a_bump(tmp_path):
    library, obs = library_of(named_law(), tmp_path), [40, 60, 1, 0]
    first, second, broken = Loop(library, [12, 0.25]), Loop(library, [90, -0.5]), Loop(library, [np.nan, 0])
    assert first(obs)[0].tolist() == [12, 0.25] and second(obs)[0].tolist() == [90, -0.5]
    assert 12 < first(obs)[0][0] <= 20
    assert (first.reset_status, broken.reset_status) == (0, NOT_FINITE)
    assert (broken(obs)[0] == Loop(library)(obs)[0]).all()


def test_what_float32_cannot_hold_is_refused_or_warned_of(tmp_path):
    regulator = named_law()
    with pytest.raises(ValueError, match=r"\.h, \.st, \.xml or \.json"):
        export_regulator(regulator, {}, tmp_path / "loop.onnx")
    with pytest.raises(ValueError, match=r"'derivative'.*range of float32"):
        export_regulator(
            replace(regulator, law=replace(regulator.law, derivative=np.full((2, 4), 1e30))), {}, tmp_path / "a.h"
        )
    assert not list(tmp_path.iterdir())
    far = replace(regulator, law=replace(regulator.law, center=np.array([50, 50, 1e7, 0])))
    for suffix in (".h", ".st"):
        with pytest.warns(UserWarning, match=r"too coarse for \['level"):
            export_regulator(far, {}, tmp_path / f"loop{suffix}")
