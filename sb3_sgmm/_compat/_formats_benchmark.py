"""Stored benchmark results are filed under a digest of their settings, so those are spelled as they first were."""

from typing import Any

#: The classes that settings can name, each with the module under which its results are filed.
_FIRST_MODULES = {
    "FusedQuantileLoss": "benchmark.quantile_loss",
    "NoiseColumns": "benchmark.noise_columns",
    "PaperPolicy": "benchmark.paper.policy",
    "MixtureAdam": "optim",
    **dict.fromkeys(("ScaledPolicy", "ScaledMultiInputPolicy"), "baselines.recipe_dqn"),
    **dict.fromkeys(("AcrobotAngles", "ActionLevels", "BinMasks", "KeepColumns", "MasksFromInfo"), "benchmark.tasks.wrappers"),
}
#: Fingerprints of code that was edited with no effect on its results, each with the one that those were stored with.
_FIRST_FINGERPRINTS: dict[str | None, str] = {"e4e821b8": "b5aa3491", "71037526": "7ad23545"}


def first_path(text: str) -> str:
    """The path under which one of this package's classes was first released. Any other text is returned as it is."""
    name = text.rpartition(".")[2]
    return f"sb3_sgmm.{_FIRST_MODULES[name]}.{name}" if text.startswith("sb3_sgmm.") and name in _FIRST_MODULES else text


def first_fingerprint(fingerprint: str | None) -> str | None:
    return _FIRST_FINGERPRINTS.get(fingerprint, fingerprint)


def baseline_constants(hyperparams: dict[str, Any]) -> dict[str, Any]:
    """SET and RigL once erased a weight that was dropped and regrown at once. This keeps those runs from being reused."""
    return {"regrown_weights": "kept"} if hyperparams.get("sparse_method") in ("set", "rigl") else {}
