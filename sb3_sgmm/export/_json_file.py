"""A policy or a regulator as JSON, and back. docs/export.md specifies the format."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from sb3_sgmm._compat._formats_export import in_newest_version, in_oldest_version
from sb3_sgmm.model._actions import Actuators, BoxActuators
from sb3_sgmm.model._mixture_data import Mixture, MixtureData
from sb3_sgmm.model._observations import Part
from sb3_sgmm.model._visited import Visits

_FORMAT = "sb3-sgmm"
REGULATOR_FORMAT = "sb3-sgmm-regulator"
_VERSIONS = {_FORMAT: 4, REGULATOR_FORMAT: 1}


def json_text(mixture: MixtureData) -> str:
    """The mixture in strict JSON, one field a line, with every float64 exact."""
    fields = {
        "format": _FORMAT,
        "version": _VERSIONS[_FORMAT],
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
    if mixture.visits is not None:
        fields["visits"] = {name: row.tolist() for name, row in mixture.visits._asdict().items()}
    if mixture.examples is not None:
        fields["examples"] = mixture.examples.tolist()
    actuators = mixture.actuators
    fields |= {
        "projection": None if mixture.projection is None else mixture.projection.tolist(),
        "offset": mixture.offset,
        "actuators": list(zip(actuators.firsts, actuators.counts, strict=True)) if actuators.is_vector else None,
        "use_masking": mixture.use_masking,
        "box": _write_box(actuators),
        "preferences": mixture.preferences,
        "compression": mixture.compression,
        "origin": mixture.origin,
        "action_dtype": actuators.dtype,
    }
    return _text(in_oldest_version(fields))


def regulator_json_text(fields: dict[str, Any]) -> str:
    return _text({"format": REGULATOR_FORMAT, "version": _VERSIONS[REGULATOR_FORMAT], **fields})


def _text(fields: dict[str, Any]) -> str:
    lines = ",\n".join(f'  "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return f"{{\n{lines}\n}}\n"


def read_fields(content: bytes, path: str) -> dict[str, Any]:
    """The fields in a file's ``content``, if this release can read its version. Errors name the ``path``."""
    try:
        fields = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON ({error}). Write one with model.export('policy.json').") from error
    if not isinstance(fields, dict) or fields.get("format") not in (_FORMAT, REGULATOR_FORMAT):
        raise ValueError(f'{path} is not an exported policy: it lacks "format": "{_FORMAT}".')
    version: Any = fields.get("version")
    if type(version) not in (int, float) or not version >= 1 or version % 1:
        raise ValueError(
            f'{path} is damaged: its "version" must be a whole number from 1, without quotes, not {json.dumps(version):.40}. '
            "Correct it, or export the model again."
        )
    if version > (newest := _VERSIONS[fields["format"]]):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version {newest}. "
            "Upgrade sb3-sgmm, or export the model again."
        )
    return fields


def mixture_from(fields: dict[str, Any], kind: type[Mixture], path: str) -> Mixture:
    """The mixture that the fields hold, as a ``kind``. Errors name the ``path``."""
    with explaining_damage(path):
        return _read_mixture(in_newest_version(fields), kind)


@contextmanager
def explaining_damage(path: str) -> Iterator[None]:
    """Turn the errors of reading fields into ones that name the file and the fix."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} lacks the field {error}. Export the model again.") from error
    except (TypeError, ValueError, OverflowError, AttributeError) as error:
        raise ValueError(f"{path} is damaged, so export the model again: {error}") from error


def _read_mixture(fields: dict[str, Any], kind: type[Mixture]) -> Mixture:
    def read(name: str, convert: Callable[[Any], Any], may_be_null: bool = False) -> Any:
        value = fields[name]
        try:
            return None if value is None and may_be_null else convert(value)
        except (TypeError, ValueError, OverflowError, KeyError) as error:
            raise ValueError(f"the field '{name}' cannot be read ({type(error).__name__}: {error})") from error

    optional = {"visits": _read_visits, "examples": _numbers}
    means, whiteners, weights = (read(name, _numbers) for name in ("means", "whiteners", "weights"))
    dtype = read("action_dtype", _numeric_type)
    actuators = Actuators((read("first_action", _whole),), weights.shape[-1:], dtype=dtype)
    actuators = read("actuators", lambda pairs: _read_actuators(pairs, dtype), True) or actuators
    actuators = read("box", lambda box: _read_box(box, dtype), True) or actuators
    mixture = kind(
        means,
        whiteners,
        weights,
        actuators=actuators,
        cutoff=read("cutoff", float),
        clip=read("clip", _read_limits),
        domain=read("domain", _read_limits),
        layout=read("observation", lambda parts: [_read_part(part) for part in parts]),
        projection=read("projection", _numbers, True),
        offset=read("offset", float),
        use_masking=read("use_masking", _flag),
        preferences=read("preferences", _flag),
        compression=read("compression", float),
        origin=read("origin", float),
        **{name: read(name, convert, True) for name, convert in optional.items() if name in fields},
    )
    mixture = read("axis_names", lambda names: mixture.with_names(axes=names))
    return read("action_names", lambda names: mixture.with_names(actions=names))


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=np.float64)


def _whole(value: Any) -> int:
    """JSON has one kind of number, and some writers spell 4 as 4.0."""
    if type(value) not in (int, float) or value != int(value):
        raise ValueError(f"{value!r} is not a whole number")
    return int(value)


def _flag(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{value!r} is neither true nor false")
    return bool(value)


def _ranges(pairs: Any) -> tuple[tuple[int, int], ...]:
    ranges = tuple((_whole(first), _whole(count)) for first, count in pairs)
    if any(count < 1 for _, count in ranges):
        raise ValueError("every count must be at least 1")
    return ranges


def _numeric_type(name: Any) -> str:
    if not isinstance(name, str) or np.dtype(name).kind not in "biuf":
        raise ValueError(f"{name!r} is not the name of a NumPy type of numbers")
    return np.dtype(name).name


def _read_actuators(pairs: Any, dtype: str) -> Actuators:
    firsts, counts = zip(*_ranges(pairs), strict=True)
    return Actuators(firsts, counts, True, dtype)


def _write_box(actuators: Actuators) -> dict[str, Any] | None:
    if not isinstance(actuators, BoxActuators):
        return None
    return {"shape": actuators.shape, "low": actuators.low, "high": actuators.high}


def _read_box(box: dict[str, Any], dtype: str) -> BoxActuators:
    shape = tuple(map(_whole, box["shape"]))
    return BoxActuators.between(_numbers(box["low"]).reshape(shape), _numbers(box["high"]).reshape(shape), dtype)


def _read_visits(rows: dict[str, Any]) -> Visits:
    return Visits._make(_numbers([rows[name] for name in Visits._fields]))


def _read_part(part: dict[str, Any]) -> Part:
    return Part(part["key"], tuple(map(_whole, part["shape"])), np.dtype(part["dtype"]).name, _ranges(part["categories"]))


def _write_limits(limits: np.ndarray) -> dict[str, list[float | None]]:
    """JSON has no infinity, so a missing limit is null."""
    low, high = ([limit if math.isfinite(limit) else None for limit in side] for side in limits.tolist())
    return {"low": low, "high": high}


def _read_limits(limits: dict[str, list[float | None]]) -> np.ndarray:
    sides = (("low", -math.inf), ("high", math.inf))
    return _numbers([[missing if limit is None else limit for limit in limits[side]] for side, missing in sides])
