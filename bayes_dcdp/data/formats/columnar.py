"""Parquet and Feather files."""

from pathlib import Path

import pandas as pd

ENDINGS = (".parquet", ".pq", ".feather", ".arrow")


def read_columnar(file: Path) -> pd.DataFrame:
    from pyarrow import feather, parquet

    reader = parquet if file.suffix.lower() in (".parquet", ".pq") else feather
    # As floats, long ids beside an empty cell would be rounded.
    return reader.read_table(file).to_pandas(integer_object_nulls=True, date_as_object=False)
