"""Which cells of a row are wrong, and what they should have been.

A wrong value makes the cells predicted from it look wrong too. So each suspect is set aside in turn, and the blame goes
to the one that is unlikely itself and leaves the most ordinary row behind.
"""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, take_rows
from typicality.detection.local.core.columns import Column
from typicality.detection.local.core.encoding import Category
from typicality.detection.local.core.predictors import Block, owners_of
from typicality.detection.local.core.scorer import Scorer
from typicality.detection.local.core.training import Roles

#: How many of the unlikeliest cells are tried, beside the farthest from its column's middle.
_SUSPECTS = 3
#: How much the row left behind counts, against the log odds of the cell itself.
_RELIEF = 2.0
#: A further cell is wrong at these odds, which about one sound cell in several thousand reaches.
_WRONG = 100.0
#: A cell that was set aside is cleared again if, without the other wrong ones, its odds are no more than this.
_DOUBTFUL = 10.0
#: Higher odds than these say no more of a category.
_RULED_OUT = 300.0
#: A row with more wrong cells than this is wrong as a whole.
_MOST = 6
#: An expected value weighs up to two thousand candidates a row, so only this many rows are taken at once.
_AT_ONCE = 512
#: Finding what implies a value takes up to thirty copies of its row, so only this many features are taken at once.
_PROBED_CELLS = 2**16
#: A column is named as implying a value if those two values move the prediction by this many spreads, and by a
#: fifth of what the best column does. Beyond the second figure, the range would be false without it.
_MATTERS, _INDISPENSABLE = 0.5, 4.0


class Blame(NamedTuple):
    #: (rows,) the cell most to blame.
    column: Ints
    #: (columns, rows) every cell that seems wrong: `column`, and those that still are once it is set aside.
    wrong: Mask
    #: (columns, rows) where `wrong`: the value in the column's own units, or the likeliest category's hash.
    expected: Floats
    #: (columns, rows) where `wrong`: the middle 95% for a number, and NaN for a category.
    low: Floats
    high: Floats
    #: (rows, 3) the columns that do most to imply the expected value of `column`, best first, then -1. None does if
    #: its value is a usual one after all.
    given: Ints
    #: (rows,) whether the rest of the row narrows the range of `column`, even if no one column does much of that.
    narrowed: Mask
    #: (columns, rows) each column's share of the blame, largest at `column`.
    shares: Floats


