"""Unpack a gzip, bzip2, xz or zip file, a piece at a time, so that it takes no more memory than it may."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import Any

from sb3_sgmm.logs._limits import _check_growth

_PIECE_BYTES = 2**20
_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\x00": lzma.open}
#: zipfile raises RuntimeError for a password, or for a method that it lacks.
_UNPACKING_ERRORS = (EOFError, OSError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def damaged(place: str, error: Exception) -> ValueError:
    return ValueError(f"{place} is damaged or incomplete ({str(error).strip():.200}). Save it again.")


def unpacked(data: bytes, place: str) -> bytes:
    """The file in an archive. A workbook, or a file that is not packed, as it is."""
    n_stored = len(data)
    try:
        for start, opener in _OPENERS.items():
            if re.match(start, data):
                data = _read(opener(io.BytesIO(data)), place, n_stored)
        # Twice, since a zip file may hold a workbook, which is one too.
        for _ in range(2):
            if data.startswith(b"PK\x03\x04"):
                data = _unzipped(data, place, n_stored)
    except _UNPACKING_ERRORS as error:
        raise damaged(place, error) from error
    if data[257:262] == b"ustar":
        raise ValueError(f"{place} is a tar archive. Unpack it, and read the table in it.")
    return data


def _unzipped(data: bytes, place: str, n_stored: int) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(data))
    _check_growth(place, n_stored, sum(member.file_size for member in archive.infolist()))
    # macOS adds hidden files of its own.
    names = [name for name in archive.namelist() if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
    if "[Content_Types].xml" in names:
        return data
    if "mimetype" in names:
        raise ValueError(f"{place} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(names) != 1:
        raise ValueError(f"{place} holds {len(names)} files, {names!s:.200}. Unpack it, and read one of them.")
    return _read(archive.open(names[0]), place, n_stored)


def _read(stream: Any, place: str, n_stored: int) -> bytes:
    contents = io.BytesIO()
    with stream:
        while piece := stream.read(_PIECE_BYTES):
            contents.write(piece)
            _check_growth(place, n_stored, contents.tell())
    return contents.getvalue()
