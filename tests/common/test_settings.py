import inspect
import subprocess
import sys

import numpy as np
import pytest
from stable_baselines3 import DQN

from sb3_sgmm import SGMMQ, MlpPolicy
from tests.tasks import probes, small_model


def test_every_argument_of_dqn_is_there_in_the_same_place():
    theirs = list(inspect.signature(DQN).parameters)
    assert list(inspect.signature(SGMMQ).parameters)[: len(theirs)] == theirs


@pytest.mark.parametrize("spell", [str, float, np.float64, "{:e}".format])
def test_numbers_may_be_spelt_as_config_files_spell_them(spell):
    def train(spell):
        numbers = dict(learning_rate=1e-3, buffer_size=100_000, batch_size=16, train_freq=2, max_components=5, seed=3)
        policy_kwargs = dict(n_factors=spell(2), optimizer_kwargs=dict(eps=spell(1e-6), betas=[spell(0.5), spell(0.75)]))
        spelt = {name: spell(value) for name, value in numbers.items()}
        return small_model(n_components=spell(8), policy_kwargs=policy_kwargs, **spelt).learn(spell(100))

    np.testing.assert_array_equal(train(spell).q_values(probes()), train(lambda value: value).q_values(probes()))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(learning_rate=-1), "learning_rate must be a number of at least 0"),
        (dict(learning_rate=float("nan")), "learning_rate must be"),
        (dict(gamma=1.5), "gamma must be a number from 0 to 1, but is 1.5"),
        (dict(batch_size=0), "batch_size must be a whole number of at least 1"),
        (dict(batch_size=True), "batch_size must be"),
        (dict(buffer_size=10.5), "buffer_size must be a whole number"),
        (dict(tau=-0.1), "tau must be"),
        (dict(sparsity_coef="lots"), "sparsity_coef must be"),
        (dict(max_components=0), "max_components must be"),
        (dict(advantage_coef=1), "advantage_coef must be"),
        (dict(scale_rewards="maybe"), "scale_rewards must be True or False"),
        (dict(backend="jax"), "'auto', 'numba' or 'torch'"),
        (dict(train_freq=(1, "steps")), "'step' or 'episode'"),
        (dict(n_steps=3, optimize_memory_usage=True), "optimize_memory_usage"),
        (dict(sparsity_coeff=1), "Did you mean 'sparsity_coef'"),
        (dict(ent_coef=0.1), "another algorithm.*action_noise"),
        (dict(policy_delay=2), "another algorithm.*no actor"),
        (dict(policy_kwargs=dict(n_critics=2)), "another algorithm.*one Q-function"),
        (dict(n_components=5), r"policy_kwargs=dict\(n_components"),
        (dict(policy="CnnPolicy"), "raw images"),
        (dict(policy=DQN.policy_aliases["MlpPolicy"]), "Pass 'MlpPolicy'"),
        (dict(policy_kwargs=dict(n_factors=0)), "n_factors must be"),
        (dict(policy_kwargs=dict(n_component=5)), "Did you mean 'n_components'"),
        (dict(policy_kwargs=dict(max_components=5)), "move it out of policy_kwargs"),
        (dict(policy_kwargs=dict(net_arch=[64, 64])), "no net_arch.*n_components"),
        (dict(policy_kwargs=dict(activation_fn=None)), "no activation_fn.*n_components"),
        (dict(policy_kwargs=dict(optimizer_kwargs=dict(weight_decay=0.1))), "sparsity_coef"),
    ],
)
def test_a_senseless_argument_is_refused_at_construction(arguments, message):
    with pytest.raises(ValueError, match=message):
        SGMMQ(**{"policy": "MlpPolicy", "env": "CartPole-v1", **arguments})


def test_a_users_policy_class_may_take_its_own_arguments():
    class Named(MlpPolicy):
        def __init__(self, *args, name, **kwargs):
            super().__init__(*args, **kwargs)
            self.name = name

    assert small_model(policy=Named, policy_kwargs=dict(name="mine")).learn(60).policy.name == "mine"


@pytest.mark.slow
def test_import_is_quiet_and_loads_no_optional_code():
    script = (
        "import sys, stable_baselines3, warnings; warnings.simplefilter('error'); before = set(sys.modules); "
        "from sb3_sgmm import SGMMQ;"
        "heavy = 'rl_zoo3 optuna onnx dask sb3_sgmm.zoo sb3_sgmm.explain sb3_sgmm.export'.split();"
        "print(sorted(set(sys.modules) & ({'matplotlib'} - before | set(heavy))))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "[]"
