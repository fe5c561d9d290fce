"""The regulator's step, against values worked out by hand."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from sb3_sgmm.model._control_law import MANUAL, NOT_FINITE, OK, UNFAMILIAR, ControlLaw, Trim, stack


def pi(**changes):
    """Reads a measurement and its set point, and starts at 50 of 0 to 100."""
    numbers = {"proportional": [[2.0]], "integral_gains": [[0.5]], **changes}
    return replace(
        ControlLaw.idle(2, [0], [1], [0], [100]), **{name: np.array(value, float) for name, value in numbers.items()}
    )


def with_trim(law, votes=(3.0, 3.0)):
    """Two rules, at measurements of 0 and 10."""
    means, sharpness = np.zeros((2, 2, 5))
    means[1, 0], sharpness[:, 0] = 10, 0.2
    trim = Trim(means, sharpness, np.zeros(2), np.array(votes)[:, None], np.array([5.0]), np.ones(1))
    return replace(law, trim=trim, familiar=np.array([[-20.0, -20], [20, 20]]))


def run(law, rows, state=None, **options):
    state = state or law.reset()
    steps = [law.step(state, np.array(row, float), **options) for row in rows]
    return [output.item() for output, _ in steps], [status for _, status in steps]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, [55, 56, 54.5]),
        ({"error_limit": [1]}, [53, 54, 54.5]),
        ({"integral_limit": [1]}, [54.5, 55, 53.5]),
        ({"derivative": [[-4, 0]], "rate_filter": [0.5, 0.5]}, [55, 56, 52.5]),
        ({"feedforward": [[0, 3]]}, [61, 62, 60.5]),
        ({"carry": [0.5]}, [55, 58.5, 58.75]),
        ({"memory_gains": [[1]], "memory_filter": [0.5]}, [55, 58.5, 57.5]),
        ({"start_gains": [[0, 1]]}, [57, 58, 56.5]),
        ({"clamp": [[-9, -9], [9, 1]]}, [52.5, 53, 51]),
        ({"max_move": [3]}, [53, 55, 53.5]),
    ],
)
def test_each_term_acts_as_its_equation_says(changes, expected):
    assert run(pi(**changes), [[0, 2], [0, 2], [1, 2]])[0] == pytest.approx(expected)


def test_a_loop_without_a_set_point_is_held_at_zero():
    assert run(replace(pi(), set_points=(-1,)), [[2, 7]])[0] == [45]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_integral_does_not_wind_up(sign):
    outputs, _ = run(pi(), [[0, 10 * sign]] * 500 + [[0, 0]])
    assert outputs[-2:] == [50 + 50 * sign, 50 + 30 * sign]


def test_it_takes_over_without_a_bump_also_with_a_trim():
    law = with_trim(pi(carry=[0.5], feedforward=[[1, 1]]))
    assert run(law, [[0, 2]] * 2, law.reset([20]))[0] == pytest.approx([20, 21])


def test_manual_mode_tracks_the_operator():
    law = pi()
    state = law.reset()
    assert run(law, [[np.nan, 2]], state, manual=np.array([130.0])) == ([100], [MANUAL])
    assert run(law, [[0, 2]], state, manual=np.array([30.0])) == ([30], [MANUAL])
    assert run(law, [[0, 2]], state, manual=np.array([np.nan])) == ([30], [NOT_FINITE])
    assert run(law, [[0, 2]] * 2, state) == ([30, 31], [OK, OK])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e30])
def test_a_lost_reading_holds_the_output_and_the_state(bad):
    law = pi()
    state = law.reset()
    run(law, [[0, 2]], state)
    before = asdict(state)
    assert run(law, [[bad, 2]], state) == ([55], [NOT_FINITE])
    np.testing.assert_equal(asdict(state) | {"mode": 0}, before | {"mode": 0})
    assert run(law, [[0, 2]], state)[0] == [56]
    # The plant drifts during a longer outage, and the way back has no bump.
    assert run(law, [[bad, 2]] * 3 + [[-8, 2]] * 2, state)[0] == [56, 56, 56, 56, 61]


def test_the_trim_is_a_bounded_mean_of_the_votes():
    law = with_trim(pi(), votes=(-1, 9))
    share = 1 / (1 + np.exp(4))
    assert [run(law, [[value] * 2])[0][0] - 50 for value in (0, 5, 15)] == pytest.approx([10 * share - 1, 4, 5])


def test_an_unfamiliar_reading_drops_the_trim_which_then_fades_in():
    outputs, statuses = run(with_trim(pi()), [[1, 1], [25, 25]] + [[1, 1]] * 11)
    assert statuses == [OK, UNFAMILIAR] + [OK] * 11
    assert outputs == pytest.approx([53, *np.linspace(50, 53, 11), 53])


def test_on_a_base_only_the_trim_is_added_and_a_take_over_fades():
    law = replace(with_trim(pi(proportional=[[0]], integral_gains=[[0]])), has_base=True)
    assert run(law, [[0, 2]], base=np.array([10.0]))[0] == [13]
    assert run(law, [[0, 2]] * 3, law.reset([23]), base=np.array([10.0]))[0] == pytest.approx([23, 22, 21.1])
    assert run(law, [[0, 2]], law.reset([23]), base=np.array([np.nan])) == ([23], [NOT_FINITE])


def test_a_stack_steps_as_its_laws_do():
    laws = [with_trim(pi(carry=[0.3]), (1, 4)), with_trim(pi(derivative=[[1, 2]], max_move=[2]), (-4, 0))]
    readings = np.random.default_rng(0).normal(0, 9, (40, 2, 2))
    together = stack(laws)
    state = together.reset()
    outputs = np.hstack([together.step(state, batch)[0] for batch in readings])
    np.testing.assert_allclose(outputs, [run(law, readings[:, row])[0] for row, law in enumerate(laws)])


def test_it_round_trips_through_json():
    law = with_trim(pi(carry=[0.3]), (1, 4))
    rows = np.random.default_rng(0).normal(0, 9, (20, 2))
    assert run(ControlLaw.from_dict(json.loads(json.dumps(law.to_dict(), allow_nan=False))), rows) == run(law, rows)


@pytest.mark.parametrize(
    "damage",
    [
        {"measured": [2]},
        {"set_points": [0, 1]},
        {"proportional": [1.0]},
        {"carry": [None]},
        {"high": [-1]},
        {"rate_filter": [2, 2]},
        {"has_base": "no"},
        {"familiar": [[0, 0], [1e30, 1]]},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_damaged_data_is_refused_by_name(damage):
    with pytest.raises(ValueError, match=next(iter(damage))):
        ControlLaw.from_dict(pi().to_dict() | damage)
