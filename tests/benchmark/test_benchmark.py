"""Suites, keys and measurements. Runs execute in the test's process; test_benchmark_workers.py has real workers."""

import dataclasses
import json
import platform
import re
import shutil
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch as th
import yaml
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from sb3_sgmm import SGMMQ, envs, zoo
from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.benchmark import _provenance as provenance
from sb3_sgmm.benchmark._experiment import as_json, constructor_defaults
from sb3_sgmm.benchmark._figures import _marginal_mixture
from sb3_sgmm.benchmark._plan import Selection, plan_cells
from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.benchmark._run import execute, next_evaluation, projected_gaussians
from sb3_sgmm.benchmark._suite import read_suite, shipped_suites
from sb3_sgmm.cli import _benchmark as command
from sb3_sgmm.cli import _report as report_command
from sb3_sgmm.common import _stopwatch as stopwatch
from sb3_sgmm.common import _workers as pool
from sb3_sgmm.common._recipe import RECIPE
from sb3_sgmm.evaluation._scoring import CURVE_STREAM, FINAL_STREAM, Evaluator, episode_seeds
from sb3_sgmm.policies import SGMMQPolicy
from sb3_sgmm.training import _schedules as schedules

DEFAULTS = {"steps": 64, "seeds": 1, "final_episodes": 2, "eval_episodes": 2}
SMALL = {"learning_starts": 32, "train_freq": 8, "gradient_steps": 1, "buffer_size": 100}
DQN_ENTRY = {"label": "DQN", "algo": "dqn", "hyperparams": {**SMALL, "policy_kwargs": {"net_arch": [8]}}}
MIXTURE = {"label": "SGMMQ", "algo": "sgmmq", "hyperparams": {**SMALL, "policy_kwargs": {"n_components": 5}}}


class Bench:
    def __init__(self, folder):
        self.folder, self.results, self.executed = folder, folder / "results", []

    def write(self, *entries, name="suite", tasks=("CartPole-v1",), **defaults):
        content = {"defaults": DEFAULTS | defaults, "tasks": tasks, "entries": entries}
        path = self.folder / f"{name}.yml"
        path.write_text(yaml.safe_dump(content, sort_keys=False))
        return str(path)

    def cells(self, *entries, **kwargs):
        return plan_cells(read_suite(self.write(*entries, **kwargs)), Selection())

    def key(self, entry, **kwargs):
        return self.cells(entry, **kwargs)[0].experiment.key

    def run(self, *arguments):
        """The names of the runs that the command executed."""
        self.executed.clear()
        command.main([*arguments, "--results", str(self.results)])
        return list(self.executed)

    def result(self, entry, **kwargs):
        return execute(self.cells(entry, **kwargs)[0].runs()[0])


@pytest.fixture
def bench(tmp_path, monkeypatch):
    zoo.register()
    bench, threads = Bench(tmp_path), th.get_num_threads()

    def execute_here(function, runs, n_jobs, scheduler):
        for run in runs:
            bench.executed.append(run.name)
            yield run, pool.attempt(partial(function, run))

    monkeypatch.setattr(pool, "run_in_workers", execute_here)
    yield bench
    th.set_num_threads(threads)


def with_hyperparams(entry, **hyperparams):
    return {**entry, "hyperparams": entry["hyperparams"] | hyperparams}


@pytest.mark.slow
def test_shipped_suites_resolve_and_share_runs(bench, monkeypatch):
    # Planning only looks an environment up, so the optional packages need not be installed.
    for task in (task for name in shipped_suites() for task in read_suite(name).tasks if task.gym_packages):
        if task.env not in gym.registry:
            monkeypatch.setitem(gym.registry, task.env, gym.envs.registration.EnvSpec(task.env, "unused:Env"))
        for package in set(task.gym_packages) - set(sys.modules):
            monkeypatch.setitem(sys.modules, package, ModuleType(package))
    keys = {
        (name, cell.entry.label, cell.task.name): cell.experiment.key
        for name in shipped_suites()
        for cell in plan_cells(read_suite(name), Selection())
    }
    for task in ("Acrobot-v1", "LunarLander-v3"):
        assert keys["headline", "SGMMQ", task] == keys["curves", "SGMMQ", task]
        assert keys["hadamard", "SGMMQ rho=0", task] == keys["curves", "SGMMQ as in the paper", task]
        for algo in ("DQN", "PPO"):
            assert keys["curves", f"{algo} as in the paper", task] == keys["size", f"{algo} 512x512", task]
    assert keys["gaussians", "Dense", "LunarLander-v3"] == keys["size", "SGMMQ dense 500", "LunarLander-v3"]


