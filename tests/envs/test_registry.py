"""The examples' ids."""

import importlib.util

import gymnasium as gym
import pytest

from sb3_sgmm.envs._registry import register_examples


def test_a_users_own_task_keeps_its_id(monkeypatch):
    monkeypatch.setitem(gym.registry, "Heater-v0", gym.envs.registration.EnvSpec("Heater-v0", "mine:Heater"))
    register_examples()
    assert gym.spec("Heater-v0").entry_point == "mine:Heater"


@pytest.mark.slow
def test_every_task_of_the_control_suite_has_an_id():
    if not importlib.util.find_spec("dm_control"):
        pytest.skip("needs the tasks extra")
    from sb3_sgmm.envs._control_suite import suite

    ids = {f"DMC/{domain}-{task}-v0" for domain, task in suite.ALL_TASKS if domain != "lqr"}
    assert ids == {name for name in gym.registry if name.startswith("DMC/")}


@pytest.mark.slow
def test_minatars_games_are_registered_as_it_would(monkeypatch):
    minatar, theirs = pytest.importorskip("minatar.gym"), {}
    monkeypatch.setattr(minatar, "register", lambda id, entry_point, kwargs: theirs.update({id: (entry_point, kwargs)}))
    minatar.register_envs()
    assert theirs == {name: (spec.entry_point, spec.kwargs) for name, spec in gym.registry.items() if "MinAtar" in name}
