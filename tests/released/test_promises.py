"""What a release wrote still opens with the same values."""

import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces

from sb3_sgmm import SGMMQ, Log, MlpPolicy, PlainMixture, cli
from sb3_sgmm.baselines import RecipeDQN, SparseDQN
from sb3_sgmm.export import load_json
from tests.released.write_files import KINDS, drive, make_env, make_model, probes, tank_table
from tests.tasks import Quiz

pytestmark = pytest.mark.slow


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/values.json")), ids=lambda path: path.parent.name)
def release(request):
    return request.param.parent


@pytest.fixture(
    params=[path for kind in KINDS for path in sorted(Path(__file__).parent.glob(f"*/{kind}.zip"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def saved(request):
    """A release, and a kind of model that it saved."""
    return request.param.parent, request.param.stem


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/log.pkl")), ids=lambda path: path.parent.name)
def release_with_logs(request):
    return request.param.parent


def assert_saved_values(release, name, actual):
    np.testing.assert_allclose(actual, json.loads((release / "values.json").read_text())[name], rtol=1e-4, atol=1e-6)


def assert_learns_on(model, kind):
    before, n_updates = model.q_values(probes(kind)), model._n_updates
    after = model.learn(100 if n_updates else 300, reset_num_timesteps=False).q_values(probes(kind))
    assert model._n_updates > n_updates
    assert np.isfinite(after).all() and not np.array_equal(before, after)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_an_archive_loads_saves_again_and_learns_on(saved, backend, tmp_path):
    release, kind = saved
    model = SGMMQ.load(release / f"{kind}.zip", make_env(kind), backend=backend)
    assert_saved_values(release, kind, model.q_values(probes(kind)))
    model.save(tmp_path / "again")
    assert_saved_values(release, kind, SGMMQ.load(tmp_path / "again").q_values(probes(kind)))
    assert_learns_on(model, kind)


def test_an_archives_parameters_go_into_a_new_model(saved):
    release, kind = saved
    model = SGMMQ("MultiInputPolicy" if kind == "dict" else "MlpPolicy", make_env(kind), learning_starts=100, **KINDS[kind])
    model.set_parameters(release / f"{kind}.zip")
    assert_saved_values(release, kind, model.q_values(probes(kind)))
    assert_learns_on(model, kind)


def test_a_vector_of_parameters_goes_into_a_model_with_the_same_arguments(saved):
    release, kind = saved
    model, vector = make_model(kind), np.load(release / f"{kind}.vector.npy")
    model.policy.load_from_vector(vector)
    np.testing.assert_array_equal(model.policy.parameters_to_vector()[: len(vector)], vector)
    if release.name == "442a02b":  # Its vectors have no units.
        model.q_net.scaling.load_state_dict(SGMMQ.load(release / f"{kind}.zip").q_net.scaling.state_dict())
    assert_saved_values(release, kind, model.q_values(probes(kind)))
    assert_learns_on(model, kind)


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*/*.buffer.pkl")), ids=lambda path: path.name)
def test_each_kinds_buffer_and_export_open_whole(path):
    release, kind = path.parent, path.name.partition(".")[0]
    assert_saved_values(release, kind, load_json(release / f"{kind}.json").q_values(probes(kind)))
    model = SGMMQ.load(release / f"{kind}.zip", make_env(kind))
    model.load_replay_buffer(path)
    for name, array in vars(pickle.loads(path.read_bytes())).items():
        if not name.endswith("_space"):
            np.testing.assert_equal(getattr(model.replay_buffer, name), array)
    assert_learns_on(model, kind)


def test_a_pickled_model_learns_on(release):
    model = pickle.loads((release / "model.pkl").read_bytes())
    assert_saved_values(release, "box", model.q_values(probes("box")))
    assert_learns_on(model, "box")


def test_a_policy_a_pickled_mixture_and_an_export_give_the_same_values(release):
    mixtures = pickle.loads((release / "mixture.pkl").read_bytes()), load_json(release / "export.json")
    for opened in (MlpPolicy.load(str(release / "policy.pth")), *mixtures):
        assert_saved_values(release, "box", opened.q_values(probes("box")))
    assert all(mixture.axis_names[2] == "pole angle" for mixture in mixtures)


def test_a_replay_buffer_is_whole_and_is_learned_from(release):
    model = SGMMQ.load(release / "box.zip", make_env("box"))
    model.load_replay_buffer(release / "buffer.pkl")
    assert model.replay_buffer.size() == 250
    assert_saved_values(release, "buffer", model.replay_buffer.observations.sum(axis=(0, 1), dtype=float))
    assert_learns_on(model, "box")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_written_log_reads_as_the_pickled_one(release_with_logs, suffix):
    log, arguments = pickle.loads((release_with_logs / "log.pkl").read_bytes())
    assert_saved_values(release_with_logs, "log", [log.observations.sum(), log.actions.sum(), log.rewards.sum()])
    assert Log.read(release_with_logs / f"log.{suffix}", **arguments) == log


def test_a_pickled_log_is_learned_from(release_with_logs):
    log, _ = pickle.loads((release_with_logs / "log.pkl").read_bytes())
    assert SGMMQ.from_log(log, n_updates=50).log_report.n_fitted > len(log) / 2


@pytest.mark.parametrize("name", ["fitted", "imitator"])
def test_a_fitted_model_keeps_its_values_and_report_and_learns_on(release_with_logs, name):
    release = release_with_logs
    exported = load_json(release / f"{name}.json")
    assert_saved_values(release, name, exported.q_values(probes("box")))
    assert exported.preferences == (name == "imitator")
    for model in (SGMMQ.load(release / f"{name}.zip"), pickle.loads((release / f"{name}.pkl").read_bytes())):
        assert_saved_values(release, name, model.q_values(probes("box")))
        assert_saved_values(release, f"{name} report", [model.log_report.n_fitted, model.log_report.action_match])
        assert f"{model.log_report.n_fitted} steps" in str(model.log_report)
        assert PlainMixture.from_model(model).preferences == (name == "imitator")
        model.set_env(make_env("continuous"))
        assert_learns_on(model, "box")


def test_a_student_gives_the_same_values(release_with_logs):
    release = release_with_logs
    for student in (pickle.loads((release / "student.pkl").read_bytes()), load_json(release / "student.json")):
        assert_saved_values(release, "student", student.q_values(probes("box")))


@pytest.mark.parametrize(("name", "algorithm"), [("sparse_dqn", SparseDQN), ("recipe_dqn", RecipeDQN)])
def test_a_baseline_loads_and_learns_on(release, name, algorithm):
    model = algorithm.load(release / f"{name}.zip", make_env("box"))
    observations = model.policy.obs_to_tensor(probes("box"))[0]
    before = model.q_net(observations).tolist()
    assert_saved_values(release, name, before)
    assert model.learn(200).q_net(observations).tolist() != before


def test_benchmark_results_are_reported_and_a_baselines_are_reused(release, tmp_path, capsys):
    results = str(shutil.copytree(release / "results", tmp_path / "results"))
    cli.main(["report", results, "--print", "compact"])
    table = capsys.readouterr().out
    for path in (release / "results" / "runs").iterdir():
        run = json.loads(path.read_text().splitlines()[-1])
        shown = re.search(rf"(\S+) \(0/1; {run['size']['parameters']:,}", table)[1]
        assert float(shown) == pytest.approx(run["return"], abs=0.05)
    cli.main(["benchmark", str(release / "suite.yml"), "--results", results, "--label", "network", "--dry-run"])
    assert "0 to run, 1 already done" in capsys.readouterr().out


@pytest.mark.parametrize("projection_dim", [None, 12])
def test_a_vector_of_the_sizes_that_were_once_the_defaults_loads(projection_dim):
    def make(**sizes):
        env = Quiz(spaces.Box(-1, 1, (20,)), action_space=spaces.MultiDiscrete([3] * 5))
        return SGMMQ("MlpPolicy", env, policy_kwargs=sizes).policy

    source, policy = make(n_components=64, projection_dim=projection_dim), make()
    policy.load_from_vector(source.parameters_to_vector())
    np.testing.assert_array_equal(policy.q_values(np.ones(20)), source.q_values(np.ones(20)))


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*/simulator.pkl")), ids=lambda path: path.parent.name)
def release_with_simulators(request):
    return request.param.parent


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pkl").read_bytes())


def numbers_in(text):
    return set(re.findall(r"\d+(?:\.\d+)?", text))


def test_a_pickled_simulator_takes_the_same_steps(release_with_simulators):
    simulator = unpickled(release_with_simulators, "simulator")
    assert_saved_values(release_with_simulators, "simulator", drive(simulator))
    assert simulator.report.is_good and "level" in str(simulator.report)


def test_a_pickled_log_keeps_its_reward_function(release_with_simulators):
    log = unpickled(release_with_simulators, "tank_log")
    assert isinstance(log, Log)
    np.testing.assert_allclose(log.observations, tank_table()[["level", "set point"]], atol=1e-6)
    steps = np.array(drive(log.simulator()))
    np.testing.assert_allclose(steps[1:, 2], -((steps[:-1, 0] - steps[:-1, 1]) ** 2), atol=0.05)


def test_a_model_from_a_simulator_keeps_its_report_also_when_saved_again(release_with_simulators, tmp_path):
    release = release_with_simulators
    values = json.loads((release / "values.json").read_text())
    SGMMQ.load(release / "tank.zip").save(tmp_path / "again")
    for model in (SGMMQ.load(release / "tank.zip"), SGMMQ.load(tmp_path / "again"), unpickled(release, "tank")):
        assert_saved_values(release, "tank", model.q_values(probes("box")[:, :2]))
        assert model.log_report.verdict == values["tank verdict"]
        assert numbers_in(values["tank report"]) <= numbers_in(str(model.log_report))
        model.log_report.plot(tmp_path / "free-run.png")


def test_a_pickled_comparison_prints_and_plots(release_with_simulators, tmp_path):
    comparison = unpickled(release_with_simulators, "comparison")
    assert_saved_values(release_with_simulators, "comparison", comparison.returns["lean"])
    assert "still" in str(comparison)
    comparison.plot(tmp_path / "trends.png")
    assert (tmp_path / "trends.png").stat().st_size > 10_000