def test_the_more_specific_setting_wins(bench):
    (bench.folder / "own.yml").write_text(
        "default:\n  n_timesteps: 7e2\n  gamma: 0.5\n  policy_kwargs: dict(activation_fn=nn.Tanh)"
    )
    per_task = {"Acrobot-v1": {"steps": "config", "seeds": [7], "hyperparams": {"gamma": "8e-1", "buffer_size": 1e3}}}
    entry = {**DQN_ENTRY, "config": "own.yml", "seeds": {"first": 5, "count": 2}, "per_task": per_task}
    cartpole, acrobot = bench.cells(entry, tasks={"CartPole-v1": {"steps": "1e3", "seeds": 9}, "Acrobot-v1": None})
    assert (cartpole.experiment.steps, cartpole.seeds, cartpole.experiment.hyperparams["gamma"]) == (1000, [5, 6], 0.5)
    assert (acrobot.experiment.steps, acrobot.seeds, acrobot.experiment.hyperparams["gamma"]) == (700, [7], 0.8)
    assert acrobot.experiment.hyperparams["policy_kwargs"] == {"activation_fn": th.nn.Tanh, "net_arch": [8]}
    assert repr(acrobot.experiment.hyperparams["buffer_size"]) == "1000"


@pytest.mark.parametrize(
    "change, message",
    [
        ({"seed": 3}, "Did you mean 'seeds'"),
        ({"seeds": [1, 1]}, "each only once"),
        ({"steps": "10k"}, "steps should be a number, not '10k'"),
        ({"eval_every": 0}, "eval_every should be a whole number"),
        ({"algo": "dqnn"}, "Did you mean 'dqn'"),
        ({"config": "absent.yml"}, "no config file"),
        ({"tasks": ["Cartpole-v1"]}, "Did you mean 'CartPole-v1'"),
        ({"hyperparams": {"gama": 0.9}}, "Did you mean 'gamma'"),
        ({"hyperparams": {"n_timesteps": 5}}, "'steps'"),
        ({"hyperparams": {"policy_kwargs": "dict("}}, "not valid Python"),
        ({"gaussians": True}, "needs a mixture"),
        ({"recipe": {"n_axes": 3}}, "dqn has none"),
        ({"recipe": {"n_axis": 3}}, "Unknown field .* 'n_axis'.*n_axes"),
        ({"recipe": {"n_axes": 2.5}}, "n_axes should be a whole number"),
        ({"recipe": {"early_ramp": 0.5}}, r"should be a list like \[0.15, 0.5\]"),
    ],
)
def test_a_faulty_entry_is_refused_before_anything_runs(bench, change, message):
    with pytest.raises(ValueError, match=message):
        bench.run(bench.write(MIXTURE, DQN_ENTRY | change))
    assert not bench.results.exists()


def test_every_setting_changes_the_key(bench):
    variants = [
        bench.key(DQN_ENTRY),
        bench.key(with_hyperparams(DQN_ENTRY, tau=0.5)),
        bench.key(with_hyperparams(DQN_ENTRY, policy_kwargs="dict(net_arch=[8], activation_fn=nn.ELU)")),
        bench.key(DQN_ENTRY, steps=65),
        bench.key(DQN_ENTRY, eval_every=10),
        bench.key(DQN_ENTRY, eval_every=10, eval_episodes=3),
        bench.key(DQN_ENTRY, final_episodes=3),
        bench.key(DQN_ENTRY, eval_max_steps=3),
        bench.key(DQN_ENTRY, tasks={"CartPole-v1": {"score": "success"}}),
        bench.key(DQN_ENTRY, tasks={"CartPole-v1": {"env_kwargs": {"sutton_barto_reward": True}}}),
        bench.key(DQN_ENTRY, tasks={"CartPole-v1": {"wrappers": "gymnasium.wrappers.FlattenObservation"}}),
    ]
    assert len(set(variants)) == len(variants)


