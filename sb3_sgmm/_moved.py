"""Import paths of earlier releases, which programs, suites and pickles still hold."""

import importlib
import sys
import warnings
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
    "schedules": "training.schedules",
    "settings": "common.arguments",
    "sparsity": "training.pruning",
    "updates.kernels.layout": "updates.kernels.arrays",
    "training.assembly": "_retired",
    "training.learner": "_retired",
    "training.online": "_retired",
    "training.outcomes": "training.reward_statistics",
    "training.retired": "_retired",
    "training.spread": "training.projection_guard",
    "training.trail": "training.greedy_marks",
    "upkeep": "training.upkeep",
}
#: For each module that still exists, its constants that are now fields of the recipe.
_IN_THE_RECIPE = {
    "training.schedules": {
        "PEAK_LEARNING_RATE": "peak_learning_rate",
        "YOUTH": "youth",
        "EXPLORATION_STEPS": "exploration_steps",
        "EXPLORATION_PER_PAIR": "exploration_per_pair",
        "MAX_EXPLORATION_SHARE": "max_exploration_share",
        "SPARSITY_RAMP": "sparsity_ramp",
        "PROJECTION_DELAY": "projection_delay",
        "REVIEW_INTERVAL": "review_interval",
        "MERGING_END": "merging_end",
        "HUBER_WIDENING": "huber_widening",
    },
    "training.reward_statistics": {"RARE": "rare", "LUCK": "luck", "PLENTY": "plenty"},
    "training.calibration": {"TYPICAL_VALUE": "typical_value", "DRIFT": "drift", "RANGE_SHARE": "range_share"},
    "training.greedy_marks": {"LONGEST_RETURN": "longest_return"},
    "training.projection_guard": {"MIN_SPREAD": "min_spread"},
    "training.upkeep": {"SURVEY_SIZE": "survey_size", "ENOUGH_STATES": "settling"},
    "model.projection": {"AUTO_AXES": "n_axes"},
    "model.mixture": {"INITIAL_WIDTH": "initial_width", "INITIAL_FACTOR": "initial_factor"},
    "policies": {"DEFAULT_COMPONENTS": "n_components", "EXTRACTOR_RATE_SCALE": "extractor_rate_scale"},
}
#: And the names that it gets from ``_retired``. Nothing reads the constants among them.
_RETIRED = {
    "common.persistence": "PersistentAlgorithm SelfPersistent DISCRETE_FORMAT_VERSION",
    "training.calibration": "typical_reward typical_value neutral_value",
    "training.exploration": "Explorer ExploringAlgorithm MAX_HOLD",
    "training.projection_guard": "N_PROBES",
    "training.replay": "can_sample make_buffer n_transitions sampler_for",
    "training.reward_statistics": "OPTIMISM optimism good_share",
    "training.schedules": (
        "RESEEDING_END WIDENING_RAMP GAIN_WIDENING LATE_WIDENING BUDGET_RAMP MIN_SPARSITY_HORIZON SLOWING_COMPONENTS "
        "huber_widening"
    ),
    "training.upkeep": "N_CANDIDATES INTERVAL",
    "updates.base": "check_batch",
}


class _ModuleWithRetiredNames(ModuleType):
    #: The module whose entries in the tables above it serves.
    _serves: str

    def __getattr__(self, name: str) -> Any:
        if name not in _RETIRED.get(self._serves, "").split():
            raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")
        return getattr(importlib.import_module(_PREFIX + "_retired"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if field := _IN_THE_RECIPE.get(self._serves, {}).get(name):
            setattr(_recipe(), field, value)
        elif name in _RETIRED.get(self._serves, "").split():
            warnings.warn(
                f"{self.__name__}.{name} is no longer used, so assigning it has no effect. Use SGMMQ's arguments, or the "
                "fields of sb3_sgmm.common.recipe.RECIPE.",
                stacklevel=2,
            )


def _recipe() -> Any:
    return importlib.import_module(_PREFIX + "common.recipe").RECIPE


def serve_retired_names(name: str) -> None:
    """Let a module go on offering the names that it once defined. To assign a constant takes effect, or warns."""
    module = sys.modules[name]
    fields = _IN_THE_RECIPE.get(name.removeprefix(_PREFIX), {})
    vars(module).update({constant: getattr(_recipe(), field) for constant, field in fields.items()})
    vars(module)["_serves"] = name.removeprefix(_PREFIX)
    module.__class__ = _ModuleWithRetiredNames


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
            vars(home).update({name: value for name, value in vars(other).items() if name not in vars(home)})
            home.__class__ = type(other)
        sys.modules[module.__name__] = home


def install() -> None:
    """Serve the old paths. The finder comes last, and answers for no name but these."""
    sys.meta_path.append(_AliasFinder())
