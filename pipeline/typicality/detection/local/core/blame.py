"""Which cells of a row are wrong, and what they should have been.

If a weight of 10.2 becomes 102, the price that is predicted from it looks wrong too.
So each suspect is set aside in turn, which means that it is treated as missing.
The blame goes to the one that is unlikely itself and leaves the most ordinary row behind.
"""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask, take_rows
from typicality.detection.local.core.blend import Evidence
from typicality.detection.local.core.column_model import Expectation
from typicality.detection.local.core.given import MOST_GIVEN, NO_COLUMN, find_given
from typicality.detection.local.core.row_judge import RowJudge
from typicality.detection.local.prediction.encoded import EncodedRows
from typicality.detection.local.prediction.folds import Membership

#: A further cell is wrong above these odds, which about one sound cell in several thousand reaches.
_WRONG = 100.0
#: A cell that was set aside is cleared again if, without the other wrong ones, its odds are no more than this.
_DOUBTFUL = 10.0
#: Any sound cell might have odds like these.
_ORDINARY = 5.0
#: Higher odds than these say no more of a category.
_RULED_OUT = 300.0
#: A category with more levels than this has its odds scaled down in proportion, when suspects are compared.
_FEW_LEVELS = 4
#: This is taken off the merit of a suspect that is to be blamed only if no other can be.
_LAST_RESORT = 1e3
#: How many of the unlikeliest cells are suspects, beside the number that is farthest from its column's middle.
_SUSPECTS = 3
#: How much the log score of the row left behind counts, against the log odds of the suspect itself.
_RELIEF = 2.0
#: A row with more wrong cells than this is wrong as a whole.
_MOST_WRONG = 6
#: An expected value weighs up to two thousand candidates a row, so only this many rows are taken at once.
_EXPECTED_ROWS = 512
#: Finding the given columns takes up to thirty copies of a row, so only this many features are taken at once.
_PROBED_FEATURES = 2**16


class Blame(NamedTuple):
    #: (rows,) the cell most to blame.
    column: Ints
    #: (columns, rows) every cell that seems wrong: `column`, and those that still do once it is set aside.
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
    #: (columns, rows) the odds that each cell is wrong, given those of its row that are not.
    odds: Floats

    @classmethod
    def concatenate(cls, parts: list["Blame"]) -> "Blame":
        def joined(field: str) -> np.ndarray:
            row_axis = 0 if field == "given" else -1
            return np.concatenate([getattr(part, field) for part in parts], row_axis)

        return cls(*map(joined, cls._fields))


def explain(judge: RowJudge, x: Floats, membership: Membership, forbidden_odds: Floats, context: Mask) -> Blame:
    """`forbidden_odds` is above 0 for the cells that are wrong whatever the rest of their row holds."""
    inquiry = _Inquiry(judge, x, membership, context, wrong=forbidden_odds > 0)
    inquiry.set_aside_culprits()
    inquiry.judge_from(inquiry.encode_rest(), forbidden_odds)
    usual = inquiry.expectation.allows(x)
    inquiry.clear_the_innocent(usual)
    inquiry.blame_blanks()

    first = inquiry.most_to_blame()
    given, narrowed = inquiry.find_given(inquiry.encode_rest(), first, usual)
    expected, low, high = (np.where(inquiry.wrong, each, np.nan) for each in inquiry.expectation)
    return Blame(first, inquiry.wrong, expected, low, high, given, narrowed, _shares(inquiry.odds, first), inquiry.odds)