def test_an_entrys_recipe_holds_for_its_own_runs_alone(bench):
    usual = dataclasses.replace(RECIPE)
    plain = {"label": "SGMMQ", "algo": "sgmmq", "hyperparams": SMALL}
    few = plain | {"recipe": {"n_components": 3, "early_ramp": ["1e-1", 0.5]}}
    assert bench.key(few) != bench.key(plain) == bench.key(plain | {"recipe": {"n_components": usual.n_components}})
    assert [bench.result(entry)["size"]["components"] for entry in (few, plain)] == [3, usual.n_components]
    assert usual == RECIPE


def test_spelling_and_naming_leave_the_key_alone(bench):
    same = with_hyperparams(DQN_ENTRY, tau=1, buffer_size="1e2", policy_kwargs="dict(net_arch=[8], activation_fn=nn.ReLU)")
    renamed = {"pole": {"env": "CartPole-v1", "solved": 3}}
    assert bench.key({**same, "label": "other"}, tasks=renamed, seeds=5) == bench.key(DQN_ENTRY)


def test_functions_in_settings_are_told_apart_by_their_code():
    assert as_json(lambda x: x * 2) == as_json(lambda x: x * 2) != as_json(lambda x: x * 3)


def change_default(monkeypatch, function, old, new):
    assert old in function.__defaults__
    monkeypatch.setattr(function, "__defaults__", tuple(new if value == old else value for value in function.__defaults__))


def test_a_changed_default_changes_the_key(bench, monkeypatch):
    keys = [bench.key(MIXTURE)]
    monkeypatch.setitem(SGMMQ.__init__.__kwdefaults__, "advantage_coef", 0.123)
    keys.append(bench.key(MIXTURE))
    change_default(monkeypatch, SGMMQPolicy.__init__, constructor_defaults(SGMMQPolicy)["n_factors"], 17)
    keys.append(bench.key(MIXTURE))
    for field in dataclasses.fields(RECIPE):
        monkeypatch.setattr(RECIPE, field.name, 2 * getattr(RECIPE, field.name))
        keys.append(bench.key(MIXTURE))
    assert len(set(keys)) == len(keys) > 20


def test_an_unused_constant_or_a_moved_class_keeps_the_key(bench, monkeypatch):
    def key_with(module):
        wrappers = [{f"{module}.NoiseColumns": {"size": 8}}]
        return bench.key(MIXTURE, tasks={"CartPole-v1": {"wrappers": wrappers}})

    before = key_with("sb3_sgmm.benchmark.noise_columns")
    monkeypatch.setattr(schedules, "UNUSED", 1, raising=False)
    assert key_with("sb3_sgmm.benchmark.tasks.noise_columns") == key_with(envs.__name__) == before != bench.key(MIXTURE)


def test_fingerprint_is_blind_to_where_code_lives(tmp_path):
    def fingerprint(name, **sources):
        package = tmp_path / name / "sb3_sgmm"
        package.mkdir(parents=True)
        for module, source in sources.items():
            (package / f"{module}.py").write_text(source)
        return provenance.source_fingerprint("sb3_sgmm.top", package.parent)

    whole = fingerprint("whole", top="x = 1\ny = x")
    assert fingerprint("split", top="from sb3_sgmm import part\ny = part.x", part="x = 1") == whole
    assert fingerprint("changed", top="from sb3_sgmm import part\ny = part.x", part="x = 2") != whole


def test_a_worker_with_another_inherited_default_refuses(bench, monkeypatch):
    (run,) = bench.cells({"algo": "sparse_dqn"})[0].runs()
    change_default(monkeypatch, DQN.__init__, 10, 11)
    with pytest.raises(ValueError, match="other default settings"):
        execute(run)


def test_fingerprint_follows_imported_code_but_not_prose(tmp_path):
    package = tmp_path / "sb3_sgmm"
    package.mkdir()
    (package / "top.py").write_text("from sb3_sgmm import below")

    def fingerprint(source):
        (package / "below.py").write_text(source)
        return provenance.source_fingerprint("sb3_sgmm.top", tmp_path)

    assert fingerprint("x = 1") == fingerprint('"""Why."""\nx = 1  # because') != fingerprint("x = 2")


