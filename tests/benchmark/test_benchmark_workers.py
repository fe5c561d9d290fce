"""Real worker processes, local and on a Dask cluster that listens on the loopback address only."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import pytest
import yaml

from sb3_sgmm.benchmark._results import ResultStore
from sb3_sgmm.cli import _benchmark as command
from sb3_sgmm.common._workers import process_context

pytestmark = pytest.mark.slow

psutil = pytest.importorskip("psutil")

# The worker that first reaches step 20 of the seed named in a file's name does what the file says.
GYM_PACKAGE = """
import os, pathlib, signal, time
import gymnasium as gym
from gymnasium.envs.classic_control import CartPoleEnv

FOLDER = pathlib.Path(__file__).parent

class Moody(CartPoleEnv):
    n_steps = 0

    def reset(self, seed=None, options=None):
        if self.n_steps == 0:
            self.order = FOLDER / f"seed-{seed}"
            if seed < 100:
                (FOLDER / f"started-{seed}-{os.getpid()}").touch()
        return super().reset(seed=seed, options=options)

    def step(self, action):
        self.n_steps += 1
        if self.n_steps == 20 and self.order.exists():
            order = self.order.read_text()
            self.order.unlink()
            if order == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            if order == "hang":
                time.sleep(600)
            raise RuntimeError("the pole snapped")
        return super().step(action)

gym.register("Moody-v0", Moody, max_episode_steps=50)
"""


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("package")
    (folder / "moody_env.py").write_text(GYM_PACKAGE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield folder


@pytest.fixture
def spawn(tmp_path):
    """Start Python in a folder of its own, and end it with the test."""
    processes = []

    def start(*arguments):
        folder = tmp_path / f"process-{len(processes)}"
        folder.mkdir()
        processes.append(subprocess.Popen([sys.executable, *map(str, arguments)], cwd=folder))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def arguments_for(folder, seeds):
    entry = {"algo": "dqn", "hyperparams": {"learning_starts": 30, "buffer_size": 100}, "steps": 40, "seeds": seeds}
    (folder / "suite.yml").write_text(
        yaml.safe_dump({"tasks": {"Moody-v0": {"gym_packages": "moody_env"}}, "entries": [entry]})
    )
    return [str(folder / "suite.yml"), "--results", str(folder / "results")]


def finished_seeds(folder):
    store = ResultStore(folder / "results")
    return sorted(store.read(store.read_suites()["suite"]["cells"][0]["key"]))


def workers_of(package, seed):
    return [int(path.name.split("-")[2]) for path in package.glob(f"started-{seed}-*")]


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


def test_killed_command_resumes_and_failures_do_not_stop_the_rest(package, tmp_path, spawn):
    arguments = [*arguments_for(tmp_path, [0, 1, 2, 3, 4]), "--jobs", "1"]
    (package / "seed-1").write_text("hang")
    first = spawn("-m", "sb3_sgmm", "benchmark", *arguments)
    wait_until(lambda: first.poll() is not None or not (package / "seed-1").exists())
    first.kill()
    (worker,) = workers_of(package, 0)
    wait_until(lambda: is_gone(worker))
    assert finished_seeds(tmp_path) == [0]

    (package / "seed-1").write_text("raise")
    (package / "seed-3").write_text("die")
    with pytest.raises(SystemExit, match=r"2 of 4 runs failed.*\n.*seed 1: RuntimeError: the pole snapped\n.*seed 3: .* died"):
        command.main(arguments)
    assert finished_seeds(tmp_path) == [0, 2, 4]
    assert workers_of(package, 0) == [worker]
    assert workers_of(package, 2) == workers_of(package, 3) != workers_of(package, 4)


def serve_dask(address, folder):
    from distributed import Worker

    async def serve():
        async with Worker(address, host="127.0.0.1", nthreads=1, dashboard=False, dashboard_address="127.0.0.1:0") as worker:
            await worker.finished()

    folder.mkdir()
    os.chdir(folder)
    asyncio.run(serve())


def test_dask_cluster_outlives_a_killed_worker(package, tmp_path, spawn, request):
    distributed = pytest.importorskip("distributed")
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    info = tmp_path / "scheduler.json"
    spawn("-m", "dask", "scheduler", *loopback, "--port", 0, "--scheduler-file", info)
    wait_until(lambda: info.exists() and info.read_text().rstrip().endswith("}"))
    address = json.loads(info.read_text())["address"]
    assert address.startswith("tcp://127.0.0.1:")
    workers = [process_context().Process(target=serve_dask, args=(address, tmp_path / f"process-{name}")) for name in "ab"]
    for worker in workers:
        worker.start()
        request.addfinalizer(worker.kill)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)

    (package / "seed-11").write_text("die")
    (package / "seed-13").write_text("raise")
    with pytest.raises(SystemExit, match=r"1 of 4 runs failed.*\n.*seed 13: RuntimeError: the pole snapped"):
        command.main([*arguments_for(tmp_path, [10, 11, 12, 13]), "--scheduler", address])
    assert finished_seeds(tmp_path) == [10, 11, 12]
    assert sorted(workers_of(package, 11)) == sorted(worker.pid for worker in workers)
    assert {worker.exitcode for worker in workers} == {None, -signal.SIGKILL}
    assert not list(tmp_path.glob("process-*/*"))
