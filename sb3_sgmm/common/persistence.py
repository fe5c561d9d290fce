"""Saving that never destroys an earlier file, and loading that says what is wrong with one."""

import inspect
import io
import json
import os
import pathlib
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch as th
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import open_path
from stable_baselines3.common.type_aliases import GymEnv, TensorDict

from sb3_sgmm.common import arguments
from sb3_sgmm.common.files import replace_on_success
from sb3_sgmm.common.guards import uninterrupted

FORMAT_VERSION = 2
FORMAT_KEY = "sgmmq_format_version"
_SCHEDULES = ("lr_schedule", "exploration_schedule")

Location = str | pathlib.Path | io.BufferedIOBase
SelfPersistent = TypeVar("SelfPersistent", bound="PersistentAlgorithm")


@contextmanager
def _safe_destination(location: Location, suffix: str) -> Iterator[Any]:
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


def _source(location: Location) -> Location:
    """SB3 opens a folder named like the archive in preference to the archive itself."""
    if isinstance(location, str | os.PathLike) and os.path.isdir(location) and os.path.isfile(f"{location}.zip"):
        return f"{location}.zip"
    return location


def check_archive(location: Location) -> list[str]:
    """Raise ``ValueError`` unless this is a whole SGMMQ archive of a known version. Return its attributes' names."""
    return list(_checked_data(location))


def _checked_data(location: Location) -> dict[str, Any]:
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


class PersistentAlgorithm(OffPolicyAlgorithm):
    """SB3's ways to save and load, with a format version, checks and atomic writes."""

    def save(self, path: Location, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """
        Save the model as a zip archive. If this fails, an earlier file of that name stays whole.

        :param path: where to save
        :param exclude: attributes to leave out, besides the usual ones
        :param include: attributes to save though they are usually left out
        """
        setattr(self, FORMAT_KEY, FORMAT_VERSION)
        with _safe_destination(path, "zip") as file:
            super().save(file, exclude, include)

    def save_replay_buffer(self, path: Location) -> None:
        """Save the replay buffer as a pickle. If this fails, an earlier file of that name stays whole."""
        with _safe_destination(path, "pkl") as file:
            super().save_replay_buffer(file)

    @classmethod
    def load(
        cls: type[SelfPersistent],
        path: Location,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> SelfPersistent:
        """
        Load a model. Archives hold pickles: load only those of people you trust.

        :param path: the archive
        :param env: the environment, which only learning needs
        :param device: where the model runs
        :param custom_objects: values that replace saved ones without unpickling them
        :param print_system_info: print this system's versions and those of the one that saved
        :param force_reset: reset the environment before learning on
        :param kwargs: arguments of the constructor to change
        """
        path = _source(path)
        saved, settable = _checked_data(path), {*argument_names(cls), *_SCHEDULES} - {"policy", "env", "device"}
        arguments.reject_unknown(kwargs, {*settable, *saved}, "SGMMQ")
        # SB3 would pass over a custom object that the archive lacks.
        given = {**(custom_objects or {}), **kwargs}
        kwargs = {name: value for name, value in given.items() if name in kwargs or (name in settable and name not in saved)}
        if "stats_window_size" in kwargs:
            kwargs["_stats_window_size"] = arguments.whole(1)("stats_window_size", kwargs.pop("stats_window_size"))
        model = super().load(path, env, device, custom_objects, print_system_info, force_reset, **kwargs)
        model._after_load(saved, given)
        return model

    def _after_load(self, saved: dict[str, Any], given: dict[str, Any]) -> None:
        """Follow up what ``load`` was ``given`` in place of the ``saved`` attributes, which are still JSON."""

    def set_parameters(
        self, load_path_or_dict: str | TensorDict, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Load parameters from an archive or from ``get_parameters()``, taking on their number of Gaussians."""
        source: Any = load_path_or_dict
        if isinstance(source, dict):
            # The policy comes first, since resizing it resets the optimiser.
            source = dict(sorted(source.items(), key=lambda item: item[0] != "policy"))
            if "policy" not in source and "policy.optimizer" in source:
                self._check_optimizer_fits(source["policy.optimizer"])
        else:
            source = _source(source)
            check_archive(source)
        with uninterrupted():
            super().set_parameters(source, exact_match, device)

    def _check_optimizer_fits(self, saved: dict[str, Any]) -> None:
        if len(saved["state"][0]["exp_avg"]) != len(self.policy.optimizer.param_groups[0]["params"][0]):
            raise ValueError("This optimiser state has another number of Gaussians. Pass its 'policy' along with it.")

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []


def argument_names(algorithm: type) -> set[str]:
    """The named arguments of an algorithm's constructor and of those it inherits from, up to SB3's."""
    return {
        name
        for parent in algorithm.__mro__[: algorithm.__mro__.index(PersistentAlgorithm)]
        for name, parameter in inspect.signature(parent).parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY) and not name.startswith("_")
    }
