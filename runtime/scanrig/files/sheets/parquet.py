"""Write a table as Parquet, which needs the extra `parquet`."""

from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path

from scanrig.core.errors import InputError
from scanrig.files.sheets.writing import Cell

_CELLS_AT_ONCE = 1_000_000


def write_parquet(
    path: Path, rows: Iterable[Sequence[Cell]], is_text: Callable[[str], bool]
) -> None:
    """Write a header and rows, whose first column is a time in ISO 8601, as a timestamp in UTC.

    `is_text` says by its heading whether another column holds text. The rest hold numbers.
    """
    try:
        import pyarrow
        from pyarrow.parquet import ParquetWriter
    except ImportError:
        raise InputError('Parquet needs PyArrow; pip install "scanrig[parquet]"') from None

    rows = iter(rows)
    time, *others = map(str, next(rows))
    columns = [(it, pyarrow.string() if is_text(it) else pyarrow.float64()) for it in others]
    schema = pyarrow.schema([(time, pyarrow.timestamp("ms", "UTC")), *columns])
    try:
        with path.open("wb") as file, ParquetWriter(file, schema) as writer:
            while group := list(islice(rows, _CELLS_AT_ONCE // len(schema) + 1)):
                cells = zip(zip(*group, strict=True), schema.types, strict=True)
                arrays = [pyarrow.array(column).cast(kind) for column, kind in cells]
                writer.write_table(pyarrow.table(arrays, schema=schema))
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror or error}") from None
