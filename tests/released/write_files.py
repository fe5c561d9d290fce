"""
Write one small file of every kind that users save, and the values that each must open with.

Run it once with a release installed: ``python tests/released/write_files.py tests/released/COMMIT``.
"""

import dataclasses
import json
import pickle
import sys
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pandas as pd
from gymnasium import spaces

from sb3_sgmm import SGMMQ, Log, PlainMixture, cli, compare, distill
from sb3_sgmm.baselines import RecipeDQN, SparseDQN

SUITE = """
defaults: {steps: 120, seeds: [0], final_episodes: 2}
tasks:
  padded: {env: CartPole-v1, wrappers: [sb3_sgmm.benchmark.noise_columns.NoiseColumns: {size: 5}]}
entries:
  - {label: mixture, algo: sgmmq, hyperparams: {learning_starts: 50}}
  - {label: network, algo: recipe_dqn, hyperparams: {learning_starts: 50}}
"""


#: The arguments that each kind of model adds to ``SMALL``. Earlier releases had fewer kinds.
KINDS = {
    "box": {},
    "discrete": {},
    "dict": {},
    "tuple": {},
    "wide": {},
    "multi_discrete": {},
    "multi_binary": {},
    "masked": {"use_masking": True},
    "three_steps": {"n_steps": 3},
    "continuous": {},
}
SMALL = {"buffer_size": 300, "learning_starts": 100, "seed": 0, "policy_kwargs": {"n_components": 4}}


def observe(kind, states):
    """What a kind of model sees of one CartPole state, or of a batch."""
    sides = (states[..., 2] > 0).astype(np.int64)
    forms = {"dict": {"state": states, "side": sides}, "tuple": (states, sides)}
    return np.concatenate([np.sin(states * rate) for rate in (1, 5, 9, 13)], -1) if kind == "wide" else forms.get(kind, states)


def make_env(kind):
    if kind in ("discrete", "masked"):
        return gym.make("FrozenLake-v1" if kind == "discrete" else "Taxi-v4")
    env = gym.make("CartPole-v1")
    actions = {"multi_discrete": spaces.MultiDiscrete([2, 3], start=[0, -1]), "multi_binary": spaces.MultiBinary(2)}
    if kind == "continuous":
        return gym.wrappers.TransformAction(env, lambda action: int(action[0] > 1), spaces.Box(-1, 3, (2,)))
    observations = {
        "dict": spaces.Dict({"state": env.observation_space, "side": spaces.Discrete(2)}),
        "tuple": spaces.Tuple([env.observation_space, spaces.Discrete(2)]),
        "wide": spaces.Box(-1, 1, (16,)),
    }
    if kind in actions:
        return gym.wrappers.TransformAction(env, lambda action: int(action[0]), actions[kind])
    if kind in observations:
        return gym.wrappers.TransformObservation(env, lambda obs: observe(kind, obs), observations[kind])
    return env


def probes(kind):
    states = np.linspace(-0.1, 0.1, 24, dtype=np.float32).reshape(4, 6).T
    if kind == "dict":
        return {"state": states, "side": np.arange(6) % 2}
    return np.arange(6) if kind in ("discrete", "masked") else observe(kind, states)


def make_model(kind):
    return SGMMQ("MultiInputPolicy" if kind == "dict" else "MlpPolicy", make_env(kind), **SMALL, **KINDS[kind])


def lean(observation):
    """A controller for the continuous kind."""
    return np.clip([1 + 20 * observation[2] + 5 * observation[3], observation[0]], -1, 3)


def write_logs_and_what_learns_without_acting(folder):
    """A log in each form, models that are fitted to it with and without rewards, and a student."""
    log = Log.record(make_env("continuous"), lean, 120, seed=0)
    for suffix in ("csv", "xlsx", "parquet"):
        arguments = log.write(folder / f"log.{suffix}")
    (folder / "log.pkl").write_bytes(pickle.dumps((log, arguments)))
    values = {"log": [log.observations.sum(), log.actions.sum(), log.rewards.sum()]}
    sizes = {"n_updates": 200, "seed": 0, "buffer_size": 300, "policy_kwargs": {"n_components": 4}}
    for name, each in {"fitted": log, "imitator": dataclasses.replace(log, rewards=None)}.items():
        model = SGMMQ.from_log(each, **sizes)
        model.save(folder / f"{name}.zip")
        (folder / f"{name}.pkl").write_bytes(pickle.dumps(model))
        model.export(folder / f"{name}.json")
        values[name] = model.q_values(probes("box")).tolist()
        values[f"{name} report"] = [model.log_report.n_fitted, model.log_report.action_match]
    student = distill(lean, make_env("continuous"), 2, seed=0, max_episode_steps=50)
    student.export(folder / "student.json")
    (folder / "student.pkl").write_bytes(pickle.dumps(student))
    return values | {"student": student.q_values(probes("box")).tolist()}


