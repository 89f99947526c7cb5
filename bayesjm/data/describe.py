"""Say what was understood, in terms that do not depend on how the files were written."""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from bayesjm.data.ids import without_point
from bayesjm.data.records import Curves, Outcomes
from bayesjm.data.tables.combining import Reading
from bayesjm.files.cells import natural_key
from bayesjm.files.columns import column_key

_LEVELS_SHOWN = 30


def describe(reading: Reading) -> dict[str, Any]:
    """Summarise a reading as plain JSON values; column names are in lower case."""
    n, notes = len(reading.ids), reading.notes
    set_aside = notes.get("observations", {})
    columns = {column_key(name): reading.table[name] for name in reading.table}
    return {
        "subjects": n,
        "trajectories": {
            name: _curves(curves, n) | {"left_out": set_aside.get(name, {})}
            for name, curves in reading.curves.items()
        },
        "outcomes": reading.outcomes and _outcomes(reading.outcomes),
        "covariates": {name: _covariate(columns[name]) for name in sorted(columns)},
        "ignored_columns": list(notes.get("columns", [])),
        "left_out_by_landmark": {why: len(ids) for why, ids in notes.get("left_out", {}).items()},
        "fingerprint": _fingerprint(reading),
    }


def _number(value: float) -> float:
    """Round away the last bits, which depend on the order of a sum."""
    return float(f"{value:.10g}")


def _range(values: np.ndarray) -> list[float] | None:
    values = values[np.isfinite(values)]
    return [_number(values.min()), _number(values.max())] if values.size else None


def _curves(curves: Curves, n_subjects: int) -> dict[str, Any]:
    counts = np.bincount(curves.subject, minlength=n_subjects)
    repeated = (np.diff(curves.subject) == 0) & (np.diff(curves.time) == 0)
    return {
        "observations": len(curves.time),
        "per_subject": [int(counts.min()), int(counts.max())] if n_subjects else None,
        "subjects_without": int((counts == 0).sum()),
        "time_range": _range(curves.time),
        "distinct_times": len(pd.unique(curves.time)),
        "repeated_times": int(repeated.sum()),
        "value_range": _range(curves.value),
        "value_mean": _number(curves.value.mean()) if len(curves.value) else None,
        "binary": bool(len(curves.value) and np.isin(curves.value, (0, 1)).all()),
    } | ({} if curves.exposure is None else {"exposure_range": _range(curves.exposure)})


def _outcomes(outcomes: Outcomes) -> dict[str, Any]:
    left, right = outcomes.left, outcomes.right
    censored = np.isinf(right)
    exact = (left == right) & ~censored
    from_start = (left == 0) & ~exact & ~censored
    return {
        "exact": int(exact.sum()),
        "interval_censored": int((~exact & ~censored & ~from_start).sum()),
        "left_censored": int(from_start.sum()),
        "right_censored": int(censored.sum()),
        "delayed_entry": int((outcomes.entry > 0).sum()),
        "time_range": _range(np.concatenate([left, right])),
        "most_tied_exact": int(np.unique(left[exact], return_counts=True)[1].max(initial=0)),
    } | _causes(outcomes)


def _causes(outcomes: Outcomes) -> dict[str, Any]:
    if outcomes.cause is None:
        return {}
    seen = outcomes.cause[np.isfinite(outcomes.right)]
    counts = {name: int((seen == name).sum()) for name in outcomes.causes}
    return {"causes": counts, "unknown_cause": int((seen == "").sum())}


def _covariate(column: pd.Series) -> dict[str, Any]:
    seen = column.dropna()
    missing = len(column) - len(seen)
    if seen.empty:
        return {"type": "empty", "missing": missing}
    if column.dtype.kind in "fiub":
        values = seen.to_numpy(dtype=float)
        mean = _number(values.mean()) if np.isfinite(values).all() else None
        kind = "binary" if np.isin(values, (0, 1)).all() else "number"
        return {"type": kind, "missing": missing, "range": _range(values), "mean": mean}
    counts = seen.astype(str).value_counts()
    levels = {name: int(counts[name]) for name in sorted(counts.index, key=natural_key)[:_LEVELS_SHOWN]}
    return {"type": "factor", "missing": missing, "n_levels": len(counts), "levels": levels}


def _fingerprint(reading: Reading) -> str:
    """Hash the ids, trajectories and outcomes, whatever the order of rows, to about seven digits."""
    ids = np.array([without_point(name) for name in reading.ids], dtype=object)
    order = np.argsort(ids, kind="stable")
    ordered = reading.take(order)
    digest = hashlib.sha256("\n".join(ids[order]).encode(errors="replace"))
    for record in (*ordered.curves.values(), ordered.outcomes):
        for array in vars(record).values() if record else ():
            if array is not None and array.dtype == object:
                digest.update("\n".join(array).encode(errors="replace"))
            elif array is not None:
                with np.errstate(over="ignore"):
                    digest.update((array + 0.0).astype("<f4").tobytes())
    return digest.hexdigest()[:16]
