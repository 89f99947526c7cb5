"""The public CTN-0094 trials, prepared as the paper prepares its own data."""

import os
import warnings

import numpy as np
import pandas as pd

from bayesjm.datasets.ctn_files import read_sources
from bayesjm.errors import DataWarning, InputError, unknown_name
from bayesjm.prepare import fill_calendar, relapse_intervals

type Sources = dict[str, pd.DataFrame]

_BASELINE_DAYS = 30
_LAST_DAY = 168
_LONGEST_GAP = 35
_WASHOUT_DAYS = 3  # a sample this early can still show use from before randomisation
# The opioid screen detects heroin, which the calendars list apart.
_REPORTED_AS = {"opioid": ["opioid", "heroin"]}
_DRINKING = {"Light Drinking": 1, "Heavy Drinking": 2}
_YES = {"Yes": 1.0, "No": 0.0}


def ctn0094(
    substance: str = "Cocaine", folder: str | os.PathLike[str] | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Load 30 days of use before treatment, and the first use after randomisation, in the CTN-0094 trials.

    The subjects are those who used the substance in the 30 days and gave a usable urine sample afterwards.
    They were treated for opioid use disorder, so the event is a first use, not a relapse after proven
    abstinence. The source lists days of use only, so the zeros are inferred. Times are whole days: fit
    with ``resolution=1``. For cocaine there are 791 subjects.

    - Subjects were first randomised on or after the end of their 30 days.
    - Samples are those of days 4 to 168, up to the first gap of over 35 days, less negatives that failed
      the temperature check. These cut-offs are this package's, not the trials'. CTN-0030 seems to omit
      all-negative samples, so its attended visits count as samples.
    - The event follows `bayesjm.prepare.relapse_intervals`, with the last sample as the last contact.

    The data are from the NIDA Clinical Trials Network trials CTN-0027, CTN-0030 and CTN-0051, harmonised
    by Raymond Balise, Gabriel Odom, Anna Calderon and the CTN-0094 team in the R package
    public.ctn0094data 1.0.6 (MIT licence).

    Parameters
    ----------
    substance : str
        Any substance in the calendars, in any letter case: ``"Cocaine"``, ``"THC"``, ``"Opioid"`` (which
        includes heroin)... For one that the urine screen lacks, events rest on self-report alone,
        with a warning. Methadone and buprenorphine were also study treatments, so a positive test for them
        need not mean illicit use.
    folder : path, optional
        A folder with the package's ``.rda`` files; by default the environment variable
        ``BAYESJM_CTN0094``. With neither, they are downloaded once from a pinned commit, checked against
        their checksums and cached, under ``BAYESJM_DATA`` if that variable is set.

    Returns
    -------
    trajectories : DataFrame
        ``id``, ``time`` (1 to 30), ``value`` (1 on a day of use), ``n_substances`` (used that day) and
        ``drinking_level`` (0 none, 1 light, 2 heavy; empty in CTN-0030).
    subjects : DataFrame
        ``id, left, right`` (days from randomisation; ``right`` is empty if censored), ``age, female,
        black, hispanic, anxiety, trial, arm``. The arm determines the trial.
    """
    sources = read_sources(folder)
    name = str(substance).casefold()
    known = sorted(map(str, sources["tlfb"]["what"].dropna().unique()))
    if name not in map(str.casefold, known):
        raise unknown_name("substance", substance, known)
    use = sources["tlfb"][_is(sources["tlfb"]["what"], _REPORTED_AS.get(name, [name]))]
    if not _is(sources["uds"]["what"], [name]).any():
        message = f"The urine screen does not name {substance}, so its events rest on self-report alone."
        warnings.warn(message, DataWarning, stacklevel=2)

    people = _randomised(sources)
    baseline = _days_from(use, people["day_zero"] - _BASELINE_DAYS, last=_BASELINE_DAYS)
    samples = _samples(sources, name, people[people.index.isin(baseline["id"])])
    last_sample = samples.groupby("id")["day"].max()
    people = people.loc[last_sample.index]
    if people.empty:
        raise InputError(f"Nobody in CTN-0094 has both baseline use of {substance} and follow-up.")
    reports = _days_from(use, people["when"], last=_LAST_DAY)[["id", "day"]]
    reports = reports[reports["day"] <= reports["id"].map(last_sample)]
    events = relapse_intervals(reports, samples, pd.DataFrame({"id": people.index}))
    bounds = {
        "left": events["left"].to_numpy(int),
        "right": events["right"].replace(np.inf, np.nan).to_numpy(),
    }
    subjects = pd.DataFrame({"id": people.index, **bounds, **_covariates(sources, people)})
    return _calendars(sources, use, people), subjects


def _is(what: pd.Series, names: list[str]) -> pd.Series:
    return what.astype(str).str.casefold().isin(names)


def _days_from(records: pd.DataFrame, start: pd.Series, *, last: int) -> pd.DataFrame:
    """Keep the records on days 1 to `last` after each subject's start, with ``id`` and ``day``."""
    day = records["when"] - records["who"].map(start)
    return records.assign(id=records["who"], day=day)[day.between(1, last)]


def _randomised(sources: Sources) -> pd.DataFrame:
    """Index by subject the first randomisations that came on or after the end of the baseline."""
    rows = sources["randomization"]
    people = rows[rows["which"].astype(str) == "1"].set_index("who").sort_index()
    people["day_zero"] = sources["screening_date"].set_index("who")["day_zero"]
    people["trial"] = "CTN" + sources["everybody"].set_index("who")["project"].astype(str)
    return people[people["when"] >= people["day_zero"]]


def _samples(sources: Sources, name: str, people: pd.DataFrame) -> pd.DataFrame:
    """List the usable follow-up urine samples as ``id, day, positive``."""
    screens, checks, visits = sources["uds"], sources["uds_temp"], sources["visit"]
    # The screens list positives only, and CTN-0030 omits all-negative samples, so its visits stand in.
    attended = visits["what"].isin(["visit", "final"]) & (visits["who"].map(people["trial"]) == "CTN30")
    records = pd.concat(
        [
            screens[["who", "when"]].assign(positive=_is(screens["what"], [name]), failed=False),
            checks[["who", "when"]].assign(positive=False, failed=checks["was_temp_ok"].astype(str) == "0"),
            visits.loc[attended, ["who", "when"]].assign(positive=False, failed=False),
        ],
        ignore_index=True,
    )
    records = _days_from(records, people["when"], last=_LAST_DAY)
    samples = records.groupby(["id", "day"], as_index=False)[["positive", "failed"]].any()
    gap = samples["day"] - samples.groupby("id")["day"].shift(fill_value=0)
    lapsed = (gap > _LONGEST_GAP).groupby(samples["id"]).cummax()
    usable = ~lapsed & (samples["day"] > _WASHOUT_DAYS) & (samples["positive"] | ~samples["failed"])
    return samples.loc[usable, ["id", "day", "positive"]]


def _calendars(sources: Sources, use: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    def daily(records: pd.DataFrame, amount: str | None = None) -> pd.DataFrame:
        days = _days_from(records, people["day_zero"] - _BASELINE_DAYS, last=_BASELINE_DAYS)
        return fill_calendar(days, first=1, last=_BASELINE_DAYS, ids=people.index, amount=amount)

    drugs = sources["all_drugs"]
    drinks = drugs.assign(level=drugs["what"].astype(str).map(_DRINKING)).dropna(subset="level")
    calendar = daily(use)
    calendar["n_substances"] = daily(sources["tlfb"].drop_duplicates().assign(one=1), "one")["value"]
    calendar["drinking_level"] = daily(
        drinks.groupby(["who", "when"], as_index=False)["level"].max(), "level"
    )["value"]
    calendar = calendar.astype("int64")
    # CTN-0030 did not grade drinking, so there it is unknown and not 0.
    graded = calendar["id"].map(people["trial"]) != "CTN30"
    return calendar.assign(drinking_level=calendar["drinking_level"].where(graded))


def _covariates(sources: Sources, people: pd.DataFrame) -> dict[str, np.ndarray]:
    person = sources["demographics"].set_index("who").reindex(people.index)
    history = sources["psychiatric"].set_index("who").reindex(people.index)
    columns = {
        "age": person["age"],
        "female": 1 - person["is_male"].astype(str).map(_YES),
        "black": person["race"].astype(str).map({"Black": 1.0, "White": 0.0, "Other": 0.0}),
        "hispanic": person["is_hispanic"].astype(str).map(_YES),
        "anxiety": history["has_anx_pan"].astype(str).map(_YES),
    }
    numbers = {name: c.to_numpy(float if c.isna().any() else int) for name, c in columns.items()}
    return numbers | {"trial": people["trial"].to_numpy(object), "arm": people["treatment"].to_numpy(object)}
