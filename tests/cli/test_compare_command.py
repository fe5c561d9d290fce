"""``sb3-sgmm compare``."""

import copy
from pathlib import Path

import numpy as np
import pytest
import yaml
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC

from sb3_sgmm import Log, compare, load_json
from tests.evaluation.test_compare import PI, Lags
from tests.evaluation.test_playing import LINEAR, Drift, Ramp, normalized
from tests.export import test_regulator_commands as regulators
from tests.export.test_regulator_commands import regulator  # noqa: F401

ENV = "tests.evaluation.test_playing:Drift"
RAMP = "tests.evaluation.test_playing:Ramp"


def save_as_the_zoo_does(model, algo, **config):
    folder = Path(f"logs/{algo}/Drift_1/Drift")
    folder.mkdir(parents=True)
    model.save(f"{folder}.zip")
    (folder / "args.yml").write_text(yaml.dump({"algo": algo, "env": ENV}))
    (folder / "config.yml").write_text(yaml.dump(config))
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().save(folder / "vecnormalize.pkl")
    return f"{folder}.zip"


@pytest.mark.slow
def test_saved_models_score_as_the_live_ones(run):
    live = {
        "Ramp": Ramp(),
        "ppo_lstm": RecurrentPPO("MlpLstmPolicy", normalized(), policy_kwargs={"lstm_hidden_size": 4}, seed=0),
        "ars": ARS("LinearPolicy", normalized(mean=980), zero_policy=False, seed=0),
        "sac": SAC("MlpPolicy", Drift(), buffer_size=1, policy_kwargs={"net_arch": []}, seed=0),
        "mine": PPO("MlpPolicy", normalized(mean=1020), **LINEAR),
    }
    runs = [save_as_the_zoo_does(live[algo], algo) for algo in ("ppo_lstm", "ars", "sac")]
    live["mine"].save("mine")
    live["mine"].env.save("mine.pkl")
    printed = run(f"compare {RAMP} {' '.join(runs)} mine.zip --vec-normalize mine.zip mine.pkl --episodes 4 -o trends.svg")
    assert printed.startswith(str(compare(live, Drift(), n_episodes=4)))
    assert Path("trends.svg").stat().st_size > 1000


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("{ppo} {a2c}", "different tasks: frame_stack"),
        ("{ppo} {ppo}", "given twice"),
        ("{ppo} --names one two", "--names needs 1"),
        ("{ppo} -o trends.html", ".png"),
        ("{ppo} --episode 1", "-o"),
        ("{ppo} --vec-normalize other.zip other.pkl", "none of the saved models"),
        ("{ppo} --env CartPole-v1", "'ppo': The controller takes observations"),
        ("missing.zip", "no model file"),
        (RAMP, "--env"),
        ("{ppo} --step-seconds 1", "Add -o, --set-point or --limit"),
        ("{ppo} --set-point level", "No measurement is called 'level'"),
    ],
)
def test_bad_input_is_refused_in_one_line(run, capsys, words, message):
    model = PPO("MlpPolicy", Drift(), **LINEAR)
    runs = {"ppo": save_as_the_zoo_does(model, "ppo"), "a2c": save_as_the_zoo_does(model, "a2c", frame_stack=2)}
    with pytest.raises(SystemExit):
        run(f"compare {words.format(**runs)}")
    assert message in capsys.readouterr().err


def test_set_points_and_limits_are_those_of_python(run):
    source = "from tests.evaluation.test_compare import PI\npid = PI()\nclass Rule:\n    predict = pid.update\nrule = Rule()"
    Path("own_loops.py").write_text(source + "\nrule.reset = pid.reset")
    flags = "--axis-names a b --set-point a=b --set-point 1 --limit b=-0.5: --step-seconds 2 --episodes 3"
    printed = run(f"compare own_loops.py:pid.update own_loops.py:rule --env tests.evaluation.test_compare:Lags {flags}")
    options = {"set_points": {"a": "b", 1: None}, "limits": {"b": (-0.5, None)}, "step_seconds": 2, "axis_names": ["a", "b"]}
    assert printed == f"{compare({'pid.update': PI(), 'rule': PI()}, Lags(), 3, **options)}\n"
    assert "Time beyond the limit (s)" in printed


@pytest.mark.parametrize(("algorithm", "env"), [(DQN, "CartPole-v1"), (SAC, "Pendulum-v1")])
def test_a_model_with_a_lean_buffer_loads(run, algorithm, env):
    lean = {"optimize_memory_usage": True, "replay_buffer_kwargs": {"handle_timeout_termination": False}}
    # Off-policy algorithms write into the policy_kwargs that they are given.
    model = algorithm("MlpPolicy", env, buffer_size=100, **lean, **copy.deepcopy(LINEAR))
    model.save("lean")
    printed = run(f"compare lean.zip --env {env} --episodes 2 --max-steps 5")
    assert printed.startswith(str(compare({"lean": model}, env, 2, max_episode_steps=5)))


def proportional(observation):
    return [50 + 4 * (observation[1] - observation[0]), -0.3 * observation[2]]


@pytest.mark.slow
def test_a_regulator_starts_each_episode_afresh_wherever_it_is_played(run, regulator, capsys):  # noqa: F811
    env, expected = regulators.Lags(), np.zeros(2)
    for seed in range(2):
        fresh, observation = load_json("loop.json"), env.reset(seed=seed)[0]
        for _ in range(80):
            observation, reward, *_ = env.step(fresh(observation))
            expected[seed] += reward
    trim = load_json("trim.json")
    trim.base = proportional
    result = compare({"loop": regulator, "trim": trim}, env, 2, set_points={"temperature": 1})
    np.testing.assert_allclose(result.returns["loop"], expected, rtol=1e-6)
    np.testing.assert_allclose(Log.record(env, regulator, 80, seed=1).episode_returns, expected[1:], rtol=1e-6)

    words = f"compare loop.json trim.json --env {regulators.__name__}:Lags --episodes 2 --set-point temperature=1"
    assert run(f"{words} --base {__name__}:proportional") == f"{result}\n"
    for faulty, message in ((words, "Name it: --base"), (words.replace("trim.json", "") + " --base a.py:b", "Leave it out")):
        with pytest.raises(SystemExit):
            run(faulty)
        assert message in capsys.readouterr().err