@pytest.mark.slow
def test_filters_resume_and_sharing(bench):
    suite = bench.write(DQN_ENTRY, {**with_hyperparams(DQN_ENTRY, tau=0.5), "label": "soft"}, seeds=2)
    assert bench.run(suite, "--dry-run") == [] and not bench.results.exists()
    assert bench.run(suite, "--label", "s*", "--task", "CartPole-v1", "--seed", "1") == ["soft on CartPole-v1, seed 1"]
    assert len(bench.run(suite)) == 3
    assert bench.run(suite) == []
    twins = bench.write({**DQN_ENTRY, "label": "a"}, {**DQN_ENTRY, "label": "b"}, name="twins", seeds=3)
    assert bench.run(twins) == ["a on CartPole-v1, seed 2"]
    for flag, value in (("--label", "sofft"), ("--task", "Pong"), ("--seed", "9")):
        with pytest.raises(ValueError, match=value):
            bench.run(suite, flag, value)


def test_a_part_of_a_changed_suite_leaves_the_other_rows_in_view(bench, capsys):
    def run(tau, *filters):
        entries = ({**with_hyperparams(DQN_ENTRY, tau=tau, gamma=gamma), "label": str(gamma)} for gamma in (0.8, 0.9))
        bench.run(bench.write(*entries), *filters)
        return capsys.readouterr().out

    assert "since changed" not in run(1)
    printed = run(0.5, "--label", "0.8")
    assert "not run" not in printed and "have since changed: 0.9." in printed and "Random play" in printed
    assert "since changed" not in run(0.5) and bench.executed == ["0.9 on CartPole-v1, seed 0"]


@pytest.mark.slow
def test_results_of_other_code_are_pointed_out_and_can_be_repeated(bench, monkeypatch, capsys):
    suite = bench.write(DQN_ENTRY)
    bench.run(suite)
    assert bench.run(suite, "--rerun", "outdated") == []
    monkeypatch.setattr(provenance, "code_fingerprint", lambda algorithm: "new")
    assert bench.run(suite) == [] and "1 were made with other code" in capsys.readouterr().out
    assert len(bench.run(suite, "--rerun", "outdated")) == 1
    assert bench.run(suite, "--rerun", "outdated") == []
    assert len(bench.run(suite, "--rerun", "all")) == 1


def test_a_task_that_is_filtered_out_need_not_be_installed(bench):
    suite = bench.write(DQN_ENTRY, tasks={"CartPole-v1": None, "Other-v0": {"gym_packages": "not_installed"}})
    assert len(bench.run(suite, "--task", "CartPole-v1")) == 1
    with pytest.raises(ValueError, match="Install it, or correct 'not_installed'"):
        bench.run(suite)


def test_another_environment_from_the_command_line(bench):
    assert bench.run(bench.write(DQN_ENTRY), "--env", "FrozenLake-v1", "--steps", "40") == ["DQN on FrozenLake-v1, seed 0"]
    store = ResultStore(bench.results)
    suite = store.read_suites()["suite-FrozenLake-v1-40-steps"]
    assert suite["tasks"][0]["solved"] == gym.spec("FrozenLake-v1").reward_threshold
    assert store.read(suite["cells"][0]["key"])[0]["steps"] == 40


@pytest.mark.slow
def test_a_line_cut_short_costs_only_its_run(bench):
    suite = bench.write(DQN_ENTRY, seeds=2)
    bench.run(suite)
    (path,) = bench.results.glob("runs/*")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.warns(UserWarning, match="Line 3"):
        assert bench.run(suite) == ["DQN on CartPole-v1, seed 1"]
        assert bench.run(suite) == []


