"""``sb3-sgmm distill``."""

import numpy as np
import pytest
from sb3_contrib import QRDQN, TQC
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ
from sb3_sgmm._loading import load_json
from sb3_sgmm.cli import main
from sb3_sgmm.cli._model_argument import SavedRun, load_any_model
from tests.distillation.test_distill import little_effort  # noqa: F401


@pytest.mark.slow
def test_a_normalised_ppo_becomes_a_student_that_the_other_commands_take(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    env = VecNormalize(make_vec_env("MountainCar-v0"))
    env.obs_rms.mean[:], env.obs_rms.var[:] = [-0.5, 0], [1e-2, 1e-4]
    model = PPO("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0)
    model.save("ppo")
    env.save("statistics.pkl")
    options = "--env MountainCar-v0 --vec-normalize statistics.pkl --max-components 3 --max-steps 20 --axis-names place speed"
    main(f"distill ppo.zip {options} --tolerance 7 --refine-steps 100".split())
    printed = capsys.readouterr().out
    # No car arrives in twenty steps, so refining gains nothing.
    assert "where -7 will do" in printed and "Refining found no better student" in printed
    student = load_json("student.json")
    expected = model.predict(env.normalize_obs(student.examples), deterministic=True)[0]
    assert len(set(expected)) > 1 and np.mean(student.predict(student.examples)[0] == expected) > 0.9
    main(["export", "student.json", "policy.h"])
    assert "speed" in (tmp_path / "policy.h").read_text()


@pytest.mark.parametrize("algorithm", [SGMMQ, DQN, QRDQN, A2C, SAC, TD3, TQC])
def test_the_algorithm_is_read_from_the_file(algorithm, tmp_path):
    settings = {} if algorithm is SGMMQ else {"policy_kwargs": {"net_arch": [4]}}
    model = algorithm("MlpPolicy", "CartPole-v1" if algorithm in (DQN, QRDQN) else "Pendulum-v1", **settings)
    model.save(tmp_path / "model.zip")
    loaded, observation = load_any_model(SavedRun(tmp_path / "model.zip", None), None), model.observation_space.sample()
    assert loaded.predict(observation, deterministic=True)[0] == model.predict(observation, deterministic=True)[0]


@pytest.mark.parametrize("algorithm", [DQN, SAC])
def test_a_hindsight_model_loads_without_its_environment(algorithm, tmp_path):
    env = BitFlippingEnv(2, continuous=algorithm is SAC)
    settings = {"buffer_size": 50, "policy_kwargs": {"net_arch": [4]}, "replay_buffer_kwargs": {"n_sampled_goal": 2}}
    model = algorithm("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, **settings)
    model.save(tmp_path / "model.zip")
    loaded = load_any_model(SavedRun(tmp_path / "model.zip", None), None)
    np.testing.assert_array_equal(loaded.policy.parameters_to_vector(), model.policy.parameters_to_vector())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("model.zip -o policy.h", "saved as a .json"),
        ("model.zip --algo pop", "not an algorithm"),
        ("model.zip", "zip"),
        ("model.json -o model.json", "replace its teacher"),
    ],
)
def test_bad_input_is_refused_in_one_line(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("model.zip", "model.json"):
        (tmp_path / name).write_text("damaged")
    with pytest.raises(SystemExit):
        main(["distill", *words.split(), "--env", "CartPole-v1"])
    assert message in capsys.readouterr().err
