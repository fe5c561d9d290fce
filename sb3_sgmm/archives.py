"""The version and the checks of saved models."""

import io
import json
import pathlib
import zipfile
import zlib

from stable_baselines3.common.save_util import open_path

FORMAT_VERSION = 1
FORMAT_KEY = "sgmmq_format_version"

Location = str | pathlib.Path | io.BufferedIOBase


def archive_path(path: str | pathlib.Path) -> pathlib.Path:
    """Where SB3 would write: it adds ``.zip`` to a name without a suffix."""
    path = pathlib.Path(path)
    return path if path.suffix else pathlib.Path(f"{path}.zip")


def check_archive(location: Location) -> None:
    """Raise ``ValueError`` unless this is a whole SGMMQ archive of a known version. Unpickles nothing."""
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
        raise ValueError(f"{name} is not a Stable-Baselines3 model. Pass a file written by SGMMQ.save().")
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
