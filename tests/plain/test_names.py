import gymnasium as gym
import pytest
from stable_baselines3.common.env_util import make_vec_env

from sb3_sgmm.model._actions import Actuators
from sb3_sgmm.model._names import TASK_NAMES, built_in_names, env_id_of, numbered_actions, split_categories, split_unit


def newest(task):
    return max(env_id for env_id, spec in gym.registry.items() if spec.name == task and spec.namespace is None)


@pytest.mark.parametrize("task", TASK_NAMES)
def test_a_known_task_has_a_name_of_its_own_for_every_axis_and_action(task):
    if "mujoco" in str(gym.spec(newest(task)).entry_point):
        pytest.importorskip("mujoco")
    env = gym.make(newest(task))
    counts = gym.spaces.flatdim(env.observation_space), len(numbered_actions(Actuators.from_space(env.action_space)))
    assert tuple(len(set(names)) for names in built_in_names(env.spec.id, *counts)) == counts
    assert built_in_names(env.spec.id, 2 * counts[0], 2 * counts[1]) == (None, None)


def test_taxis_states_are_named_as_they_decode():
    taxi = gym.make(newest("Taxi")).unwrapped
    names = built_in_names(newest("Taxi"), 500, 6)[0]
    assert names[taxi.encode(3, 1, 2, 0)] == "taxi row=3, taxi column=1, passenger=at Yellow, destination=Red"
    assert names[taxi.encode(0, 4, 4, 3)] == "taxi row=0, taxi column=4, passenger=in the taxi, destination=Blue"


def test_arguments_that_change_the_task_change_its_names():
    assert env_id_of(make_vec_env("LunarLander-v3", env_kwargs={"continuous": True})) == "LunarLanderContinuous-v3"
    assert env_id_of(make_vec_env("FrozenLake-v1", env_kwargs={"desc": ["SFFFFFFF", "FFFFFFFG"]})) is None


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("torque (N·m)", ("torque", "N·m")),
        ("heat (inner) (J/(kg·K))", ("heat (inner)", "J/(kg·K)")),
        *((name, (name, "")) for name in ("speed", "cos(angle)", "(m)", "level (m) above", "empty ()")),
    ],
)
def test_a_unit_is_a_last_pair_of_brackets(name, parts):
    assert split_unit(name) == parts


def test_categories_need_not_name_their_measurement():
    assert split_categories(["mode=a=1", "mode=a=2"]) == ("mode", ("a=1", "a=2"))
    assert split_categories(["red", "rose"]) == ("", ("red", "rose"))
