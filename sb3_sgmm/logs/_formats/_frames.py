"""A DataFrame, or a Parquet file, as a table."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sb3_sgmm.common._extras import require
from sb3_sgmm.logs._formats._archives import damaged
from sb3_sgmm.logs._formats._headers import HEADER_ROWS, long_format
from sb3_sgmm.logs._limits import _check_growth, check_size
from sb3_sgmm.logs._table import Table, missing_column, pd


def from_frame(frame: Any, place: str, names: Sequence[str], decimal: str | None, loading: str) -> Table:
    """The levels of the index that have a name count as columns. Timestamps without one are the column "index"."""
    check_size(place, n_rows=len(frame))
    labels = frame.index
    if labels.name is None and isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis("")
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(level=levels)
    table = Table(frame.set_axis(labels.to_flat_index()), list(frame.columns), place, decimal)
    for name in names:
        if not table.has(name):
            rows = frame.head(HEADER_ROWS).to_numpy().tolist()
            raise long_format(table.header, rows, names, place, loading) or missing_column(name, table.header, place)
    return table


def from_parquet(data: bytes, path: Path, names: Sequence[str], decimal: str | None) -> Table:
    arrow = require("pyarrow", "logs")
    parquet = require("pyarrow.parquet", "logs")
    try:
        shape = parquet.read_metadata(io.BytesIO(data))
        check_size(path.name, n_rows=shape.num_rows)
        groups = map(shape.row_group, range(shape.num_row_groups))
        chunks = [group.column(index) for group in groups for index in range(group.num_columns)]
        _check_growth(path.name, len(data), sum(max(8 * chunk.num_values, chunk.total_uncompressed_size) for chunk in chunks))
        texts = [chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
        _check_growth(path.name, len(data), _text_bytes(parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts)))
        frame = pd.read_parquet(io.BytesIO(data))
    except (arrow.ArrowException, OSError, UnicodeError) as error:
        raise damaged(path.name, error) from error
    return from_frame(frame, path.name, names, decimal, f"pd.read_parquet({str(path)!r})")


def _text_bytes(file: Any) -> int:
    """The size of a Parquet file's text, which stores a cell that repeats only once."""
    texts = [field.name for field in file.schema_arrow if hasattr(field.type, "index_type")]
    total = 0
    for column in file.read(texts).columns:
        for chunk in column.chunks:
            lengths = np.array([len(str(text)) for text in chunk.dictionary.to_pylist()], np.int64)
            total += int(lengths[chunk.indices.drop_null().to_numpy()].sum())
    return total
