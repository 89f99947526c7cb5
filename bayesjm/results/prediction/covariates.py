"""What a fit makes of the covariates that its subjects lack."""

import numpy as np
import pandas as pd

from bayesjm.checking import Seed
from bayesjm.errors import InputError
from bayesjm.model.arrays import batches
from bayesjm.model.event.curves import row_chances
from bayesjm.model.event.law import EventLaw
from bayesjm.model.event.outcomes import event_arrays
from bayesjm.model.event.predictors import predictors
from bayesjm.results.prediction.subjects import Subjects, require_event
from bayesjm.results.record import Record


def impute_covariates(fit: Record, *, draws: int = 1000, random_seed: Seed = None) -> pd.DataFrame:
    """Give the law of each missing covariate of the fitted subjects, given all their data and their outcome.

    Parameters
    ----------
    draws, random_seed
        As in `predict`.

    Returns
    -------
    DataFrame
        ``id, column, value, probability``, with a row for each value that an empty cell may hold. The values
        of a measurement are the means of up to ten bins of the observed ones.
    """
    event = require_event(fit.fitted.structure, "impute_covariates")
    if (imputation := event.imputation) is None:
        raise InputError("This fit imputed nothing. It needs impute_missing=True, and an empty cell.")
    data = fit.data.subset(np.flatnonzero(imputation.lacking(fit.data.table).any(axis=0)))
    assert data.outcomes is not None
    cohort, subjects = Subjects.of(fit, data, draws, data.outcomes), predictors(event, data.table, data.ids)
    (rows, owner), chances = imputation.completed(data.table), []
    for block, scores in cohort.scores(random_seed, common=True):
        arrays, total = event_arrays(event, data.outcomes.of(block), subjects.of(block)), np.zeros(1)
        for batch in batches(draws, int(((owner >= block.start) & (owner < block.stop)).sum())):
            law = EventLaw(arrays, cohort.draws[batch])
            total = total + row_chances(law, law.risk(scores[batch])).sum(axis=0)
        chances.append(total / draws)
    tables = [
        pd.DataFrame(
            {"id": data.ids[owner], "column": column.name, "value": column.cells(rows).astype(object)}
        ).assign(probability=np.concatenate(chances))[empty[owner]]
        for column, empty in zip(imputation.incomplete, imputation.lacking(data.table), strict=True)
    ]
    return pd.concat(tables).groupby(["id", "column", "value"], sort=False, as_index=False).sum()
