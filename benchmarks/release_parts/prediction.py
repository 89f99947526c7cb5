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


def predict(cases: list[tuple[str, int, int]]) -> Figures:
    """Time new subjects whose files have been read; each case is a design, a size and its repeats."""
    import bayesjm as bjm

    figures = {}
    for design, size, repeats in cases:
        fit, new = bjm.load(f"{design}.nc"), bjm.JointData(*files(design, 2, size))
        fit.predict(new.subset([0]), draws=10)
        took = best_time(partial(fit.predict, new, times=[4, 10, 20]), repeats)
        figures |= {f"{design} {size} {clock}": seconds for clock, seconds in took.items()}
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
    cases = [(_DESIGNS[0], 1000, 3), (_DESIGNS[0], 10_000, 1), (_DESIGNS[1], 1000, 1)]
    cases = [(design, 20, 1) for design in _DESIGNS] if bench.quick else cases
    fitted = [(design, 1, None) for design in (*_DESIGNS, _MCEM)]
    bench.task("today", write_cohorts, fitted + [(design, 2, size) for design, size, _ in cases])
    bench.task("release", save_fits)
    found, rows = bench.in_turns(lambda version, _: bench.task(version, predict, cases)), []
    for design, size, _ in cases:
        labels = {"wall": f"`predict`, {size:,} subjects, s", "cpu": "the same, processor s"}
        rows += compared(design, found, {f"{design} {size} {key}": each for key, each in labels.items()})
    found = bench.in_turns(lambda version, seed: bench.task(version, draw_scores, seed))
    return [
        bench.table(rows + compared(_MCEM, found, _LABELS)),
        f"{METHOD} Predictions average 1,000 draws, at three times and three quantiles.",
    ]
