"""Sort a long table's rows in a time that stays close to linear."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def row_order(group: np.ndarray, number: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Give the stable order by ``group``, which counts from 0, then by ``number`` and the other keys.

    Sorting through an index misses the cache at every comparison. So the group, a rounded ``number`` and the
    row are packed into one integer, and only rows that then tie are compared in full.
    """
    row_bits = len(group).bit_length()
    spare = min(63 - row_bits - int(group.max(initial=0)).bit_length(), 50)
    packed = group.astype(np.int64) << spare
    low, high = (float(number.min()), float(number.max())) if len(number) else (0, 0)
    if 0 < high - low < np.inf:
        packed |= ((number - low) / (high - low) * (2**spare - 1)).astype(np.int64)
    packed <<= row_bits
    packed |= np.arange(len(group))
    packed.sort()
    order = packed & (2**row_bits - 1)
    packed >>= row_bits
    if (same := packed[1:] == packed[:-1]).any():
        tied = np.append(same, False) | np.append(False, same)
        rows = order[tied]
        keys = pa.table({str(k): each[rows] for k, each in enumerate((group, number, *others))})
        order[tied] = rows[pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names])]
    return order
