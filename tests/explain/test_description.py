"""A whole policy as text."""

import re

import numpy as np
import pytest
from gymnasium import spaces
from matplotlib.figure import Figure

from sb3_sgmm import PlainMixture
from sb3_sgmm.explain._components import plot_rules
from sb3_sgmm.model._actions import BoxActuators
from tests.explain.policies import ODD_BOX, mixture_on
from tests.mixtures import random_mixture

EIGHT = spaces.Box(-np.logspace(-2, 3, 8), np.logspace(-1, 3, 8), dtype=np.float64)
NAMES = [f"the sensor {letter}" for letter in "abcdefgh"]
NUMBER = r"-?[\d.]+(?:e[-+]\d+)?"


def follow(text, mixture, states):
    """Act by the printed rules, as a reader with a calculator would."""
    columns = dict(zip(mixture.axis_names, states.T, strict=True))
    sums = np.zeros((2, len(states), len(mixture.action_names)))
    for rule in " ".join(text.rpartition("\n\n")[0].split()).split("Rule ")[1:]:
        effects, _, conditions = rule.partition(" where ")
        strength = np.ones(len(states))
        for condition in filter(None, re.split(" and |; ", conditions)):
            total, _, ends = condition.partition(" is ")
            first, *terms = re.split(r" (?=[-+] )", total)
            reading = columns[first] + sum(
                float(term.split("·")[0].replace(" ", "")) * columns[term.split("·")[1]] for term in terms
            )
            low, high = map(float, re.findall(NUMBER, ends))
            is_flag = "else" in ends
            strength *= (
                np.where(reading == low, 1, high) if is_flag else np.exp(-(((2 * reading - low - high) / (high - low)) ** 2))
            )
        for votes, name in re.findall(rf"({NUMBER}) for '(.*?)'", effects):
            sums[0, :, mixture.action_names.index(name)] += float(votes) * strength
        for name, target, weight in re.findall(rf"(\w+) to ({NUMBER}) with weight ({NUMBER})", effects):
            sums[:, :, mixture.action_names.index(name)] += np.outer([float(target), 1], float(weight) * strength)
    return sums


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"is_aligned": True}, {}, {"n_projected": 3}], ids=["aligned", "tilted", "projected"])
@pytest.mark.parametrize("n_components", [4, 6])
def test_the_text_fits_a_screen_and_is_as_faithful_as_it_says(n_components, options):
    mixture = mixture_on(EIGHT, spaces.Discrete(4), n_components, preferences=True, **options).with_names(NAMES)
    text = mixture.describe()
    assert len(text.splitlines()) <= 40 and max(map(len, text.splitlines())) <= 100
    agreement = np.mean(follow(text, mixture, mixture.examples)[0].argmax(axis=1) == mixture.predict(mixture.examples)[0])
    claimed = int(re.search(r"action\sin\s(\d+)%", text)[1])
    assert claimed == int(100 * agreement + 1e-9) and claimed >= (95 if "is_aligned" in options else 70)
    assert ("tilted" in text) == ("·" in text) == ("is_aligned" not in options)


@pytest.mark.slow
def test_a_continuous_action_is_the_weighted_mean_of_the_printed_targets():
    mixture = mixture_on(EIGHT, spaces.Box(np.float32([10, -1]), np.float32([50, 3])), 5, is_aligned=True)
    mixture.weights[:, 1::3] = np.maximum(mixture.weights[:, 0::3], mixture.weights[:, 2::3]) - 0.1 * np.abs(
        mixture.weights[:, 0::3] - mixture.weights[:, 2::3]
    )
    mixture = mixture.with_names(NAMES, ["pump", "valve"])
    text = mixture.describe()
    pulls, weights = follow(text, mixture, mixture.examples)
    error = np.abs(np.clip(pulls / weights, [10, -1], [50, 3]) - mixture.predict(mixture.examples)[0]) / [40, 4]
    assert float(re.search(r"by\s([\d.]+)%", text)[1]) == pytest.approx(100 * error.mean(), abs=0.051)
    assert error.mean() < 0.02


def regulator(gains, limit=100.0, n_copies=1, n_states=200, origin=0.0):
    """Wide Gaussians, whose actions are all but ``50 + gains @ (state - origin - 40)`` between 0 and ``limit``."""
    gains = np.atleast_2d(gains)
    n_actuators, n_axes = gains.shape
    means = origin + 40 + np.vstack([np.eye(n_axes), -np.eye(n_axes)])
    # A Gaussian's share grows by 2 / (spread² K) for each unit towards its centre.
    targets = (50 + np.vstack([gains.T, -gains.T]) * 1e6 * n_axes / 2) / (limit / 2) - 1
    weights = -np.square(np.array([-1, 0, 1]) - targets[..., None]) + np.square(targets[..., None])
    mixture = PlainMixture(
        np.tile(means, (n_copies, 1)),
        [np.eye(n_axes) / 1e3] * (2 * n_axes * n_copies),
        np.tile(weights.reshape(len(means), -1), (n_copies, 1)),
        actuators=BoxActuators.between([0] * n_actuators, [limit] * n_actuators),
        examples=origin + np.random.default_rng(0).uniform(20, 60, (n_states, n_axes)),
    )
    return mixture.with_names(NAMES[:n_axes], [f"power {index} (%)" for index in range(n_actuators)])


