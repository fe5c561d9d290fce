"""Import paths of earlier releases, which programs, suites and pickles still hold."""

import importlib
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "sb3_sgmm."
#: Each old module, and where its names are now.
MOVED = {
    "benchmark.c_policy": "cli.c_policy",
    "benchmark.cluster": "benchmark.running.cluster",
    "benchmark.command": "cli.benchmark",
    "benchmark.evaluation": "benchmark.running.evaluation",
    "benchmark.experiment": "benchmark.running.experiment",
    "benchmark.figures": "benchmark.report.figures",
    "benchmark.measures": "benchmark.running.measures",
    "benchmark.noise_columns": "benchmark.tasks.noise_columns",
    "benchmark.outcomes": "benchmark.report.outcomes",
    "benchmark.plan": "benchmark.running.plan",
    "benchmark.pool": "benchmark.running.pool",
    "benchmark.quantile_loss": "baselines.quantile_loss",
    "benchmark.report_command": "cli.report",
    "benchmark.run": "benchmark.running.run",
    "benchmark.speed.command": "cli.speed",
    "benchmark.statistics": "benchmark.report.statistics",
    "benchmark.stopwatch": "benchmark.running.stopwatch",
    "benchmark.tables": "benchmark.report.tables",
    "calibration": "training.calibration",
    "explain.command": "cli.explain",
    "export.command": "cli.export",
    "extras": "common.extras",
    "files": "common.files",
    "guards": "common.guards",
    "layout": "model.observations",
    "limits": "model.limits",
    "manifold": "model.manifold",
    "mixture": "model.mixture",
    "names": "portable.names",
    "observations": "model.observations",
    "optim": "model.optim",
    "persistence": "common.persistence",
    "plain": "portable.plain",
    "pruning": "training.pruning",
    "replay": "training.replay",
    "saved_env": "cli.env_argument",
    "saved_model": "cli.model_argument",
    "scaling": "model.scaling training.calibration",
    "schedules": "training.schedules _retired",
    "settings": "common.arguments",
    "sparsity": "training.pruning",
    "updates.kernels.layout": "updates.kernels.arrays",
    "training.assembly": "_retired",
    "training.online": "_retired",
    "training.outcomes": "training.reward_statistics",
    "training.retired": "_retired",
    "training.spread": "training.projection_guard",
    "training.trail": "training.greedy_marks",
    "upkeep": "training.upkeep",
}


def retired_names(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for a module that no longer defines every name that it once did."""

    def find(name: str) -> Any:
        retired = None if name.startswith("_") else importlib.import_module(_PREFIX + "_retired")
        if name not in getattr(retired, "HOMES", {}).get(module.removeprefix(_PREFIX), ()):
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        return getattr(retired, name)

    return find


def first_path(dotted: str) -> str:
    """The path under which a class or function was first released. Any other text is returned as it is."""
    module, _, name = dotted.rpartition(".")
    olds = [old for old, homes in MOVED.items() if module == _PREFIX + homes.split()[0]]
    return f"{_PREFIX}{olds[0]}.{name}" if olds else dotted


class _AliasFinder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Put the first new module in the old one's place, with the names that went to the others."""
        paths = MOVED[module.__name__.removeprefix(_PREFIX)].split()
        home, *others = (importlib.import_module(_PREFIX + path) for path in paths)
        for other in others:
            vars(home).update({name: value for name, value in vars(other).items() if not hasattr(home, name)})
        sys.modules[module.__name__] = home


def install() -> None:
    """Serve the old paths. The finder comes last, and answers for no name but these."""
    sys.meta_path.append(_AliasFinder())