class _Inquiry:
    """What is known so far of each cell of some rows. `explain` takes its steps in order."""

    def __init__(self, judge: RowJudge, x: Floats, membership: Membership, context: Mask, wrong: Mask) -> None:
        self.judge, self.x, self.membership, self.context = judge, x, membership, context
        # All three are (columns, rows).
        self.wrong = wrong
        self.odds = judge.cell_odds(self.encode_rest())
        self.expectation = Expectation.unknown(x.shape)

    def encode_rest(self) -> EncodedRows:
        """The rows with their wrong cells set aside."""
        return self.judge.encode(np.where(self.wrong, np.nan, self.x), self.membership)

    def most_to_blame(self) -> Ints:
        return np.where(self.wrong, self.odds, -1).argmax(axis=0)

    def set_aside_culprits(self) -> None:
        """Find at least one wrong cell in each row, and more until the rest of it is sound."""
        unsound = ~self.wrong.any(axis=0) | (self.odds.max(axis=0) > _WRONG)
        for _ in range(_MOST_WRONG):
            rows = np.flatnonzero(unsound)
            if len(rows) == 0:
                break
            rest = np.where(self.wrong[:, rows], np.nan, take_rows(self.x, rows))
            culprit, odds = _culprit(self.judge, rest, self.membership.take(rows), self.odds[:, rows], self.context)
            self.wrong[culprit, rows], self.odds[:, rows] = True, odds
            unsound = self.odds.max(axis=0) > _WRONG

    def judge_from(self, rest: EncodedRows, forbidden_odds: Floats) -> None:
        """Work out each wrong cell's odds and expected value, without any of the other wrong cells."""
        for column in self.judge.columns:
            j = column.index
            for rows in _some_at_a_time(self.wrong[j], _EXPECTED_ROWS):
                put_back = rest.take(rows)
                put_back.codes[j] = column.encoder.encode(self.x[j, rows])
                self.odds[j, rows] = column.odds(put_back)
                self.expectation.put((j, rows), column.expect(put_back))
        self.odds = np.maximum(self.odds, forbidden_odds)

    def clear_the_innocent(self, usual: Mask) -> None:
        """A sound cell can be set aside before the wrong ones that made it look bad. Each row keeps one wrong cell."""
        self.odds[usual] = np.minimum(self.odds[usual], _DOUBTFUL)
        first = self.most_to_blame()
        self.wrong &= self.odds > _DOUBTFUL
        self.wrong[first, np.arange(len(first))] = True

    def blame_blanks(self) -> None:
        """Move the blame to a blank that tells, where filling it mends a row and correcting one other cell does not.

        A blank has no odds of its own. So a car's claim that lacks its vehicle first looks like another kind of claim.
        """
        telling = [column for column in self.judge.columns if column.encoder.telling]
        has_blank = np.isnan(self.x[[column.index for column in telling]]).any(axis=0)
        unmended = has_blank & (self.odds.max(axis=0) > _DOUBTFUL)
        if len(rows := np.flatnonzero(unmended)):
            corrected = np.where(self.wrong, self.expectation.value, self.x)[:, rows]
            unmended[rows] = ~self._is_sound(corrected, rows) | (self.wrong[:, rows].sum(axis=0) > 1)

        for column in telling:
            j = column.index
            for rows in _some_at_a_time(unmended & np.isnan(self.x[j]), _EXPECTED_ROWS):
                filled = take_rows(self.x, rows)
                expectation = column.expect(self.judge.encode(filled, self.membership.take(rows)))
                filled[j] = expectation.value
                mended = self._is_sound(filled, rows)
                self._blame_only(j, rows[mended], expectation.at(mended))
                unmended[rows[mended]] = False

    def find_given(self, rest: EncodedRows, first: Ints, usual: Mask) -> tuple[Ints, Mask]:
        """`Blame.given` and `Blame.narrowed`, for the cells `first`."""
        given, narrowed = np.full((rest.size, MOST_GIVEN), NO_COLUMN), np.zeros(rest.size, bool)
        telling = np.array([encoder.telling for encoder in self.judge.table.encoders])
        speaks = ~np.isnan(rest.codes) | (np.isnan(self.x) & telling[:, None])
        most_rows = max(_PROBED_FEATURES // len(rest.features), 1)
        for column in self.judge.columns:
            j = column.index
            for rows in _some_at_a_time((first == j) & ~usual[j], most_rows):
                expectation = self.expectation.at((j, rows))
                given[rows] = find_given(self.judge.table, column, rest.take(rows), expectation.value, speaks[:, rows])
                narrowed[rows] = column.narrowed(expectation)
        given[~narrowed] = NO_COLUMN
        return given, narrowed

    def _is_sound(self, values: Floats, rows: Ints) -> Mask:
        """Whether those rows would have no doubtful cell if they held these values."""
        return self.judge.cell_odds(self.judge.encode(values, self.membership.take(rows))).max(axis=0) <= _DOUBTFUL

    def _blame_only(self, j: int, rows: Ints, expectation: Expectation) -> None:
        """Column j takes over each row's highest odds, and the other cells are cleared."""
        highest = self.odds[:, rows].max(axis=0)
        self.wrong[:, rows], self.odds[:, rows] = False, 0
        self.wrong[j, rows], self.odds[j, rows] = True, highest
        self.expectation.put((j, rows), expectation)


def _culprit(judge: RowJudge, x: Floats, membership: Membership, odds: Floats, context: Mask) -> tuple[Ints, Floats]:
    """The cell of each row that is best set aside, and the other cells' odds without it."""
    suspects = _suspects(judge, x, membership, odds, context)
    # A trial is a copy of a row without one of its suspects.
    row_count = x.shape[1]
    suspect, row = suspects.ravel(), np.tile(np.arange(row_count), len(suspects))
    values = np.tile(x, len(suspects))
    values[suspect, np.arange(len(suspect))] = np.nan
    trials = judge.encode(values, membership.take(row))

    odds_left = judge.cell_odds(trials)
    highest_left = odds_left.max(axis=0)
    score_left = judge.blend.score(Evidence(highest_left, judge.distances(trials)))
    merit = _suspicion(judge, odds)[suspect, row] - _RELIEF * np.log(score_left)
    merit -= np.log1p(np.minimum(highest_left, _WRONG))  # A score ignores such mild doubts, but they tell.

    best = merit.reshape(suspects.shape).argmax(axis=0) * row_count + np.arange(row_count)
    # If no suspect had any odds, then the row has nothing left to blame.
    odds_after = np.where(merit[best] > -np.inf, odds_left[:, best], 0)
    # A cell that looked sound does not become wrong because one that vouched for it is gone.
    return suspect[best], np.where(odds > _DOUBTFUL, odds_after, np.minimum(odds_after, odds))


def _suspects(judge: RowJudge, x: Floats, membership: Membership, odds: Floats, context: Mask) -> Ints:
    """(suspects, rows): the columns of each row's unlikeliest cells, and then that of its most remote number."""
    unlikeliest = np.argsort(-np.where(context[:, None], -1, odds), axis=0, kind="stable")[:_SUSPECTS]
    if not judge.numbers:
        return unlikeliest
    points = judge.neighbours.coordinates(judge.encode(x, membership).codes[judge.numbers])
    most_remote = np.array(judge.numbers)[np.nan_to_num(np.abs(points)).argmax(axis=0)]
    return np.vstack([unlikeliest, most_remote])


def _suspicion(judge: RowJudge, odds: Floats) -> Floats:
    """(columns, rows): the log odds of each cell, adjusted so that cells of different columns can be compared."""
    level_counts = np.zeros((len(odds), 1), np.int64)
    for j, category in judge.table.categories.items():
        level_counts[j] = category.level_count
    is_category = level_counts > 0
    # Of two categories that rule each other out, the one with fewer levels is the one that the other can put right.
    if_category = np.minimum(odds, _RULED_OUT) * _FEW_LEVELS / np.maximum(level_counts, _FEW_LEVELS)
    adjusted = np.where(is_category, if_category, odds)
    # Ordinary odds must not decide, or a row that is only remote is blamed on chance.
    suspicion = np.where(odds > 0, np.log(np.maximum(adjusted, _ORDINARY)), -np.inf)
    if judge.numbers:  # Only numbers make a row remote.
        suspicion[is_category & (odds < _ORDINARY)] -= _LAST_RESORT
    return suspicion


def _shares(odds: Floats, first: Ints) -> Floats:
    """Each cell's share of its row's blame. That of `first` is made just the largest."""
    shares = np.log1p(odds) ** 2
    shares[first, np.arange(len(first))] = 1.001 * shares.max(axis=0) + 1e-9
    return shares / shares.cumsum(axis=0)[-1]  # Unlike `sum`, this adds in one order however many rows there are.


def _some_at_a_time(chosen: Mask, most: int) -> list[Ints]:
    rows = np.flatnonzero(chosen)
    return [rows[start : start + most] for start in range(0, len(rows), most)]
