"""Config files as people write them, and the zoo commands' answers to bad input."""

import argparse
import sys

import optuna
import pytest
import rl_zoo3
from rl_zoo3.exp_manager import ExperimentManager

from sb3_sgmm import cli
from sb3_sgmm.zoo import register
from sb3_sgmm.zoo._config import hyperparams_path, read_yaml
from sb3_sgmm.zoo._registration import algorithms

BASE = "CartPole-v1:\n  policy: MlpPolicy\n  n_timesteps: 100\n"


pytestmark = pytest.mark.usefixtures("empty_folder")


def write(text, name="mine.yml", **options):
    with open(name, "w", **{"encoding": "utf-8", **options}) as file:
        file.write(text)
    return name


def read(config=None, algo="sgmmq", env_id="CartPole-v1", **options):
    register()
    return ExperimentManager(argparse.Namespace(), algo, env_id, "logs", config=config, **options).read_hyperparameters()[0]


def refusal(capsys, *argv):
    with pytest.raises(SystemExit) as stop:
        cli.main(list(argv))
    assert stop.value.code == 1
    return capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends(encoding, newline):
    text = BASE + "  env_kwargs: {name: Zoë}\ndefault:\n  policy: MlpPolicy\n  n_timesteps: 7\n"
    settings = read(write(text, encoding=encoding, newline=newline))
    assert settings == {"policy": "MlpPolicy", "n_timesteps": 100, "env_kwargs": {"name": "Zoë"}}


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        *[
            (f"n_timesteps: {text}", 100_000)
            for text in ["1e5", "'1e5'", "1E+5", "1.0e5", "!!float 1e5", "100_000", "100000.0"]
        ],
        *[(f"learning_rate: {text}", 0.001) for text in ["1e-3", "'1e-3'", "0.001", ".1e-2"]],
        ("learning_rate: lin_1e-3", "lin_0.001"),
        ("buffer_size: 1e4", 10_000),
        ("n_envs: 2.0", 2),
        ("max_components: '20'", 20),
        ("gamma: '99e-2'", 0.99),
        ("train_freq: [4.0, step]", [4, "step"]),
        ("policy_kwargs: {n_components: 1e2, n_factors: '2'}", {"n_components": 100, "n_factors": 2}),
        ("policy_kwargs: dict(n_components=8)", "dict(n_components=8)"),
        ("env_kwargs: {noise: 1e-3, label: '1e-3'}", {"noise": 0.001, "label": "1e-3"}),
    ],
)
def test_numbers_get_their_value_and_type(line, expected):
    settings = read(write(f"CartPole-v1:\n  policy: MlpPolicy\n  {line}\n"), n_timesteps=1)
    # Comparing the text tells 2 from 2.0.
    assert repr(settings[line.split(":")[0]]) == repr(expected)


def test_an_empty_setting_means_the_default():
    assert read(write(BASE + "  learning_rate:\n  n_envs: null\n")) == {"policy": "MlpPolicy", "n_timesteps": 100}


def test_a_merged_entry_can_be_overridden():
    text = "shared: &shared {policy: MlpPolicy, n_timesteps: 1}\nCartPole-v1:\n  <<: *shared\n  n_timesteps: 2\n"
    assert read(write(text)) == {"policy": "MlpPolicy", "n_timesteps": 2}


def test_a_python_config_with_numpy_scalars():
    entry = "dict(policy='MlpPolicy', n_timesteps=np.float64(50), learning_rate=np.float32(0.5), batch_size=np.int64(8))"
    settings = read(write(f"import numpy as np\nhyperparams = {{'default': {entry}}}", "mine.py"))
    assert repr(settings) == repr({"policy": "MlpPolicy", "n_timesteps": 50, "learning_rate": 0.5, "batch_size": 8})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE + "  lerning_rate: 1e-3", "Did you mean 'learning_rate'?"),
        (BASE + "  sparsity_coeff: 1e-3", "Did you mean 'sparsity_coef'?"),
        (BASE + "  normalise: true", "Did you mean 'normalize'?"),
        (BASE.replace("n_timesteps", "n_timestep"), "Did you mean 'n_timesteps'?"),
        (BASE + "  n_components: 8", "Put 'n_components' inside policy_kwargs"),
        (BASE + "  zzz: 8", "gamma, gradient_steps"),
        (BASE + "  use_sde: true", "'use_sde' is not a setting of SGMMQ"),
        (BASE + "  seed: 8", "as --seed"),
        (BASE + "  learning_rate: cos_1e-3", "lin_1e-3 for a linear decay"),
        (BASE + "  learning_rate: 0,001", "not '0,001'"),
        (BASE + "  batch_size: 6.4", "'batch_size' must be a whole number, not 6.4"),
        (BASE.replace("100", "100k"), "'n_timesteps' must be a whole number above 0, not '100k'"),
        (BASE + "  n_timesteps: 5", "line 4: 'n_timesteps' is given twice"),
        (BASE + "\tgamma: 0.9", "Indent with spaces"),
        (BASE + "gamma: 0.9", "indent 'gamma' under the environment"),
        (BASE.replace("CartPole", "Cartpole") + "default: {policy: MlpPolicy, n_timesteps: 1}", "Did you mean 'CartPole-v1'?"),
        (BASE.replace("CartPole", "Acrobot"), "no entry for 'CartPole-v1' or 'default', only: Acrobot-v1"),
        ("CartPole-v1:\n  policy: MlpPolicy", "'n_timesteps' is missing"),
        ("CartPole-v1:\n  n_timesteps: 1", "policy: MlpPolicy"),
        (BASE.replace("MlpPolicy", "MLPPolicy"), "Did you mean 'MlpPolicy'?"),
        (BASE.replace("policy: ", "policy:\N{NO-BREAK SPACE}"), "Line 2 has a non-breaking space"),
        ("CartPole-v1:\n", "must be followed by indented"),
        ("", "holds nothing"),
        ("- CartPole-v1", "holds a list"),
    ],
)
def test_a_faulty_config_names_the_file_and_the_fix(capsys, tmp_path, text, message):
    error = refusal(capsys, "train", "--algo", "sgmmq", "-conf", write(text))
    assert "mine.yml" in error
    assert message in error
    assert not (tmp_path / "logs").exists()


