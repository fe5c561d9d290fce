import copy
import math

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from torch import nn

from sb3_sgmm.baselines import RecipeDQN, SparseDQN, SparsePPO
from sb3_sgmm.baselines._masks import METHODS, MaskSchedule, WeightMasks, erk_counts, weight_matrices

DQN_SETTINGS = dict(learning_starts=40, train_freq=4, batch_size=16, buffer_size=500, target_update_interval=10)
PPO_SETTINGS = dict(n_steps=20, batch_size=10, n_epochs=2)


def make(algorithm, **kwargs):
    settings = DQN_SETTINGS if issubclass(algorithm, DQN) else PPO_SETTINGS
    kwargs = {"policy_kwargs": dict(net_arch=[16, 16]), "seed": 0, **settings, **kwargs}
    return algorithm("MlpPolicy", "CartPole-v1", device="cpu", **kwargs)


def assert_same_parameters(first, second):
    for ours, theirs in zip(first.policy.parameters(), second.policy.parameters(), strict=True):
        assert th.equal(ours, theirs)


class Layer:
    """One masked matrix, stepped by hand with chosen gradients."""

    def __init__(self, method, sparsity=0.8, interval=10, shape=(30, 40)):
        th.manual_seed(0)
        self.weight = nn.Parameter(th.randn(shape))
        self.optimizer = th.optim.Adam([self.weight], lr=1e-3)
        self.progress = 0.0
        schedule = MaskSchedule(sparsity, method, interval, drop_fraction=0.5, prune_start=0.2, mask_freeze=0.75)
        self.masks = WeightMasks([self.weight], self.optimizer, schedule, lambda: self.progress)
        self.mask = self.masks.mask(0)

    def step(self, gradient=None):
        self.optimizer.zero_grad()
        (self.weight * (th.randn_like(self.weight) if gradient is None else gradient)).sum().backward()
        self.optimizer.step()


@pytest.mark.parametrize("sparsity, counts", [(0.9, [4096, 20685, 2048]), (0.99, [677, 1334, 672]), (0, [4096, 262144, 2048])])
def test_layers_share_the_weights_by_erk(sparsity, counts):
    assert erk_counts([(512, 8), (512, 512), (4, 512)], sparsity) == counts


@pytest.mark.slow
def test_sparse_start_is_scaled_by_the_active_connections():
    layer = Layer("static", shape=(200, 100))
    fans = layer.mask.sum(dim=1, keepdim=True) + layer.mask.sum(dim=0, keepdim=True)
    shares = (layer.weight.detach() / (6 / fans).sqrt())[layer.mask == 1]
    assert len(shares) == 4000
    assert 0.99 < shares.abs().max() <= 1
    assert shares.std() == pytest.approx(1 / math.sqrt(3), abs=0.02)


def test_pruning_follows_the_cubic_schedule():
    layer, expected = Layer("prune"), 1200
    for update in range(1, 101):
        layer.progress = update / 100
        layer.step()
        if update % 10 == 0 or update >= 75:
            ramp = np.clip((layer.progress - 0.2) / 0.55, 0, 1)
            expected = round(1200 * (1 - 0.8 * (1 - (1 - ramp) ** 3)))
        assert layer.masks.active_counts == [expected]
    assert expected == 240


def test_pruning_keeps_the_largest_and_never_regrows():
    layer = Layer("prune", interval=1)
    magnitudes = layer.weight.detach().abs()
    layer.progress = 1.0
    layer.step(th.zeros(30, 40))
    assert magnitudes[layer.mask == 1].min() > magnitudes[layer.mask == 0].max()
    layer.progress = 0.0
    layer.step()
    assert layer.masks.active_counts == [240]


@pytest.mark.parametrize("method", ["set", "rigl"])
@pytest.mark.parametrize("progress, moved", [(0.0, 120), (0.15, 108), (0.6, 11), (0.75, 0)])
def test_rewiring_moves_the_smallest_along_a_cosine(method, progress, moved):
    layer = Layer(method, interval=2)
    layer.progress = progress
    first_mask = layer.mask.clone()
    layer.step()
    assert th.equal(layer.mask, first_mask)
    layer.optimizer.param_groups[0]["lr"] = 0
    before, gradient = layer.weight.detach().abs(), th.randn(30, 40)
    layer.step(gradient)

    kept = layer.weight != 0
    stayed = before > before.flatten().topk(240 - moved + 1).values[-1]
    grown = (layer.mask == 1) & ~stayed
    assert (layer.masks.active_counts, int(grown.sum())) == ([240], moved)
    # A weight that was dropped and regrown at once is as it was, and a new one is zero.
    assert th.equal(layer.weight.detach().abs(), before * layer.mask)
    assert bool((grown & kept).any()) or moved < 100
    for moment in ("exp_avg", "exp_avg_sq"):
        assert th.equal(layer.optimizer.state[layer.weight][moment] != 0, kept)
    if moved:
        follows_gradient = gradient[grown].abs().min() > gradient[layer.mask == 0].abs().max()
        assert follows_gradient == (method == "rigl")


@pytest.mark.parametrize("algorithm", [SparseDQN, SparsePPO, RecipeDQN])
@pytest.mark.slow
def test_a_copy_goes_on_as_the_original_does(algorithm):
    options = {} if algorithm is RecipeDQN else dict(sparsity=0.75, sparse_method="rigl", mask_update_interval=5)
    model = make(algorithm, **options)
    model.set_logger(Logger(None, []))
    twin = copy.deepcopy(model.learn(80))
    for each in (twin, model):
        each.set_random_seed(1)
        each.learn(160)
    assert_same_parameters(model, twin)