@pytest.mark.slow
def test_results_travel_and_rebuild_the_report(bench, tmp_path):
    tasks = {"CartPole-v1": {"plane": {"columns": [0, 2]}}}
    bench.run(bench.write(MIXTURE, DQN_ENTRY, tasks=tasks, eval_every=32))
    # The Gaussians were not kept the first time.
    assert bench.run(bench.write({**MIXTURE, "gaussians": True}, DQN_ENTRY, tasks=tasks, eval_every=32)) == [
        "SGMMQ on CartPole-v1, seed 0"
    ]
    text = "".join(path.read_text() for path in bench.results.rglob("*.json*"))
    for private in (str(tmp_path), str(Path(command.__file__).parents[2]), f'"{platform.node()}"'):
        assert private not in text
    moved = shutil.move(bench.results, tmp_path / "elsewhere")
    (tmp_path / "suite.yml").unlink()
    report_command.main([str(moved)])
    assert {path.name for path in moved.glob("*.png")} == {"suite-curves.png", "suite-gaussians.png"}
    assert re.search(r"\| 80 +\| 5 +\|\n", (moved / "suite.md").read_text())
    settings = [json.loads(path.read_text().splitlines()[0])["settings"] for path in moved.glob("runs/*")]
    assert {each["algo"]: "max_grad_norm" in each["hyperparams"] for each in settings} == {"dqn": True, "sgmmq": True}


@pytest.mark.slow
def test_stored_gaussians_are_the_marginals():
    model = SGMMQ("MlpPolicy", "CartPole-v1", seed=0, learning_starts=50, policy_kwargs=dict(n_components=5)).learn(200)
    whole = PlainMixture.from_model(model)
    marginal = _marginal_mixture(projected_gaussians(model, [2, 1]), {"names": ["a", "b"], "domain": []})
    np.testing.assert_allclose(marginal.means, whole.means[:, [2, 1]], rtol=1e-3)
    np.testing.assert_allclose(marginal.covariances, whole.covariances[:, [2, 1]][:, :, [2, 1]], rtol=1e-3)


@pytest.mark.parametrize(
    "algo, hyperparams, size",
    [
        ("dqn", SMALL, {"parameters": 58}),
        ("qrdqn", {**SMALL, "policy_kwargs": {"n_quantiles": 3, "net_arch": [8]}}, {"parameters": 94}),
        ("recipe_dqn", SMALL, {"parameters": 58}),
        ("sparse_dqn", {**SMALL, "sparsity": 0.5}, {"parameters": 34}),
        ("ppo", {"n_envs": 2, "batch_size": 32}, {"parameters": 107, "actor": 58}),
        ("sparse_ppo", {"n_steps": 64, "sparsity": 0.5}, {"parameters": 87, "actor": 58}),
    ],
)
def test_sizes(bench, algo, hyperparams, size):
    assert bench.result({"algo": algo, "hyperparams": {"policy_kwargs": {"net_arch": [8]}, **hyperparams}})["size"] == size


@pytest.mark.slow
def test_evaluating_does_not_change_the_training(bench):
    entry = {"algo": "ppo", "hyperparams": {"n_envs": 2, "batch_size": 32, "n_epochs": 2, "normalize": True}}
    watched, alone = (bench.result(entry, steps=192, final_episodes=5, eval_every=every) for every in (64, "none"))
    assert watched["curve"]["steps"] == [64, 128, 192] and "curve" not in alone
    assert (watched["return"], watched["return_std"]) == (alone["return"], alone["return_std"])


@pytest.mark.slow
def test_evaluation_agrees_with_sb3_under_normalisation():
    def make_env(**kwargs):
        return VecNormalize(make_vec_env("CartPole-v1", seed=0), **kwargs)

    model = PPO("MlpPolicy", make_env(), n_steps=64, n_epochs=1, seed=0, device="cpu").learn(64)
    reference = make_env(training=False)
    reference.obs_rms = model.get_vec_normalize_env().obs_rms
    seeds, expected = episode_seeds(0, FINAL_STREAM, 22), []
    for seed in seeds[:2] + seeds[-2:]:
        reference.seed(seed)
        expected.append(evaluate_policy(model, reference, 1)[0])
    returns = Evaluator(lambda: make_env(training=False, norm_reward=False), 1000).returns(model, seeds)
    assert returns[:2] + returns[-2:] == expected and len(set(returns)) > 1
    assert len({*seeds, *episode_seeds(0, CURVE_STREAM, 22), *episode_seeds(1, FINAL_STREAM, 22), *range(10_000)}) == 10_066


