"""Load an exported policy or regulator. Neither loading it nor acting with it imports PyTorch."""

import os
from pathlib import Path

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export._json_file import REGULATOR_FORMAT, explaining_damage, mixture_from, read_fields
from sb3_sgmm.regulation._regulator import Regulator


def load_json(path: str | os.PathLike[str]) -> PlainMixture | Regulator:
    """
    Load an exported ``.json`` file. Nothing in the file is executed.

    :param path: The file
    :return: A mixture with ``predict`` and ``q_values``, or the regulator that the file was exported from
    """
    name = os.fspath(path)
    fields = read_fields(Path(path).read_bytes(), name)
    if fields["format"] != REGULATOR_FORMAT:
        return mixture_from(fields, PlainMixture, name)
    with explaining_damage(name):
        return Regulator._from_dict(fields)
