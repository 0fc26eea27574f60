"""Synthetic blocks, and a fit on one."""

import numpy as np

from typicality.detection.local.core import Levels, TrainingSample, fit

#: The columns of `orders`.
NET, TAX, SHIPPING, TOTAL, CITY, COUNTRY, NOISE = range(7)


def fitted(x, categories=(), *, robust=False, context=(), weights=None):
    levels = {}
    for j in categories:
        values, counts = np.unique(x[j][~np.isnan(x[j])], return_counts=True)
        levels[j] = Levels(values, counts.astype(float), True)
    order = np.random.default_rng(0).permutation(x.shape[1])
    weights = None if weights is None else weights[order]
    missing = np.isnan(x).sum(axis=1).astype(float)
    return fit(TrainingSample(x.take(order, axis=1), weights, missing, levels, frozenset(context)), robust=robust)


def orders(rows, seed=0):
    """Tax is a rate that depends on the country, the total is a sum, and a city lies in one country."""
    rng = np.random.default_rng(seed)
    city = rng.integers(0, 30, rows)
    net, shipping = rng.lognormal(4, 0.5, rows), rng.uniform(5, 60, rows)
    tax = net * np.array([0.1, 0.2, 0.3])[city % 3]
    return np.array([net, tax, shipping, net + tax + shipping, 1000 + city, 77 + city % 3, rng.normal(size=rows)])


def with_gaps(x, share, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def ranks(scores):
    """0 for the highest."""
    return (-scores).argsort().argsort()


def flagged(scores, share=0.01):
    return scores > np.nanquantile(scores, 1 - share)
