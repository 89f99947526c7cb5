"""The scale on which covariates' effects are measured, for the default prior and for the optimisers."""

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular


def subject_groups(matrix: np.ndarray, names: list[str], table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Find the minorities that the covariates single out, by a description of each.

    They are the levels of the ``table``'s factors, the reference included, and for each column of the
    design ``matrix`` the subjects who differ from its usual value.
    """
    groups: dict[str, np.ndarray] = {}
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column) and column.nunique() <= matrix.shape[1] + 1:
            for level in column.unique():
                members = (column == level).to_numpy()
                few = members.mean() < 0.5
                groups[f"{name} {'=' if few else 'other than'} {level}"] = members == few
    for name, column in zip(names, matrix.T, strict=True):
        usual = np.median(column)
        groups[f"{name} other than {usual:g}"] = column != usual
    distinct = {members.tobytes(): name for name, members in reversed(groups.items())}
    return {name: groups[name] for name in reversed(distinct.values()) if 0 < groups[name].mean() < 0.5}


def whitening(standardised: np.ndarray, groups: list[np.ndarray]) -> np.ndarray:
    """Give W such that η = W v makes each entry of v an effect of one standard size.

    For uncorrelated, balanced columns W is the identity. In general |v|² is the variance of Z'η over the
    subjects, which no recoding or recentring of the columns changes, plus the squared mean difference of
    each small group from the rest. Without that term a rare group could have any effect at little cost.
    """
    n, m = standardised.shape
    rows = [standardised / np.sqrt(n)]
    for members in groups:
        difference = standardised[members].mean(axis=0) - standardised[~members].mean(axis=0)
        rows.append((1 - 2 * members.mean()) * difference[None])
    if not m:
        return np.eye(0)
    triangle = np.linalg.qr(np.vstack(rows), mode="r")
    return solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(m))
