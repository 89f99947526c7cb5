"""The checked data."""

import numpy as np
import pandas as pd
from bayesjm.data.cells import label
from bayesjm.data.files import read_table
from bayesjm.data.records import Curves, Outcomes


class JointData:
    def __init__(
        self,
        trajectories=None,
        subjects=None,
        *,
        id="id",
        time="time",
        value="value",
        left="left",
        right="right",
        event=None,
        entry=None,
        trials=None,
        outcomes=True,
    ):
        self.options = dict(
            id=id, time=time, value=value, left=left, right=right, event=event, entry=entry, trials=trials
        )
        if isinstance(trajectories, dict):
            parts = {k: (read_table(t), value) for k, t in trajectories.items()}
        else:
            parts = (
                {}
                if trajectories is None
                else {
                    v: (read_table(trajectories), v) for v in ([value] if isinstance(value, str) else value)
                }
            )
        s = (
            read_table(subjects)
            if subjects is not None
            else pd.DataFrame({id: np.unique(np.concatenate([t[id] for t, _ in parts.values()]))})
        )
        self.ids = np.array([label(i) for i in s[id]], dtype=object)
        self.curves = {}
        for name, (t, v) in parts.items():
            t = t.dropna(subset=[v])
            who = pd.Index(self.ids).get_indexer(t[id].map(label))
            o = np.lexsort((t[v], t[time], who))
            self.curves[name] = Curves(
                who[o],
                t[time].to_numpy(float)[o],
                t[v].to_numpy(float)[o],
                t[trials].to_numpy(float)[o] if trials in t else None,
            )
        self.outcomes = None
        if outcomes and subjects is not None:
            r = s[right].fillna(np.inf).to_numpy(float)
            self.outcomes = Outcomes(
                s[left].to_numpy(float),
                np.where(s[event] == 0, np.inf, r) if event else r,
                s[entry].to_numpy(float) if entry else np.zeros(len(s)),
            )
        self.table = s.drop(columns=[id, left, right, event, entry], errors="ignore").reset_index(drop=True)

    @property
    def n_subjects(self):
        return len(self.ids)

    @classmethod
    def from_arrays(cls, ids, curves, outcomes, table, options=None):
        data = cls.__new__(cls)
        data.ids, data.curves, data.outcomes, data.table, data.options = (
            ids,
            curves,
            outcomes,
            table,
            options or {},
        )
        return data
