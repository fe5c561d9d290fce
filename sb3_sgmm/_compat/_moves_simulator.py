"""Where the released names of simulators and fitting are now."""

MODULES: dict[str, str] = {
    "benchmark.offline.cases": "benchmark.offline._cases",
    "benchmark.offline.returns": "benchmark.offline._returns",
    "benchmark.offline.scaling": "benchmark.offline._scaling",
    "cli.fit": "cli._fit",
    "offline._free_run": "simulator._plots",
    "offline._outliers": "simulator._data",
    "offline._simulator": "simulator._envs",
    "offline._simulator.causes": "simulator._excitation",
    "offline._simulator.checks": "simulator._report",
    "offline._simulator.columns": "simulator._columns",
    "offline._simulator.dynamics": "simulator._narx",
    "offline._simulator.endings": "simulator._plant",
    "offline._simulator.environments": "simulator._envs",
    "offline._simulator.episodes": "simulator._runs",
    "offline._simulator.plant": "simulator._plant simulator._runs",
    "offline._simulator.regression": "simulator._regression",
    "offline._simulator.rewards": "simulator._rewards",
    "offline._simulator.route": "offline._fitting",
    "offline._simulator.tape": "simulator._data",
    "offline._simulator.verdict": "simulator._verdict",
    "offline.conforming": "offline._conforming simulator._data",
    "offline.fitting": "offline._fitting",
    "offline.recipe": "offline._recipe",
    "offline.trust": "offline._report",
}
NAMES: dict[str, str] = {
    "offline._simulator.dynamics:Dynamics": "simulator._narx:NarxModel",
    "offline._simulator.plant:Plant": "simulator._plant:FittedPlant",
    "offline._simulator.regression:Waves": "simulator._regression:FourierFeatures",
    "offline._simulator.tape:Tape": "simulator._data:SimulatorData",
}
MEMBERS: dict[str, dict[str, str]] = {
    "simulator._plant:FittedPlant": {"tape": "data", "_unfilled_tape": "_raw_data"},
}
