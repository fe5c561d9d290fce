"""Mixtures, students and explanations of earlier releases."""

import importlib
import pickle
from pathlib import Path

import numpy as np
import pytest

from sb3_sgmm import SGMMQ, PlainMixture
from sb3_sgmm.explain import explain_model

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "path", [*sorted(HERE.glob("*/mixture.pkl")), *sorted(HERE.glob("*/student.pkl"))], ids=lambda path: path.parent.name
)
def test_a_pickled_mixture_opens_as_the_public_class_and_exports_itself(path, tmp_path):
    mixture = pickle.loads(path.read_bytes())
    mixture.export(tmp_path / "again.json")
    reader = importlib.import_module("sb3_sgmm.export.json_file")
    state = np.full(mixture.n_axes, 0.01)
    for again in (reader.load_json(tmp_path / "again.json"), reader.parse_json((tmp_path / "again.json").read_bytes(), "")):
        assert type(mixture) is type(again) is PlainMixture
        np.testing.assert_array_equal(again.explain(state).q_values, mixture.q_values(state))


def test_an_explanation_holds_the_public_class_and_survives_pickling():
    explanation = explain_model(SGMMQ.load(HERE / "9250d01" / "box.zip"), np.zeros(4))
    again = pickle.loads(pickle.dumps(explanation))
    assert type(again.mixture) is PlainMixture and str(again) == str(explanation)


def test_retired_functions_of_explanations_give_what_their_successors_do():
    states = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    mixture = PlainMixture([[0, -1], [0, 1]], [np.eye(2)] * 2, np.eye(2), examples=states)
    decision = mixture.explain([0, 0.3])
    find = importlib.import_module("sb3_sgmm.explain.counterfactuals").find_counterfactuals
    assert find(mixture, decision.measurements, decision.state, None) == decision.counterfactuals != []
    axes = importlib.import_module("sb3_sgmm.explain.view").decisive_axes(mixture, mixture.examples)
    assert axes == [1, 0]
