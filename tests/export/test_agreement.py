"""Over tasks drawn at random, a model's predict and explain, its JSON, its ONNX graph and its compiled C all agree."""

import copy
import os

import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import TransformObservation

from sb3_sgmm._loading import load_json
from tests.export.running import runner
from tests.mixtures import BOXES, RandomEnv, assert_same_q, shaken_model

#: For a longer search: SGMM_PROPERTY_SEEDS=300 pytest tests/export/test_agreement.py
N_SEEDS = int(os.environ.get("SGMM_PROPERTY_SEEDS", 20))
ACTION_SPACES = [
    spaces.Discrete(3, start=-1),
    spaces.MultiDiscrete([2, 3], start=[4, 0], dtype=np.int32),
    spaces.MultiBinary(2),
    *BOXES.values(),
]


def numbers(random):
    """Columns in any units, of which some may be constant, a repeat, a negated repeat, or a sum of others."""
    size = int(random.choice([1, 3, 6, 15]))
    mixing = np.eye(size)
    for column in random.permutation(range(1, size))[: random.integers(4)]:
        mixing[column] = [0 * mixing[0], mixing[0], -mixing[0], mixing[0] + mixing[column - 1]][random.integers(4)]
    scale = 10.0 ** random.integers(-4, 5, size)
    offset, dtype = scale * random.choice([0, 1, -500], size), random.choice([np.float32, np.float64])
    # Rounded, since C and ONNX take float32.
    draw = lambda: np.float32(offset + scale * (mixing @ random.normal(size=size))).astype(dtype)  # noqa: E731
    return spaces.Box(-np.inf, np.inf, (size,), dtype), draw


def category(random):
    """Its last value never occurs in training."""
    count, start = int(random.choice([2, 5, 20])), int(random.integers(-2, 3))
    return spaces.Discrete(count, start=start), lambda: start + random.integers(count - 1)


def sampled(space):
    def make(random):
        own = copy.deepcopy(space)
        own.seed(int(random.integers(1000)))
        return own, own.sample

    return make


PARTS = [
    numbers,
    numbers,
    category,
    sampled(spaces.MultiDiscrete([[2, 3], [1, 2]])),
    sampled(spaces.MultiBinary(3)),
    sampled(spaces.Box(0, 255, (2, 3, 1), np.uint8)),
    sampled(spaces.Box(0, 255, (3, 3, 2), np.uint8)),
]


def observations(random):
    """A space, and a function that draws what training sees of it."""
    kind = random.choice(["whole", "dict", "tuple"])
    parts, draws = zip(*(random.choice(PARTS)(random) for _ in range(1 if kind == "whole" else 2)), strict=True)
    if kind == "dict":
        return spaces.Dict([("b", parts[0]), ("a", parts[1])]), lambda: {"b": draws[0](), "a": draws[1]()}
    return (parts[0], draws[0]) if kind == "whole" else (spaces.Tuple(parts), lambda: (draws[0](), draws[1]()))


def with_any_category(space, observation):
    if isinstance(space, spaces.Dict):
        return {key: with_any_category(part, observation[key]) for key, part in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(map(with_any_category, space, observation))
    return space.sample() if isinstance(space, spaces.Discrete) else observation


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(N_SEEDS))
def test_every_form_of_a_policy_agrees(seed, tmp_path):
    random, action_space = np.random.default_rng(seed), ACTION_SPACES[seed % len(ACTION_SPACES)]
    space, draw = observations(random)
    env = TransformObservation(RandomEnv(spaces.Box(-1, 1, (1,)), action_space), lambda _: draw(), space)
    model = shaken_model(env, [None, "auto", "auto", 1][random.integers(4)])[0]
    space.seed(seed)
    singles = [with_any_category(space, draw()) for _ in range(40)]
    batch = concatenate(space, singles, create_empty_array(space, 40))
    rows = np.float32([spaces.flatten(space, single) for single in singles])
    q_values, actions = model.q_values(batch), model.predict(batch, deterministic=True)[0]

    for suffix in (".json", ".onnx", ".h"):
        model.export(tmp_path / f"policy{suffix}")
        their_q, their_actions = runner(tmp_path / f"policy{suffix}", action_space.shape)(batch if suffix == ".json" else rows)
        assert_same_q(their_q, q_values)
        np.testing.assert_allclose(their_actions, actions, rtol=0, atol=slack(action_space))
    mixture = load_json(tmp_path / "policy.json")
    assert mixture.n_parameters == model.n_parameters
    assert mixture.predict(singles[0])[0].dtype == actions.dtype == action_space.dtype
    np.testing.assert_allclose(model.explain(singles[0]).action, actions[0], rtol=0, atol=slack(action_space))


def slack(action_space):
    return 1e-3 * (action_space.high - action_space.low).max() if action_space.dtype.kind == "f" else 0
