"""Prediction from one saved fit, and MCEM's draws of the scores, on all cores."""

from functools import partial

from release_parts.bench import (
    METHOD,
    QUIET,
    Bench,
    Figures,
    best_time,
    compared,
    files,
    model_of,
    write_cohorts,
)

_DESIGNS, _MCEM = ("paper_gaussian", "paper_binary"), "cocaine_binary"
_LABELS = {"fit": "MCEM's fit, s", "draws": "its draws of the scores, s", "share": "the draws over the fit"}


def save_fits() -> Figures:
    """Fit each design, in the release's format, which both versions read."""
    for design in (*_DESIGNS, _MCEM):
        model_of(design, 1).sample(draws=250, tune=200, random_seed=1, **QUIET).save(f"{design}.nc")
    return {}


def predict(size: int, repeats: int) -> Figures:
    """Time each design's new subjects, whose files have been read."""
    import bayesjm as bjm

    figures = {}
    for design in _DESIGNS:
        fit, new = bjm.load(f"{design}.nc"), bjm.JointData(*files(design, 2, size))
        fit.predict(new.subset([0]), draws=10)
        took = best_time(partial(fit.predict, new, times=[4, 10, 20]), repeats if "gaussian" in design else 1)
        figures |= {f"{design} {clock}": seconds for clock, seconds in took.items()}
    return figures


def draw_scores(seed: int) -> Figures:
    """Time MCEM with and without them, at the NUTS fit's smoothing."""
    import bayesjm as bjm

    options = {"smoothing": bjm.load(f"{_MCEM}.nc").smoothing, "random_seed": seed} | QUIET
    mcem = partial(model_of(_MCEM, 1).mcem, **options)
    mcem(store_scores=False, max_iterations=2)
    fits, rest = [], []
    for store in (False, True):
        took = best_time(lambda store=store: fits.append(mcem(store_scores=store)), 1)["wall"]
        rest.append(took - fits[-1].seconds)
    fit, draws = min(each.seconds for each in fits), rest[1] - rest[0]
    return {"fit": fit, "draws": draws, "share": draws / fit}


def report(bench: Bench) -> list[str]:
    """Measure both."""
    size = 20 if bench.quick else 1000
    cohorts = [(design, 1, None) for design in (*_DESIGNS, _MCEM)] + [
        (design, 2, size) for design in _DESIGNS
    ]
    bench.task("today", write_cohorts, cohorts)
    bench.task("release", save_fits)
    found, rows = bench.in_turns(lambda version, _: bench.task(version, predict, size, 3)), []
    for design in _DESIGNS:
        labels = {
            f"{design} wall": f"`predict`, {size:,} subjects, s",
            f"{design} cpu": "the same, processor s",
        }
        rows += compared(design, found, labels)
    rows += compared(
        _MCEM, bench.in_turns(lambda version, seed: bench.task(version, draw_scores, seed)), _LABELS
    )
    return [
        bench.table(rows),
        f"{METHOD} Predictions average 1,000 draws, at three times and three quantiles.",
    ]
