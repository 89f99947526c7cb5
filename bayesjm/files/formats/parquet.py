"""Read Parquet files."""

from pathlib import Path

import pandas as pd
import pyarrow.parquet

from bayesjm.files.formats.common import check_size

# Nullable integers keep long ids exact where a column has gaps.
_EXACT = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}


def read_parquet(path: Path) -> pd.DataFrame:
    """Read a Parquet file, after checking the size that its footer declares."""
    with pyarrow.parquet.ParquetFile(path) as file:
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        return file.read().to_pandas(types_mapper=_EXACT.get)
