"""Load an exported policy. Neither loading it nor acting with it imports PyTorch."""

import os
from pathlib import Path

from sb3_sgmm._plain_mixture import PlainMixture
from sb3_sgmm.export._json_file import mixture_from, read_fields


def load_json(path: str | os.PathLike[str]) -> PlainMixture:
    """
    Load an exported ``.json`` policy. Nothing in the file is executed.

    :param path: The file
    :return: A mixture with ``predict`` and ``q_values``
    """
    name = os.fspath(path)
    return mixture_from(read_fields(Path(path).read_bytes(), name), PlainMixture, name)