@pytest.mark.parametrize("options", [{}, {"n_copies": 9}, {"limit": 60.0}, {"origin": 1e6}], ids=str)
def test_a_nearly_linear_policy_leads_with_its_law_and_is_as_close_as_it_says(options):
    mixture = regulator([-2.0, 2.7, 0.0], **options)
    opening, law, closeness, *_ = mixture.describe().splitlines()
    start = "  power 0 = 2.7 \N{MULTIPLICATION SIGN} the sensor b - 2 \N{MULTIPLICATION SIGN} the sensor a "
    assert "the policy is nearly linear" in opening and law.startswith(start)
    constant = float(law.removeprefix(start).replace(" ", ""))
    actions = np.clip(mixture.examples @ [-2, 2.7, 0] + constant, 0, options.get("limit", 100))
    errors = np.abs(actions - mixture.predict(mixture.examples)[0][:, 0])
    claimed = [float(each) for each in re.findall(f"({NUMBER}) %", closeness)]
    assert claimed == pytest.approx([errors.mean(), errors.max()], rel=0.06, abs=1e-4) and errors.max() < 0.2


def test_no_law_is_claimed_for_a_curve_a_relay_or_too_few_states():
    wide_and_narrow = [[[0.0]], [[0.2]]]
    box, examples = BoxActuators.between([0], [100]), np.linspace(20, 60, 200)[:, None]
    curved = PlainMixture([[40], [40]], wide_and_narrow, [[-1, 0, -1], [-3, 0, 1]], actuators=box, examples=examples)
    assert np.ptp(curved.predict(curved.examples)[0]) > 10
    for mixture in (curved, regulator([3e3, -2e3]), regulator([2.0, 1.0], n_states=10), regulator([0.0])):
        assert "linear" not in mixture.describe()


@pytest.mark.parametrize("n_copies", [1, 9])
def test_the_laws_of_many_actuators_share_the_screen(n_copies):
    gains = np.random.default_rng(0).normal(size=(15, 6)) / 2
    gains[0] = 0
    lines = regulator(gains, n_copies=n_copies).describe().splitlines()
    assert "14 of 15 actions are nearly linear" in lines[0] and "  and 11 more" in lines
    assert len(lines) <= 40 and max(map(len, lines)) <= 100


def test_text_and_picture_name_the_same_targets_within_the_limits():
    scaled_targets, votes = np.array([[1.9], [-1.2], [0.2], [-0.5]]), np.array([[1], [1], [1], [-0.1]])
    mixture = mixture_on(spaces.Box(0, 1, (2,)), spaces.Box(0, 100, (1,)), is_aligned=True).with_names(actions=["power (%)"])
    mixture.weights = -votes * np.square([-1, 0, 1] - scaled_targets)
    text = mixture.describe()
    aims = ["power to 100 %", "power to 0 %", "power to 60 %", "power away from 25 %"]
    assert re.findall(r"Rule \d: (.*) with weight \d", text) == aims
    assert re.findall(r"\((\d+) % past the limit", text) == ["45", "10"]
    labels = plot_rules(mixture, Figure().subplots()).get_yticklabels()
    assert [label.get_text().partition("\n")[2] for label in labels] == aims


def test_rules_worked_by_hand_leave_out_what_does_not_matter():
    random = np.random.default_rng(0)
    examples = np.column_stack([random.uniform(0, 10, 200), random.normal(size=200), random.integers(2, size=200)])
    like = mixture_on(spaces.Dict(a=spaces.Box(0, 10, (2,)), b=spaces.MultiBinary(1)), spaces.Discrete(2))
    whiteners = [np.diag([0.5, 0.001, 0]), np.diag([0.25, 0, 1.5])]
    mixture = PlainMixture(
        [[2, 0, 0], [7, 0, 1]], whiteners, [[0, 3], [5, 0]], examples=examples, layout=like.layout, visits=like.visits
    )
    lines = mixture.with_names(["level (m)", "noise", "alarm"], ["rest", "pump"]).describe().splitlines()
    assert lines[3:5] == ["Rule 0: +3 for 'pump'", "  where level is 0 to 4 m"]
    assert lines[7:9] == ["  where level is 3 to 11 m", "    and alarm is 1 (else \N{MULTIPLICATION SIGN}0.11)"]
    assert "No rule names noise." in lines[-2]


@pytest.mark.parametrize("action_space", [spaces.Discrete(30), spaces.MultiBinary(2), ODD_BOX])
def test_a_large_mixture_gets_a_summary(action_space):
    text = mixture_on(EIGHT, action_space, 40).describe()
    assert text.startswith("40 Gaussians over 8 measurements") and "distill" in text and len(text.splitlines()) <= 40


@pytest.mark.slow
def test_rules_that_would_mislead_give_way_to_the_summary():
    """Each action goes with the nearest corner of a cube, which takes all 300 measurements to find."""
    random = np.random.default_rng(0)
    corners, examples = random.choice([-1, 1], (8, 300)), random.normal(size=(100, 300))
    text = PlainMixture(corners, [np.eye(300) / 10] * 8, np.eye(8), examples=examples).describe()
    assert "do not fit on a screen" in text and "Rule" not in text


@pytest.mark.parametrize(
    "mixture",
    [
        random_mixture(1, 1, 1),
        random_mixture(2, 2, ignored=[0, 1]),
        random_mixture(3, 2, offset=1e6, scale=1e-3),
        PlainMixture([[0]], [[[1]]], [[-1, 0, 1]], actuators=BoxActuators.between([0], [1])),
        mixture_on(spaces.MultiDiscrete([3, 4]), spaces.MultiDiscrete([2, 3]), is_aligned=True),
        mixture_on(spaces.Box(0, 1, (500,)), ODD_BOX, n_projected=4),
    ],
    ids=["smallest", "constant", "far from zero", "a pure slope", "categories", "wide"],
)
def test_odd_mixtures_are_described(mixture):
    text = mixture.describe()
    assert "Rule 0" in text and "As printed" in text and not re.search(r"\b(nan|inf)\b", text)
    assert len(text.splitlines()) <= 40 and max(map(len, text.splitlines())) <= 100
