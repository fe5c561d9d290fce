"""The policy as JSON, and back. docs/export.md specifies the format."""

import json
import math
import operator
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sb3_sgmm.model.observations import Part
from sb3_sgmm.portable.plain import PlainMixture

_FORMAT = "sb3-sgmm"
_VERSION = 1


def json_text(mixture: PlainMixture) -> str:
    """The mixture in strict JSON, one field a line, with every float64 exact."""
    fields = {
        "format": _FORMAT,
        "version": _VERSION,
        "observation": [asdict(part) for part in mixture.layout],
        "axis_names": mixture.axis_names,
        "action_names": mixture.action_names,
        "first_action": mixture.first_action,
        "cutoff": mixture.cutoff,
        "clip": _write_limits(mixture.clip),
        "domain": _write_limits(mixture.domain),
        "means": mixture.means.tolist(),
        "whiteners": mixture.whiteners.tolist(),
        "weights": mixture.weights.tolist(),
    }
    lines = ",\n".join(f'  "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return f"{{\n{lines}\n}}\n"


def load_json(path: str | os.PathLike[str]) -> PlainMixture:
    """
    Load an exported ``.json`` policy. Nothing in the file is executed.

    :param path: The file
    :return: A mixture with ``predict`` and ``q_values``
    """
    try:
        fields = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON ({error}). Write one with model.export('policy.json').") from error
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise ValueError(f'{path} is not an exported policy: it lacks "format": "{_FORMAT}".')
    if fields.get("version") != _VERSION:
        raise ValueError(
            f"{path} has format version {fields.get('version')!r}, and this release reads version {_VERSION}. "
            "Upgrade sb3-sgmm, or export the model again."
        )
    try:
        return _read_mixture(fields)
    except KeyError as error:
        raise ValueError(f"{path} lacks the field {error}. Export the model again.") from error
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path} is damaged, so export the model again: {error}") from error


def _read_mixture(fields: dict[str, Any]) -> PlainMixture:
    return PlainMixture(
        fields["means"],
        fields["whiteners"],
        fields["weights"],
        first_action=fields["first_action"],
        cutoff=fields["cutoff"],
        clip=_read_limits(fields["clip"]),
        domain=_read_limits(fields["domain"]),
        layout=[_read_part(part) for part in fields["observation"]],
    ).with_names(fields["axis_names"], fields["action_names"])


def _read_part(part: dict[str, Any]) -> Part:
    shape = tuple(operator.index(length) for length in part["shape"])
    categories = tuple((operator.index(first), operator.index(count)) for first, count in part["categories"])
    return Part(part["key"], shape, np.dtype(part["dtype"]).name, categories)


def _write_limits(limits: np.ndarray) -> dict[str, list[float | None]]:
    """JSON has no infinity, so a missing limit is null."""
    low, high = ([limit if math.isfinite(limit) else None for limit in side] for side in limits.tolist())
    return {"low": low, "high": high}


def _read_limits(limits: dict[str, list[float | None]]) -> list[list[float]]:
    sides = (("low", -math.inf), ("high", math.inf))
    return [[missing if limit is None else limit for limit in limits[side]] for side, missing in sides]
