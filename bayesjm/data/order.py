"""An order for the subjects that does not depend on the order of a file's rows."""

import numpy as np

from bayesjm.data.joint import JointData


def id_order(ids: np.ndarray) -> np.ndarray:
    """Give the positions that sort ids by length and then as text, which puts whole numbers in order."""
    text = np.asarray(ids).astype(str)
    return np.lexsort((text, np.strings.str_len(text)))


def spread_over_ids(data: JointData, most: int) -> JointData:
    """Give all the subjects, or ``most`` of them evenly spaced in the order of their ids."""
    if data.n_subjects <= most:
        return data
    return data.subset(id_order(data.ids)[np.linspace(0, data.n_subjects - 1, most).astype(int)])
