import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def trajectories():
    return pd.DataFrame(
        {"id": list("aaabbc"), "time": [1, 2, 3, 1, 2.5, 2], "value": [0.5, -1.25, 1234.5, 0, 2, 7]}
    )


@pytest.fixture
def subjects():
    return pd.DataFrame(
        {
            "id": list("abc"),
            "left": [0, 2.5, 4],
            "right": [3, np.nan, 4],
            "age": [31.5, 40, 27],
            "site": ["Zürich", "Lyon, FR", "Zürich"],
        }
    )


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