def test_gradient_clipping_sees_only_active_weights():
    layer = Layer("rigl", interval=1)
    layer.weight.sum().backward()
    assert th.equal(layer.weight.grad, layer.mask)


@pytest.mark.parametrize("algorithm", [SparseDQN, SparsePPO])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_masks_hold_through_training_saving_and_resuming(algorithm, method, tmp_path):
    model = make(algorithm, sparsity=0.75, sparse_method=method, mask_update_interval=5)
    first_mask = model.masks.mask(1).clone()
    model.learn(160)
    assert th.equal(model.masks.mask(1), first_mask) == (method == "static")
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model", env=gym.make("CartPole-v1"), seed=1, device="cpu")
    assert_same_parameters(model, loaded)
    assert all(th.equal(value, loaded.masks.state_dict()[name]) for name, value in model.masks.state_dict().items())

    loaded.learn(60, reset_num_timesteps=False)
    assert loaded.masks.n_updates > model.masks.n_updates
    # 4-16-16-2 has 352 weights and 34 biases; the critic, 4-16-16-1, has 336 and 33.
    size = 88 + 34 if algorithm is SparseDQN else 84 + 33 + 352 + 34
    for each in (model, loaded):
        assert each.n_parameters == size
        for layer, weight in enumerate(each.masks.weights):
            assert not weight[each.masks.mask(layer) == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm, parent", [(SparseDQN, DQN), (SparsePPO, PPO)])
@pytest.mark.parametrize("method", METHODS)
def test_zero_sparsity_is_the_parent(algorithm, parent, method):
    assert_same_parameters(
        make(algorithm, sparsity=0, sparse_method=method, mask_update_interval=3).learn(80), make(parent).learn(80)
    )


def test_a_soft_target_takes_the_masks():
    model = make(SparseDQN, sparse_method="set", mask_update_interval=2, tau=0.1)
    assert th.equal(model.q_net_target.q_net[2].weight, model.q_net.q_net[2].weight)
    model.learn(120)
    for layer, weight in enumerate(weight_matrices(model.q_net_target.parameters())):
        assert weight.any() and not weight[model.masks.mask(layer) == 0].any()


def test_ppo_masks_its_critic_alone():
    policy = make(SparsePPO).learn(20).policy
    sparse = {name for name, parameter in policy.named_parameters() if "weight" in name and (parameter == 0).any()}
    assert sparse == {"mlp_extractor.value_net.0.weight", "mlp_extractor.value_net.2.weight", "value_net.weight"}


@pytest.mark.parametrize(
    "algorithm, setting",
    [
        (SparseDQN, dict(sparsity=90)),
        (SparseDQN, dict(sparsity=1)),
        (SparsePPO, dict(sparse_method="magnitude")),
        (SparsePPO, dict(mask_update_interval=0)),
        (SparseDQN, dict(prune_start=0.9, sparse_method="prune")),
        (RecipeDQN, dict(advantage_coef=1)),
        (RecipeDQN, dict(huber_delta=0)),
    ],
)
def test_a_bad_setting_is_named(algorithm, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        make(algorithm, **setting)


@pytest.mark.slow
def test_recipe_without_its_additions_is_dqn():
    plain = make(RecipeDQN, advantage_coef=0, double_q=False, huber_delta=1, scale_observations=False).learn(120)
    for ours, theirs in zip(plain.policy.parameters(), make(DQN).learn(120).policy.parameters(), strict=True):
        th.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("double_q, next_value", [(True, 2.0), (False, 6.0)])
def test_recipe_targets(double_q, next_value):
    model = make(RecipeDQN, gamma=0.5, advantage_coef=0.25, double_q=double_q)
    for network, values in ((model.q_net, [9.0, 1.0]), (model.q_net_target, [2.0, 6.0])):
        network.q_net[-1].weight.data.zero_()
        network.q_net[-1].bias.data = th.tensor(values)
    states, actions, dones = th.zeros(2, 4), th.tensor([[0], [1]]), th.tensor([[0.0], [1.0]])
    targets = model._targets(ReplayBufferSamples(states, actions, states, dones, th.ones(2, 1)))
    assert targets.flatten().tolist() == [1 + 0.5 * next_value - 0.25 * 4, 1.0]


@pytest.mark.parametrize("policy", ["MlpPolicy", "MultiInputPolicy"])
def test_recipe_scales_once_and_saves_the_scaling(policy, tmp_path):
    env = gym.make("CartPole-v1")
    space = gym.spaces.Box(-np.inf, np.inf, (4,))
    env = gym.wrappers.TransformObservation(env, lambda observation: 1000 + 100 * observation, space)
    if policy == "MultiInputPolicy":
        env = gym.wrappers.TransformObservation(env, lambda observation: {"x": observation}, gym.spaces.Dict(x=space))
    RecipeDQN(policy, env, seed=0, **DQN_SETTINGS).learn(44).save(tmp_path / "model")
    model = RecipeDQN.load(tmp_path / "model", env=env)
    center = model.q_net.q_net[0].center.clone()
    assert (center - 1000).abs().max() < 100 and (model.q_net.q_net[0].scale > 1).all()
    model.learn(60)
    assert th.equal(model.q_net.q_net[0].center, center) and th.equal(model.q_net_target.q_net[0].center, center)
