"""The earlier versions of a policy's JSON. Each later one only added fields."""

from typing import Any

# The fields that each version added, with the values that the versions before it imply
_ADDED: dict[int, dict[str, Any]] = {
    2: {"projection": None, "offset": 0.0, "actuators": None, "use_masking": False},
    3: {"box": None, "preferences": False},
    4: {"compression": 0.0, "origin": 0.0},
}


def in_newest_version(fields: dict[str, Any]) -> dict[str, Any]:
    """A file's fields, with all those that its version lacks."""
    fields = {"action_dtype": "int64", **fields} if fields["version"] < 3 else dict(fields)
    for version, added in _ADDED.items():
        if fields["version"] < version:
            fields |= added
    return fields


def in_oldest_version(fields: dict[str, Any]) -> dict[str, Any]:
    """The same policy in the oldest version that can hold it, so that earlier releases read it too."""
    fields = dict(fields)
    if not fields["compression"]:
        # Then an origin is one more offset.
        fields |= {"offset": fields["origin"] + fields["offset"], "origin": 0.0}
    for version, added in reversed(_ADDED.items()):
        if any(fields[name] != implied for name, implied in added.items()):
            break
        fields = {name: value for name, value in fields.items() if name not in added} | {"version": version - 1}
    if fields["version"] < 3 and fields["action_dtype"] == "int64":
        del fields["action_dtype"]
    return fields