def test_a_legacy_code_page_is_refused():
    with pytest.raises(ValueError, match="Save it as UTF-8"):
        read_yaml(write(BASE + "# Zoë's\n", encoding="cp1252"))


@pytest.mark.parametrize("algo", algorithms())
@pytest.mark.parametrize("env_id", ["CartPole-v1", "Acrobot-v1", "MountainCar-v0", "LunarLander-v3", "FrozenLake-v1"])
def test_every_algorithm_has_a_valid_default_config(algo, env_id):
    entries = read_yaml(hyperparams_path(f"{algo}.yml"))
    assert read(algo=algo, env_id=env_id)["n_timesteps"] == entries.get(env_id, entries["default"])["n_timesteps"]
    assert rl_zoo3.ALGOS[algo] is algorithms()[algo]


def test_a_shipped_config_is_found_by_name_unless_the_user_has_one():
    assert read("sgmmq_paper.yml", env_id="Acrobot-v1") == read(str(hyperparams_path("sgmmq_paper.yml")), env_id="Acrobot-v1")
    assert read(write(BASE, "sgmmq_paper.yml"))["n_timesteps"] == 100


@pytest.mark.slow
def test_a_trial_keeps_configured_policy_kwargs_and_yields_to_the_command_line(capsys):
    study = optuna.create_study(storage="sqlite:///study.db", study_name="mine")
    register()
    rl_zoo3.hyperparams_opt.HYPERPARAMS_SAMPLER["sgmmq"](trial := study.ask(), 0, 1, {})
    study.tell(trial, 0.0)
    options = {"storage": "sqlite:///study.db", "study_name": "mine", "hyperparams": {"tau": 1.0}}
    config = write(BASE + "  policy_kwargs: dict(n_factors=2, n_components=1)")
    settings = read(config, trial_id=0, **options)
    assert eval(settings["policy_kwargs"]) == {"n_factors": 2, "n_components": trial.params["n_components"]}
    assert (settings["tau"], settings["advantage_coef"]) == (1.0, trial.params["advantage_coef"])
    with pytest.raises(ValueError, match="no sgmmq trial 1 in a study named 'mine'"):
        read(config, trial_id=1, **options)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train --algo sgmmq -params gama:0.9", "or --hyperparams: 'gama' is not a setting"),
        ("train --algo sgmmq -params learning_rate:lin_1", "quote text twice"),
        ("train --algo sgmmq -params policy_kwargs:dict(", "Check the brackets"),
        ("train --algo sgmmq -params policy_kwargs:dict(n_componets=3)", "n_components"),
        ("train --algo sgmmq -conf missing.yml", "missing.yml"),
        ("train --algo sgmmq -i missing.zip", "valid path to a .zip file"),
        ("train --algo sgmmq --trial-id 0", "needs --storage and --study-name"),
        ("train --algo sgmmq --env Pendulum-v1 --hyperparams use_masking:True", "discrete actions only"),
        ("train --algo sparse_dqn -optimize", "sparse_dqn has no search space"),
        ("enjoy --algo sgmmq", "logs"),
    ],
)
def test_a_faulty_command_gets_one_line(capsys, words, message):
    error = refusal(capsys, *words.split())
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.parametrize(
    ("words", "module", "extra"),
    [
        ("train --algo sgmmq -optimize", "pandas", "tune"),
        ("train --algo sgmmq -tb board", "tensorboard", "logging"),
        ("train --algo sgmmq --env LunarLander-v3", "Box2D", "box2d"),
        ("record_video --algo sgmmq", "moviepy", "video"),
    ],
)
def test_a_missing_extra_gets_its_install_command(capsys, monkeypatch, words, module, extra):
    for name in [name for name in sys.modules if name.startswith("gymnasium.envs.box2d")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install ".[{extra}]"' in refusal(capsys, *words.split())


@pytest.mark.parametrize(("command", "algo"), [("record_video", "sgmmq"), ("enjoy", "sparse_dqn")])
def test_playback_allocates_no_replay_buffer(monkeypatch, tmp_path, command, algo):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    algorithm, folder = algorithms()[algo], tmp_path / "logs" / algo / "CartPole-v1_1"
    folder.mkdir(parents=True)
    algorithm("MlpPolicy", "CartPole-v1", buffer_size=5000).save(folder / "CartPole-v1")
    sizes, predict = [], algorithm.predict

    def spy(model, *args, **kwargs):
        sizes.append(model.replay_buffer.buffer_size)
        return predict(model, *args, **kwargs)

    monkeypatch.setattr(algorithm, "predict", spy)
    cli.main([command, "--algo", algo, "-n", "1", "--no-render"])
    assert sizes == [1]
    assert rl_zoo3.ALGOS[algo] is algorithm
