"""Choose the format by the file's extension, check the content, and write the file whole or not at all."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sb3_sgmm._copying import MixtureModel, checked_copy
from sb3_sgmm.common._files import replace_on_success
from sb3_sgmm.export._c_header import c_header, c_prefix, regulator_header, warn_of_shared_prefix
from sb3_sgmm.export._checks import check_c, check_json, check_onnx
from sb3_sgmm.export._json_file import json_text, regulator_json_text
from sb3_sgmm.export._onnx_graph import onnx_bytes
from sb3_sgmm.export._plc import Pou, plcopen_xml, policy_pous, regulator_pous, structured_text
from sb3_sgmm.export._regulator_program import NamedLaw, warn_of_coarse_readings
from sb3_sgmm.model._mixture_data import MixtureData

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecNormalize


def export_model(model: MixtureModel, path: str | os.PathLike[str], vec_normalize: "VecNormalize | None" = None) -> None:
    """
    Export the greedy policy of an SGMMQ model.

    :param model: The model
    :param path: The file to write: ``.h``, ``.st``, ``.xml``, ``.onnx`` or ``.json``
    :param vec_normalize: The wrapper that the model was trained under, to make an export that takes raw observations.
        Without it the export takes observations as ``model.predict`` does.
    """
    export_mixture(checked_copy(MixtureData, model, vec_normalize), path)


def export_mixture(mixture: MixtureData, path: str | os.PathLike[str]) -> None:
    """
    Export a mixture, with the names of its axes and actions. Raise ``ValueError`` if the file would compute otherwise.

    :param mixture: The mixture
    :param path: The file to write: ``.h``, ``.st``, ``.xml``, ``.onnx`` or ``.json``
    """
    path = Path(path)
    match path.suffix.lower():
        case ".h":
            content = c_header(mixture, c_prefix(path.stem)).encode("ascii")
            check_c(mixture, content)
            warn_of_shared_prefix(path)
        case ".st" | ".xml":
            content = _plc_text(policy_pous(mixture, c_prefix(path.stem)), path)
            # Both languages are printed from the same numbers.
            check_c(mixture, c_header(mixture, "policy").encode("ascii"))
        case ".onnx":
            content = onnx_bytes(mixture)
            check_onnx(mixture, content)
        case ".json":
            content = json_text(mixture).encode("ascii")
            check_json(mixture, content)
        case _:
            raise ValueError(f"Cannot tell the format of '{path}'. End the file's name with .st, .xml, .h, .onnx or .json.")
    with replace_on_success(path) as file:
        file.write(content)


def export_regulator(regulator: NamedLaw, fields: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a regulator as ``.h``, ``.st``, ``.xml`` or ``.json``. ``fields`` are all that it holds, for the last."""
    path = Path(path)
    match path.suffix.lower():
        case ".h":
            content = regulator_header(regulator, c_prefix(path.stem)).encode("ascii")
            warn_of_coarse_readings(regulator)
            warn_of_shared_prefix(path)
        case ".st" | ".xml":
            content = _plc_text(regulator_pous(regulator, c_prefix(path.stem)), path)
            warn_of_coarse_readings(regulator)
        case ".json":
            content = regulator_json_text(fields).encode("ascii")
        case _:
            raise ValueError(f"A regulator cannot be written as '{path}'. End the file's name with .h, .st, .xml or .json.")
    with replace_on_success(path) as file:
        file.write(content)


def _plc_text(pous: list[Pou], path: Path) -> bytes:
    return (structured_text(pous) if path.suffix.lower() == ".st" else plcopen_xml(pous)).encode("ascii")