@pytest.mark.parametrize(
    "task",
    [
        {"eval_max_steps": 5},
        {"env_kwargs": {"max_episode_steps": 5}},
        {"wrappers": [{"gymnasium.wrappers.TimeLimit": {"max_episode_steps": 5}}]},
    ],
)
def test_an_episode_ends_at_any_kind_of_limit(bench, task):
    assert bench.result(DQN_ENTRY, tasks={"CartPole-v1": task})["return"] == 5


def test_evaluation_schedule():
    steps = [0]
    while steps[-1] < 60:
        steps.append(next_evaluation(steps[-1], [[0, 10], [25, 20]]))
    assert steps == [0, 10, 20, 25, 45, 65]
    assert next_evaluation(0, [[30, 5]]) == 30


def test_training_time_leaves_out_evaluation_and_compilation(bench, monkeypatch):
    clock = np.zeros(2)
    monkeypatch.setattr(stopwatch, "_now", clock.copy)

    def costing(seconds, function):
        def slow(*args, **kwargs):
            clock[:] += seconds
            return function(*args, **kwargs)

        return slow

    def train(self, **kwargs):
        with numba.core.compiler_lock.global_compiler_lock:
            clock[:] += (1000, 900)

    monkeypatch.setattr(DQN, "train", costing((2, 1), train))
    monkeypatch.setattr(Evaluator, "returns", costing((100, 90), Evaluator.returns))
    result = bench.result(DQN_ENTRY, eval_every=28)
    assert result["wall"] == {"train": 8, "evaluate": 300, "compile": 4000, "setup": 0}
    assert result["cpu"] == {"train": 4, "evaluate": 270, "compile": 3600, "setup": 0}
    assert (result["curve"]["wall"], result["curve"]["cpu"]) == ([0, 4], [0, 2])


def test_a_plane_that_does_not_fit_fails_before_training(bench):
    (run,) = bench.cells(MIXTURE)[0].runs()
    with pytest.raises(ValueError, match="observation of 4 numbers"):
        execute(dataclasses.replace(run, plane=[0, 4]))


@pytest.mark.parametrize("name", ["speed", "c-policy"])
def test_other_benchmarks_are_listed_and_reached(name, capsys):
    for arguments in (["--help"], [name, "--help"]):
        with pytest.raises(SystemExit, match="0"):
            command.main(arguments)
        assert f"sb3-sgmm benchmark {name}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("cpuinfo", "name"),
    [
        ("cpu family\t: 25\nmodel\t\t: 1\nmodel name\t: AMD EPYC\n\n" * 2, "AMD EPYC (family 25 model 1)"),
        ("model name\t: ARMv7 Processor\nModel\t: Raspberry Pi", "ARMv7 Processor"),
        ("processor\t: 0\nCPU part\t: 0xd0c", ""),
    ],
)
def test_the_processor_is_named_with_its_generation(cpuinfo, name):
    assert provenance.processor_name(cpuinfo) == name


@pytest.mark.slow
def test_against_reruns_changed_code_and_fails_only_if_it_is_worse(bench, monkeypatch, capsys):
    suite = bench.write(DQN_ENTRY, tasks={"CartPole-v1": None, "Acrobot-v1": {"eval_max_steps": 3}}, seeds=2)
    bench.run(suite)
    stored = str(shutil.copytree(bench.results, bench.folder / "stored"))
    capsys.readouterr()
    assert bench.run(suite, "--against", stored) == []
    assert capsys.readouterr().out.count("identical") == 2

    returns = Evaluator.returns
    monkeypatch.setattr(provenance, "code_fingerprint", lambda algorithm: "changed")
    monkeypatch.setattr(Evaluator, "returns", lambda *args: [each - 5 for each in returns(*args)])
    with pytest.raises(SystemExit, match=r"^DQN on CartPole-v1 is worse than the stored runs\.$"):
        bench.run(suite, "--against", stored, "--task", "CartPole-v1")
    assert len(bench.executed) == 2 and "Acrobot" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("folder", "flags", "message"),
    [("results", [], "different folders"), ("empty", [], "no results of the suite"), ("empty", ["--floors-only"], "no runs")],
)
def test_against_is_checked_before_anything_runs(bench, folder, flags, message):
    with pytest.raises(ValueError, match=message):
        bench.run(bench.write(DQN_ENTRY), "--against", str(bench.folder / folder), *flags)
    assert not bench.results.exists()
