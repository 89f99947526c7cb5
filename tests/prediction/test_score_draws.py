import numpy as np
import pytest
from known_truth import KINDS, BruteForce, made_up_fit

from bayesjm.model.observations import observe
from bayesjm.results.prediction.score_draws import draw_scores, evenly_spaced


@pytest.mark.parametrize("event", [False, True])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("no_components", "rounded")])
def test_scores_follow_their_conditional_law(kind, event):
    fit, n = made_up_fit(kind, spread=0.15), 10_000
    data, parameters = fit.data.subset(np.arange(5)), fit.fitted.draws[0, 0]
    # The proposals are tuned at the estimate, and have to serve a draw that is some way from it.
    seen, rng = observe(fit.fitted.structure, data, event=event), np.random.default_rng(1)
    drawn = draw_scores(fit.fitted.structure, seen, fit.fitted.point, evenly_spaced(parameters, n), rng)
    for i in range(data.n_subjects):
        brute = BruteForce(fit, parameters, data, i)
        weight = brute.weight
        if event and data.outcomes:
            weight = weight * brute.outcome(data.outcomes.left[i], data.outcomes.right[i])
        weight = weight / weight.sum()
        mean = weight @ brute.scores
        for power in (1, 2, 3):
            exact = (brute.scores - mean) ** power
            error = np.sqrt((weight @ exact**2 - (weight @ exact) ** 2) / n)
            assert (
                np.abs(((drawn[..., i] - mean) ** power).mean(axis=0) - weight @ exact) < 4.5 * error
            ).all()


@pytest.mark.parametrize(("kind", "p"), [("bernoulli", 2), ("no_components", 0)])
def test_leading_axes_are_kept(kind, p):
    fit, rng = made_up_fit(kind), np.random.default_rng(1)
    seen = observe(fit.fitted.structure, fit.data)
    assert draw_scores(fit.fitted.structure, seen, fit.fitted.point, fit.fitted.draws, rng).shape == (
        2,
        40,
        p,
        60,
    )
    assert draw_scores(fit.fitted.structure, seen, fit.fitted.point, fit.fitted.point, rng).shape == (p, 60)
