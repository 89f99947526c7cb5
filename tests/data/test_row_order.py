import numpy as np
import pytest

from bayesjm.files.sorting import row_order


@pytest.mark.parametrize(
    "times",
    [[3.0], [0, 1, 2.5], [-1e308, 0, 1e308], [0, 1e-30, 2e-30, 1], [0, 5e-324], np.linspace(-1, 1, 999)],
)
@pytest.mark.parametrize("rows", [0, 1, 500])
def test_rows_are_ordered_as_by_a_full_sort(rows, times):
    rng = np.random.default_rng(1)
    keys = rng.integers(20, size=rows), rng.choice(times, rows), rng.integers(3, size=rows) * 1.0
    assert row_order(*keys).tolist() == np.lexsort(keys[::-1]).tolist()
