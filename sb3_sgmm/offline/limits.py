"""How large a log may be."""

MAX_ROWS = 5_000_000
#: Of a file, once unpacked.
MAX_BYTES = 2**30


def check_size(place: str, n_rows: int = 0, n_bytes: int = 0) -> None:
    if n_rows > MAX_ROWS or n_bytes > MAX_BYTES:
        size = f"{n_rows:,} rows" if n_rows > MAX_ROWS else f"{n_bytes:,} bytes or more"
        raise ValueError(
            f"A log may have {MAX_ROWS:,} rows and {MAX_BYTES:,} bytes, and {place} has {size}. "
            "Keep fewer episodes, or only the columns that you need."
        )
