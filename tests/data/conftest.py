import itertools

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest


@pytest.fixture
def saved(tmp_path):
    """Save a table, or a file's text, under a new name with this suffix, and return the path."""
    numbers = itertools.count()

    def save(table, suffix="csv", **options):
        path = tmp_path / f"part-{next(numbers)}.{suffix}"
        if isinstance(table, str):
            path.write_text(table, "utf-8")
        elif suffix == "csv":
            pd.DataFrame(table).to_csv(path, index=False, **options)
        else:
            pq.write_table(pa.table(table), path)
        return path

    return save
