"""Saving that never destroys an earlier file, and loading that says what is wrong with one."""

import inspect
import io
import json
import os
import pathlib
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import open_path

from sb3_sgmm.common import _arguments as arguments
from sb3_sgmm.common import _hyperparameters
from sb3_sgmm.common._files import replace_on_success

FORMAT_VERSION = 5
FORMAT_KEY = "sgmmq_format_version"
#: The attributes under which the training state and the log report are saved, as plain data.
STATE_KEY = "_training_state"
REPORT_KEY = "_log_report"
_SCHEDULES = ("lr_schedule", "exploration_schedule")

Location = str | pathlib.Path | io.BufferedIOBase


@contextmanager
def safe_destination(location: Location, suffix: str) -> Iterator[Any]:
    """The file to write, named as SB3 would name it."""
    if not isinstance(location, str | os.PathLike):
        yield location
        return
    path = pathlib.Path(location)
    if not path.suffix:
        path = pathlib.Path(f"{path}.{suffix}")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to '{path}', which is a folder. Give a file name.")
    with replace_on_success(path) as file:
        yield file


def archive_path(location: Location) -> Location:
    """SB3 opens a folder named like the archive in preference to the archive itself."""
    if isinstance(location, str | os.PathLike) and os.path.isdir(location) and os.path.isfile(f"{location}.zip"):
        return f"{location}.zip"
    return location


def check_archive(location: Location) -> list[str]:
    """Raise ``ValueError`` unless this is a whole SGMMQ archive of a known version. Return its attributes' names."""
    return list(checked_data(location))


def checked_data(location: Location) -> dict[str, Any]:
    is_path = isinstance(location, str | pathlib.Path)
    name = f"'{location}'" if is_path else "The file"
    file = open_path(location, "r", suffix="zip")
    try:
        with zipfile.ZipFile(file) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
            data = json.loads(archive.read("data")) if "data" in archive.namelist() else {}
            members = archive.namelist()
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, ValueError) as error:
        raise ValueError(
            f"{name} is truncated or damaged, or is not a zip file ({error}). Copy it again, or load an earlier checkpoint."
        ) from error
    finally:
        if is_path:
            file.close()

    if not isinstance(data, dict) or "policy_class" not in data:
        raise ValueError(f"{name} is truncated or damaged, or is not a model. Pass a whole file written by SGMMQ.save().")
    if FORMAT_KEY not in data:
        module = data["policy_class"].get("__module__", "an unknown module")
        raise ValueError(
            f"{name} was saved by another algorithm, not SGMMQ: its policy comes from {module}. "
            "Load it with that algorithm's class."
        )
    if not isinstance(data[FORMAT_KEY], int) or data[FORMAT_KEY] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {data[FORMAT_KEY]}, which is newer than the {FORMAT_VERSION} "
            "that this release reads. Upgrade sb3-sgmm."
        )
    if not {"policy.pth", "policy.optimizer.pth"} <= set(members):
        raise ValueError(f"{name} is truncated: its parameters are missing. Load an earlier checkpoint.")
    return data


def load_arguments(
    algorithm: type, saved: dict[str, Any], custom_objects: dict[str, Any] | None, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """The attributes that SB3's ``load`` must write over the ``saved`` ones. Raises ``ValueError`` for an unknown one."""
    settable = {*argument_names(algorithm), *_SCHEDULES, "log_report"} - {"policy", "env", "device"}
    _hyperparameters.reject_unknown(kwargs, {*settable, *saved}, "SGMMQ")
    # SB3 would pass over a custom object that the archive lacks.
    added = {name: value for name, value in (custom_objects or {}).items() if name in settable and name not in saved}
    overrides = {**added, **kwargs}
    if "stats_window_size" in overrides:
        overrides["_stats_window_size"] = arguments.whole(1)("stats_window_size", overrides.pop("stats_window_size"))
    return overrides


def checked_parameters(source: Any, n_components: int) -> Any:
    """What ``set_parameters`` was given, checked, and in the order in which it must be loaded."""
    if not isinstance(source, dict):
        check_archive(source := archive_path(source))
        return source
    if "policy" not in source and "policy.optimizer" in source:
        if len(source["policy.optimizer"]["state"][0]["exp_avg"]) != n_components:
            raise ValueError("This optimiser state has another number of Gaussians. Pass its 'policy' along with it.")
    # The policy comes first, since resizing it resets the optimiser.
    return dict(sorted(source.items(), key=lambda item: item[0] != "policy"))


def argument_names(algorithm: type) -> set[str]:
    """The named arguments of an algorithm's constructor and of those it inherits from, up to SB3's."""
    return {
        name
        for parent in algorithm.__mro__[: algorithm.__mro__.index(OffPolicyAlgorithm)]
        for name, parameter in inspect.signature(parent).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY) and not name.startswith("_")
    }