def tank_reward(table):
    return -((table["level"] - table["set point"]) ** 2)


def tank_table():
    """A first-order lag under a proportional controller with noise."""
    random, level, rows = np.random.default_rng(0), 0.0, []
    for set_point in random.uniform(-1, 1, 20).repeat(40):
        pump = np.clip(0.3 * (set_point - level) + random.normal(0, 0.4), -2, 2)
        rows.append([level + random.normal(0, 0.005), set_point, pump])
        level = 0.9 * level + 0.1 * pump
    return pd.DataFrame(rows, columns=["level", "set point", "pump"])


def drive(simulator):
    """The observations and rewards of some seeded steps."""
    simulator.reset(seed=0)
    return [np.append(*simulator.step(np.float32([pump]))[:2]).tolist() for pump in np.linspace(-1, 1, 8)]


def write_what_a_simulator_gives(folder):
    """A log with a reward function, its simulator, a model that was trained in it, and a comparison."""
    log = Log.read(tank_table(), ["level", "set point"], "pump", tank_reward, action_space=spaces.Box(-2, 2))
    simulator = log.simulator()
    model = SGMMQ.from_log(log, n_updates=3000, seed=0, buffer_size=3000, policy_kwargs={"n_components": 8})
    model.save(folder / "tank.zip")
    comparison = compare({"lean": lean, "still": lambda observation: np.zeros(2)}, make_env("continuous"), 3)
    for name, each in {"tank log": log, "simulator": simulator, "tank": model, "comparison": comparison}.items():
        (folder / f"{name.replace(' ', '_')}.pkl").write_bytes(cloudpickle.dumps(each))
    return {
        "simulator": drive(simulator),
        "tank": model.q_values(probes("box")[:, :2]).tolist(),
        "tank report": str(model.log_report),
        "tank verdict": model.log_report.verdict,
        "comparison": comparison.returns["lean"].tolist(),
    }


def main(folder):
    values = write_logs_and_what_learns_without_acting(folder) | write_what_a_simulator_gives(folder)
    for kind in reversed(KINDS):
        model = make_model(kind).learn(250)
        model.save(folder / f"{kind}.zip")
        values[kind] = model.q_values(probes(kind)).tolist()
        np.save(folder / f"{kind}.vector.npy", model.policy.parameters_to_vector())
        if kind != "box":
            model.save_replay_buffer(folder / f"{kind}.buffer.pkl")
            model.export(folder / f"{kind}.json")
    model.policy.save(str(folder / "policy.pth"))
    model.save_replay_buffer(folder / "buffer.pkl")
    values["buffer"] = model.replay_buffer.observations.sum(axis=(0, 1), dtype=float).tolist()
    model.export(folder / "export.json")
    (folder / "model.pkl").write_bytes(pickle.dumps(model))
    (folder / "mixture.pkl").write_bytes(pickle.dumps(PlainMixture.from_model(model)))
    for name, algorithm in {"sparse_dqn": SparseDQN, "recipe_dqn": RecipeDQN}.items():
        network = algorithm("MlpPolicy", make_env("box"), buffer_size=300, seed=0, policy_kwargs={"net_arch": [8, 8]})
        network.learn(250).save(folder / f"{name}.zip")
        values[name] = network.q_net(network.policy.obs_to_tensor(probes("box"))[0]).tolist()
    (folder / "suite.yml").write_text(SUITE.lstrip())
    cli.main(["benchmark", str(folder / "suite.yml"), "--results", str(folder / "results"), "-j", "1"])
    (folder / "values.json").write_text(json.dumps(values) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