def explain(scorer: Scorer, x: Floats, roles: Roles, forbidden: Floats, context: Mask) -> Blame:
    """`forbidden` has the odds of the cells that are wrong whatever the rest of their row holds."""
    every = np.arange(x.shape[1])
    wrong, odds = _set_aside(scorer, x, roles, forbidden > 0, context)
    block = scorer.encode(np.where(wrong, np.nan, x), roles)
    answers = np.full((3, *x.shape), np.nan)
    for column in scorer.columns:
        j = column.index
        for rows in _some_at_a_time(wrong[j], _AT_ONCE):
            some = block.take(rows)
            some.codes[j] = column.encoder.encode(x[j, rows])
            odds[j, rows], answers[:, j, rows] = column.odds(some), column.expect(some)
    odds = np.maximum(odds, forbidden)
    # A sound cell can be set aside before the wrong ones that made it look bad.
    usual = (x == answers[0]) | ((answers[1] <= x) & (x <= answers[2]))
    odds[usual] = np.minimum(odds[usual], _DOUBTFUL)
    first = np.where(wrong, odds, -1).argmax(axis=0)
    wrong &= odds > _DOUBTFUL
    wrong[first, every] = True
    if _blame_blanks(scorer, x, roles, wrong, answers, odds):
        first, block = np.where(wrong, odds, -1).argmax(axis=0), scorer.encode(np.where(wrong, np.nan, x), roles)
    given, narrowed = np.full((len(every), 3), -1), np.zeros(len(every), bool)
    silent = np.isnan(block.codes) & ~(np.isnan(x) & np.array([[encoder.telling] for encoder in scorer.encoders]))
    for column in scorer.columns:
        blamed = (first == column.index) & ~usual[column.index]
        for rows in _some_at_a_time(blamed, max(_PROBED_CELLS // len(block.features), 1)):
            given[rows] = _given(scorer, column, block.take(rows), answers[0, column.index, rows], silent[:, rows])
            narrowed[rows] = column.narrowed(*answers[1:, column.index, rows])
    given[~narrowed] = -1
    shares = np.log1p(odds) ** 2
    shares[first, every] = 1.001 * shares.max(axis=0) + 1e-9
    expected, low, high = np.where(wrong, answers, np.nan)
    return Blame(first, wrong, expected, low, high, given, narrowed, shares / shares.cumsum(axis=0)[-1])


def _some_at_a_time(chosen: Mask, most: int) -> list[Ints]:
    rows = np.flatnonzero(chosen)
    return [rows[start : start + most] for start in range(0, len(rows), most)]


def _set_aside(scorer: Scorer, x: Floats, roles: Roles, wrong: Mask, context: Mask) -> tuple[Mask, Floats]:
    """Add to `wrong` until the rest is sound. Returns it, and the odds of the rest."""
    odds = scorer.odds(scorer.encode(np.where(wrong, np.nan, x), roles))
    unsound = ~wrong.any(axis=0) | (odds.max(axis=0) > _WRONG)
    for _ in range(_MOST):
        if not len(rows := np.flatnonzero(unsound)):
            break
        rest = np.where(wrong[:, rows], np.nan, take_rows(x, rows))
        culprit, odds[:, rows] = _culprit(scorer, np.ascontiguousarray(rest), roles.take(rows), odds[:, rows], context)
        wrong[culprit, rows] = True
        unsound = odds.max(axis=0) > _WRONG
    return wrong, odds


def _culprit(scorer: Scorer, x: Floats, roles: Roles, odds: Floats, context: Mask) -> tuple[Ints, Floats]:
    """The cell of each row that is best set aside, and the others' odds without it."""
    every = np.arange(x.shape[1])
    suspects = list(np.argsort(np.where(context[:, None], 1, -odds), axis=0, kind="stable")[:_SUSPECTS])
    if scorer.numbers:
        points = scorer.neighbours.coordinates(scorer.encode(x, roles).codes[scorer.numbers])
        suspects.append(np.array(scorer.numbers)[np.nan_to_num(np.abs(points)).argmax(axis=0)])
    levels = np.array([e.embedding.shape[2] if isinstance(e, Category) else 0 for e in scorer.encoders])[:, None]
    # Of two categories that rule each other out, the one with fewer levels is the one that the other can put right.
    weighed = np.where(levels > 0, np.minimum(odds, _RULED_OUT) * 4 / np.maximum(levels, 4), odds)
    # Odds that any sound cell might have must not decide, or a row that is only remote is blamed on chance.
    own = np.where(odds > 0, np.log(np.maximum(weighed, _DOUBTFUL / 2)), -np.inf)
    own[(levels > 0) & (odds < _DOUBTFUL / 2) & bool(scorer.numbers)] -= 1e3
    trials, tried, rows = np.tile(x, len(suspects)), np.concatenate(suspects), np.tile(every, len(suspects))
    trials[tried, np.arange(len(tried))] = np.nan
    block = scorer.encode(trials, roles.take(rows))
    others = scorer.odds(block)
    merit = own[tried, rows] - _RELIEF * np.log(scorer.blend.score(scorer.evidence(block, others)))
    merit -= np.log1p(np.minimum(others.max(axis=0), _WRONG))  # A score ignores such mild doubts, but they tell.
    best = merit.reshape(len(suspects), -1).argmax(axis=0) * len(every) + every
    culprit, left = tried[best], others[:, best] * (merit[best] > -np.inf)
    # A cell that looked sound does not become wrong because one that vouched for it is gone.
    return culprit, np.where(odds > _DOUBTFUL, left, np.minimum(left, odds))


def _blame_blanks(scorer: Scorer, x: Floats, roles: Roles, wrong: Mask, answers: Floats, odds: Floats) -> bool:
    """Move the blame to a blank that tells, where filling it mends a row and correcting one other cell does not.

    A blank has no odds of its own, so a car's claim that lacks its vehicle first looks like a claim of another kind.
    Changes its last three arguments, and returns whether it did.
    """

    def highest(rows: Ints, values: Floats) -> Floats:
        return scorer.odds(scorer.encode(np.ascontiguousarray(values), roles.take(rows))).max(axis=0)

    telling = [column for column in scorer.columns if column.encoder.telling]
    unmended = np.isnan(x[[column.index for column in telling]]).any(axis=0) & (odds.max(axis=0) > _DOUBTFUL)
    if len(rows := np.flatnonzero(unmended)):
        corrected = np.where(wrong, answers[0], x)[:, rows]
        unmended[rows] = (highest(rows, corrected) > _DOUBTFUL) | (wrong[:, rows].sum(axis=0) > 1)
    before = unmended.sum()
    for column in telling:
        for rows in _some_at_a_time(unmended & np.isnan(x[j := column.index]), _AT_ONCE):
            filled = take_rows(x, rows)
            answer = column.expect(scorer.encode(filled, roles.take(rows)))
            filled[j] = answer[0]
            mended = highest(rows, filled) <= _DOUBTFUL
            rows, worst = rows[mended], odds[:, rows[mended]].max(axis=0)
            wrong[:, rows], odds[:, rows], unmended[rows] = False, 0, False
            wrong[j, rows], odds[j, rows], answers[:, j, rows] = True, worst, answer[:, mended]
    return bool(unmended.sum() < before)


def _given(scorer: Scorer, column: Column, block: Block, expected: Floats, silent: Mask) -> Ints:
    """Give each predictor a low and a high value, and name those that move the prediction most.

    The `silent` cells were set aside, or are missing where that tells nothing.
    """
    owners = owners_of(scorer.encoders, scorer.relations)
    candidates = np.unique(np.append(owners[column.predictors.sources], column.partners))
    candidates = candidates[candidates >= 0]
    copies, rows = 1 + 2 * len(candidates), len(expected)
    probes = Block(np.tile(block.codes, copies), np.tile(block.features, copies), Roles(*np.tile(block.roles, copies)))
    features, places = probes.features.reshape(-1, copies, rows), np.arange(1, copies).reshape(-1, 2)
    own, which = np.nonzero(owners[:, None] == candidates)
    features[own[:, None], places[which]] = [[-1.2], [1.2]]
    # Without its code, a category has no level effect either.
    probes.codes.reshape(-1, copies, rows)[candidates[:, None], places] = np.nan
    shifts = column.shifts(probes, expected).reshape(-1, 2, rows).sum(axis=1) * ~silent[candidates]
    shifts = np.vstack([shifts, np.zeros((3, rows))])
    order = np.argsort(-shifts, axis=0, kind="stable")[:3]
    best = np.take_along_axis(shifts, order, axis=0)
    given = np.where(
        best > np.clip(best[0] / 5, _MATTERS, _INDISPENSABLE), np.append(candidates, [-1] * 3)[order], -1
    ).T
    for relation in scorer.relations:
        if relation.target == column.index:
            given[~np.isnan(block.features[owners == ~column.index][0])] = np.append(relation.sources, -1)[:3]
    return given
