"""Write a file whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replace_on_success(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` only if the block ends without an error."""
    # Resolving keeps a symbolic link a link.
    destination = Path(path).resolve()
    if destination.exists() and not (destination.is_file() or destination.is_dir()):
        # A device or a pipe holds nothing to protect, and must not be replaced by a file.
        with destination.open("wb") as stream:
            yield stream
        return
    destination.parent.mkdir(parents=True, exist_ok=True)
    draft = destination.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if destination.is_file():
            shutil.copymode(destination, draft)
        draft.replace(destination)
    finally:
        draft.unlink(missing_ok=True)
