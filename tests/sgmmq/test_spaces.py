import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_sgmm import SGMMQ
from sb3_sgmm.updates._autograd import TorchStepper
from sb3_sgmm.updates._fused import FusedStepper
from tests.tasks import Quiz, accuracy, both_backends, probes, small_model

QUIZZES = {
    "matrix": (spaces.Box(-1, 1, (2, 2), np.float64), lambda obs: obs[1, 0] > 0),
    "scalar": (spaces.Box(-1, 1, ()), lambda obs: obs > 0),
    "unbounded": (spaces.Box(-np.inf, np.inf, (2,)), lambda obs: obs[0] > 0),
    "uint8": (spaces.Box(0, 255, (2,), np.uint8), lambda obs: obs[0] > 127),
    "float16": (spaces.Box(-1, 1, (2,), np.float16), lambda obs: obs[0] > 0),
    "Discrete": (spaces.Discrete(5, start=-2), lambda obs: obs % 2),
    "MultiDiscrete": (spaces.MultiDiscrete([3, 2], start=[4, 0]), lambda obs: obs[0] == 5),
    "MultiBinary": (spaces.MultiBinary([2, 2]), lambda obs: obs[0, 1]),
    "Dict": (spaces.Dict(x=spaces.Box(-1, 1, (1,)), n=spaces.Discrete(2)), lambda obs: (obs["x"][0] > 0) == obs["n"]),
}


class Linear(BaseFeaturesExtractor):
    def __init__(self, observation_space, trainable=True):
        super().__init__(observation_space, 2)
        layers = th.nn.Flatten(), th.nn.Linear(spaces.flatdim(observation_space), 2), th.nn.BatchNorm1d(2)
        self.layers = th.nn.Sequential(*layers).requires_grad_(trainable)

    def forward(self, observations):
        return self.layers(observations)


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("name", QUIZZES)
def test_every_observation_space_learns(backend, name):
    quiz = Quiz(*QUIZZES[name])
    policy = "MultiInputPolicy" if name == "Dict" else "MlpPolicy"
    model = small_model(quiz, policy, 16, backend=backend, learning_starts=500, learning_rate=0.01).learn(1200)
    assert accuracy(model, quiz) >= 0.9
    observation = quiz.reset()[0]
    assert model.predict(observation)[0].shape == () and model.q_values(observation).shape == (2,)
    batch = model.env.reset()
    assert model.predict(batch)[0].shape == (1,)
    from_module = model.q_net(model.policy.obs_to_tensor(batch)[0]).detach()
    np.testing.assert_allclose(model.q_values(batch), from_module, atol=1e-4)


@pytest.mark.slow
@both_backends
@pytest.mark.parametrize("start", [-5, 3])
def test_actions_may_start_anywhere(backend, start):
    quiz = Quiz(answer=lambda obs: start + 2 * (obs[0] > 0), action_space=spaces.Discrete(3, start=start))
    model = small_model(quiz, backend=backend, learning_starts=500, learning_rate=0.01).learn(800)
    assert accuracy(model, quiz) >= 0.9
    assert set(model.policy(th.as_tensor(probes(2))).tolist()) <= {start, start + 1, start + 2}


@pytest.mark.slow
def test_a_trainable_extractor_trains_through_torch(tmp_path):
    quiz = Quiz(spaces.Box(-1, 1, (12,)))
    model = small_model(quiz, policy_kwargs=dict(features_extractor_class=Linear), learning_starts=500, learning_rate=0.01)
    assert isinstance(model.trainer.stepper, TorchStepper)
    assert accuracy(model.learn(1100), quiz) >= 0.9
    online, target = (network.features_extractor.layers for network in (model.q_net, model.q_net_target))
    assert online[1].weight.abs().sum(0).argmax() == target[1].weight.abs().sum(0).argmax() == 0
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(SGMMQ.load(tmp_path / "model").q_values(probes(12)), model.q_values(probes(12)))


@pytest.mark.slow
def test_a_fixed_extractor_gets_the_fused_stepper():
    fixed = dict(features_extractor_class=Linear, features_extractor_kwargs=dict(trainable=False))
    model = small_model(Quiz(), policy_kwargs=fixed, device="cpu")
    assert isinstance(model.trainer.stepper, FusedStepper)
    assert accuracy(model.learn(1500), Quiz()) >= 0.9


def test_a_backend_that_cannot_serve_says_why():
    with pytest.raises(ValueError, match="trainable features extractor Linear"):
        small_model(backend="numba", policy_kwargs=dict(features_extractor_class=Linear))
    with pytest.raises(ValueError, match="CPU only"):
        small_model(backend="numba", device="meta")


@pytest.mark.parametrize(
    ("space", "n_components", "message"),
    [
        (spaces.Box(0, 255, (84, 84, 3), np.uint8), 10, "raw images.*limit is 2,048.*DQN"),
        (spaces.Dict(camera=spaces.Box(0, 255, (3, 64, 64), np.uint8)), 10, "raw images"),
        (spaces.Box(0, 1, (100_000,)), 10, "limit of 10,000.*features_extractor_class"),
        (spaces.Discrete(500_000), 10, "500,000 categories"),
        (spaces.Box(0, 1, (200,)), 10_000_000, r"limit is 2 GiB.*n_components=\d+"),
    ],
)
def test_what_is_too_large_is_refused_before_the_buffer_is_made(space, n_components, message):
    with pytest.raises(ValueError, match=message):
        small_model(Quiz(space), "MultiInputPolicy", n_components, replay_buffer_class=pytest.fail)


@pytest.mark.parametrize(
    ("projection_dim", "message"), [(None, "500 features.*'auto'"), (501, "more than"), ("Auto", "must be")]
)
def test_a_projection_that_cannot_be_is_refused(projection_dim, message):
    with pytest.raises(ValueError, match=message):
        small_model(Quiz(spaces.Discrete(500)), policy_kwargs=dict(projection_dim=projection_dim))


@pytest.mark.parametrize("space", [spaces.MultiDiscrete([[2, 2]]), spaces.Tuple([spaces.Discrete(2)])])
def test_other_action_spaces_are_refused(space):
    with pytest.raises(ValueError, match="needs a Discrete or Box action space"):
        SGMMQ("MlpPolicy", Quiz(action_space=space))
