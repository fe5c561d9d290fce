"""How large a log may be."""

MAX_ROWS = 5_000_000
#: Of a file, once unpacked.
MAX_BYTES = 2**30
#: Beyond so many bytes, a file may grow only so many times as it is read. Measurements do not pack that well.
_ALWAYS_READ_BYTES = 2**25
_MAX_GROWTH = 200


def check_size(place: str, n_rows: int = 0, n_bytes: int = 0) -> None:
    if n_rows > MAX_ROWS or n_bytes > MAX_BYTES:
        size = f"{n_rows:,} rows" if n_rows > MAX_ROWS else f"{n_bytes:,} bytes or more"
        raise ValueError(
            f"A log may have {MAX_ROWS:,} rows and {MAX_BYTES:,} bytes, and {place} has {size}. "
            "Keep fewer episodes, or only the columns that you need."
        )


def _check_growth(place: str, n_stored: int, n_unpacked: int) -> None:
    """Refuse a small file that would take a great deal of memory."""
    check_size(place, n_bytes=n_unpacked)
    if n_unpacked > max(_ALWAYS_READ_BYTES, _MAX_GROWTH * n_stored):
        raise ValueError(
            f"{place} has {n_stored:,} bytes, but would take {n_unpacked:,} or more to read, so it is nearly all filling. "
            "Save only the table, or read it with pandas and pass the DataFrame."
        )
