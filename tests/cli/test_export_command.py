import re
import shutil

import numpy as np
import pytest
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from sb3_sgmm._loading import load_json
from sb3_sgmm.cli import _c_policy as c_policy
from sb3_sgmm.cli._export import main
from sb3_sgmm.export import export_mixture
from tests.mixtures import assert_same_q, cartpole_model, cartpole_states, normalized_model, random_mixture, train


@pytest.fixture
def run(tmp_path):
    """A normalised run, laid out as the zoo does."""
    model, env = normalized_model()
    folder = tmp_path / "CartPole-v1_1"
    (folder / "CartPole-v1").mkdir(parents=True)
    model.save(folder / "CartPole-v1.zip")
    env.save(folder / "CartPole-v1" / "vecnormalize.pkl")
    (folder / "CartPole-v1" / "config.yml").write_text("normalize: true")
    (folder / "CartPole-v1" / "args.yml").write_text("env: CartPole-v1")
    return folder


def exported(model_path, *options):
    output = model_path.with_name("out.json")
    main([str(model_path), str(output), *map(str, options)])
    return load_json(output)


def assert_takes_raw_observations(mixture):
    (model, env), raw = normalized_model(), cartpole_states(200)
    assert_same_q(mixture.q_values(raw), env.unnormalize_reward(model.q_values(env.normalize_obs(raw))))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CartPole-v1.zip", "CartPole-v1", "best_model.zip", "rl_model_500_steps.zip"])
def test_statistics_beside_a_zoo_run_are_folded_in(run, name):
    if not (run / name).exists():
        shutil.copy(run / "CartPole-v1.zip", run / name)
    mixture = exported(run / name)
    assert_takes_raw_observations(mixture)
    assert mixture.axis_names[2] == "pole angle"


def test_a_checkpoint_uses_its_own_statistics(run):
    shutil.copy(run / "CartPole-v1.zip", run / "mine_500_steps.zip")
    shutil.move(run / "CartPole-v1" / "vecnormalize.pkl", run / "mine_vecnormalize_500_steps.pkl")
    assert_takes_raw_observations(exported(run / "mine_500_steps.zip"))


@pytest.mark.slow
def test_another_model_in_the_folder_gets_no_statistics(run):
    cartpole_model().save(run / "other.zip")
    states = cartpole_states(200)
    assert_same_q(exported(run / "other.zip").q_values(states), cartpole_model().q_values(states))


def test_lost_statistics_stop_the_export_until_named_or_waived(run):
    moved = shutil.move(run / "CartPole-v1" / "vecnormalize.pkl", run / "moved.pkl")
    with pytest.raises(FileNotFoundError, match="--vec-normalize"):
        exported(run / "CartPole-v1.zip")
    assert not (run / "out.json").exists()
    assert_takes_raw_observations(exported(run / "CartPole-v1.zip", "--vec-normalize", moved))
    states = cartpole_states(200)
    mixture = exported(run / "CartPole-v1.zip", "--no-vec-normalize")
    assert_same_q(mixture.q_values(states), normalized_model()[0].q_values(states))


def test_files_of_the_wrong_kind_are_named(run):
    DQN("MlpPolicy", "CartPole-v1", buffer_size=10).save(run / "dqn.zip")
    (run / "text.zip").write_text("not a zip")
    for name in ("dqn.zip", "text.zip", "missing.zip"):
        with pytest.raises((ValueError, OSError), match=name):
            exported(run / name)
    with pytest.raises(OSError, match=r"Name one of: .*CartPole-v1\.zip"):
        exported(run)
    with pytest.raises(ValueError, match=r"not a file written by VecNormalize\.save"):
        exported(run / "CartPole-v1.zip", "--vec-normalize", run / "text.zip")


def test_json_converts_to_c_with_names(tmp_path, capsys):
    export_mixture(random_mixture(), tmp_path / "model.json")
    main([str(tmp_path / "model.json"), str(tmp_path / "my pole.h"), "--action-names", "port", "starboard"])
    assert '"starboard"' in (tmp_path / "my pole.h").read_text()
    assert "my_pole_act(obs)" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--env", "LunarLander-v3"]])
def test_c_benchmark_weighs_and_runs_the_header(tmp_path, capsys, options):
    export_mixture(random_mixture(18, 8, 4), tmp_path / "model.json")
    c_policy.main([str(tmp_path / "model.json"), "--decisions", "2000", *options])
    report = dict(re.findall(r"^([^:]+): +(\d+)", capsys.readouterr().out, re.MULTILINE))
    assert int(report["Parameter table"]) == 864 * np.dtype(np.float32).itemsize
    assert int(report["Parameter table"]) <= int(report["All constants"]) < 4096
    assert int(report["Same action as in Python"]) == 2000
    assert "Time per decision" in report


@pytest.mark.slow
def test_a_zoo_runs_frame_stack_is_rebuilt(run, capsys):
    train(VecFrameStack(make_vec_env("CartPole-v1"), 3)).save(run / "CartPole-v1.zip")
    (run / "CartPole-v1" / "vecnormalize.pkl").unlink()
    (run / "CartPole-v1" / "config.yml").write_text("frame_stack: 3")
    c_policy.main([str(run / "CartPole-v1.zip"), "--decisions", "1"])
    assert "visited in CartPole-v1" in capsys.readouterr().out


def test_c_benchmark_explains_compiler_trouble(tmp_path):
    export_mixture(random_mixture(), tmp_path / "model.json")
    with pytest.raises(OSError, match=r"not found.*--cc"):
        c_policy.main([str(tmp_path / "model.json"), "--cc", str(tmp_path / "absent")])
    with pytest.raises(OSError, match="--cflags"):
        c_policy.main([str(tmp_path / "model.json"), "--cflags=-fno-such-option"])


def test_the_file_may_be_named_with_an_option(tmp_path):
    export_mixture(random_mixture(), model := tmp_path / "model.json")
    main([str(model), "-o", str(tmp_path / "out.json")])
    assert (tmp_path / "out.json").read_text() == model.read_text()
    for words in ([], ["a.h", "-o", "b.h"]):
        with pytest.raises(SystemExit, match="2"):
            main([str(model), *words])
