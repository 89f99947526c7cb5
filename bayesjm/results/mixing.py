"""R-hat and effective sample sizes (Vehtari and others, 2021), with the numbers that ArviZ gives.

Importing ArviZ and looping in it takes about a second, which every sampled fit would pay. So it is asked only
about unusual draws: very few, constant or not finite.
"""

import numpy as np
from scipy.special import ndtri

_TAILS = (0.05, 0.95)


def chain_diagnostics(values: np.ndarray) -> dict[str, np.ndarray]:
    """Give ``r_hat``, ``ess_bulk`` and ``ess_tail`` for an array by chain, draw and anything else."""
    # A single chain is compared with itself, half against half.
    halves = (
        values if len(values) > 1 else values[0, : values.shape[1] // 2 * 2].reshape(2, -1, *values.shape[2:])
    )
    if values.size and halves.shape[1] >= 8 and np.isfinite(values).all():
        with np.errstate(divide="ignore", invalid="ignore"):
            found = _usual(
                *(np.moveaxis(each.reshape(*each.shape[:2], -1), -1, 0) for each in (values, halves))
            )
        if all(np.isfinite(each).all() for each in found.values()):
            return {name: each.reshape(values.shape[2:]) for name, each in found.items()}
    from arviz_stats.base import array_stats

    axes = {"chain_axis": 0, "draw_axis": 1}
    return {
        "r_hat": array_stats.rhat(halves, **axes),
        "ess_bulk": array_stats.ess(values, method="bulk", **axes),
        "ess_tail": array_stats.ess(values, method="tail", prob=_TAILS, **axes),
    }


def _usual(values: np.ndarray, halves: np.ndarray) -> dict[str, np.ndarray]:
    """Work on arrays by quantity, chain and draw."""
    split = _split(halves)
    bulk, folded = _normal_scores(split), np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    tails = [_split(values <= end) * 1.0 for end in np.quantile(values, _TAILS, axis=(1, 2), keepdims=True)]
    return {
        "r_hat": np.maximum(_r_hat(bulk), _r_hat(_normal_scores(folded))),
        "ess_bulk": _effective_size(bulk if values.shape[1] > 1 else _normal_scores(_split(values))),
        "ess_tail": np.minimum(*map(_effective_size, tails)),
    }


def _split(values: np.ndarray) -> np.ndarray:
    half = values.shape[2] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each quantity's draws by the normal quantiles of their ranks; ties share their mean rank."""
    size = values[0].size
    by_half_rank = ndtri((np.arange(2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty((len(values), size))
    for own, draws in zip(scores, values, strict=True):
        _, position, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
        own[:] = by_half_rank[2 * np.cumsum(counts) - counts + 1][position]
    return scores.reshape(values.shape)


def _r_hat(values: np.ndarray) -> np.ndarray:
    between, within = values.mean(axis=2).var(axis=1, ddof=1), values.var(axis=2, ddof=1).mean(axis=1)
    # Chains that never move have a variance of rounding alone.
    return np.sqrt(between / np.where(within > 1e-20, within, np.nan) + 1 - 1 / values.shape[2])


def _effective_size(values: np.ndarray) -> np.ndarray:
    """Add up pairs of autocorrelations while they are positive, making them fall (Geyer, 1992)."""
    count, chains, length = values.shape
    means = values.mean(axis=2)
    power = np.abs(np.fft.rfft(values - means[..., None], 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1))[:, :length] / length
    pooled = covariance[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    rho = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / pooled
    rho[:, 0] = 1
    even = rho[:, : (length - 1) // 2 * 2 : 2]
    pairs = even + rho[:, 1::2][:, : even.shape[1]]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    at = np.arange(count), counted.sum(axis=1)
    last = np.where(pairs[at] >= 0, even[at], np.maximum(even[at], 0))
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * counted).sum(axis=1) - 1 + last
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
