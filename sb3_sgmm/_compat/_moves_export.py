"""Where the released names of the exports are now."""

MODULES: dict[str, str] = {
    "benchmark.c_policy": "cli.c_policy",
    "benchmark.chip.cortex": "benchmark.chip._cortex",
    "benchmark.chip.firmware": "benchmark.chip._cortex",
    "benchmark.chip.harness": "benchmark.chip._harness",
    "benchmark.chip.host": "benchmark.chip._host",
    "cli.c_policy": "cli._c_policy",
    "cli.export": "cli._export",
    "export._c_guard": "export._policy_program export._float32",
    "export._c_prefix": "export._c_header",
    "export._c_values": "export._c_header",
    "export.c_acting": "_compat._retired_export",
    "export.c_header": "export._c_header",
    "export.c_text": "_compat._retired_export export._languages",
    "export.checks": "export._checks",
    "export.command": "cli.export",
    "export.float32": "export._float32",
    "export.formats": "export._formats",
    "export.json_file": "export._json_file",
    "export.onnx_graph": "export._onnx_graph",
}
NAMES: dict[str, str] = {}
MEMBERS: dict[str, dict[str, str]] = {}
