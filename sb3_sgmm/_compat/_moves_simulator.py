"""Where the released names of simulators and fitting are now."""

MODULES: dict[str, str] = {
    "benchmark.offline.cases": "benchmark.offline._cases",
    "benchmark.offline.returns": "benchmark.offline._returns",
    "benchmark.offline.scaling": "benchmark.offline._scaling",
    "cli.fit": "cli._fit",
    "offline._free_run": "simulator._free_run",
    "offline._simulator": "simulator",
    "offline._simulator.causes": "simulator._causes",
    "offline._simulator.checks": "simulator._checks",
    "offline._simulator.columns": "simulator._columns",
    "offline._simulator.dynamics": "simulator._dynamics",
    "offline._simulator.endings": "simulator._endings",
    "offline._simulator.environments": "simulator._environments",
    "offline._simulator.episodes": "simulator._episodes",
    "offline._simulator.plant": "simulator._plant",
    "offline._simulator.regression": "simulator._regression",
    "offline._simulator.rewards": "simulator._rewards",
    "offline._simulator.route": "offline._route",
    "offline._simulator.tape": "simulator._tape",
    "offline._simulator.verdict": "simulator._verdict",
    "offline.fitting": "offline._fitting",
    "offline.recipe": "offline._recipe",
    "offline.trust": "offline._report",
}
NAMES: dict[str, str] = {}
MEMBERS: dict[str, dict[str, str]] = {}
