"""The rows of a Parquet table, such as a Hugging Face audio folder's `metadata.parquet`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.formats.text import HELD


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def read_parquet_rows(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Read each row, with its number. Numbers become text, as they are in any other table."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow: pip install 'segscore[parquet]'", path) from None
    try:
        with open(path, "rb") as file:
            table = pyarrow.parquet.ParquetFile(file)
            if any(column.path.endswith(".bytes") for column in table.schema):
                raise InputError("the audio is inside this table: save it as files first", path)
            number = size = 0
            for batch in table.iter_batches(256, use_threads=False):
                size += batch.nbytes
                if table.metadata.num_rows > HELD.lines or size > HELD.size:
                    cause = f"the table is over {HELD.size >> 30} GiB or {HELD.lines:,} rows"
                    raise InputError(cause, path)
                for row in batch.to_pylist():
                    number += 1
                    yield number, {name: _convert_cell(v) for name, v in row.items()}
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(f"not readable as Parquet: {error}", path) from None


def _convert_cell(value: Any) -> Any:
    if isinstance(value, float) and value != value:
        return None
    return value if value is None or isinstance(value, dict | list) else str(value)
