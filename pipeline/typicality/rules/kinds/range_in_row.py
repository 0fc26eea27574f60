"""`range`, by the local method: a number that the rest of its row rules out.

The rows with the highest scores are blamed once more, as the flagged ones are for their notes. A note gives the model's
guess whatever its strength. A fault needs a guess that is narrow and far off, and says which rows bear it out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from typicality.columns.phrases import joined
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.blamed import Blamed, LikeRows, blamed_numbers, peers_of
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule
from typicality.rules.training import Training

#: A number is doubtful at these odds, at these `Blamed.reaches`, and if it is off by this share of its column's range.
_DOUBTFUL_ODDS, _DOUBTFUL_REACHES, _LEAST_ERROR = 40.0, 3.0, 0.12
#: It is plainly wrong at these, if its row narrows it to this share of that range.
_PLAIN_ODDS, _PLAIN_REACHES, _PINNED = 300.0, 10.0, 0.2
#: Above its column's usual range it may be a record high, so it must be further off.
_RECORD_REACHES = 20.0
_AT_AN_END = 0.1
#: Or if a power of ten or a sign brings it into an expected range whose ends are within this factor.
_FACTORS, _NARROW = (10.0, 0.1, 100.0, 0.01, 1e3, 1e-3, -1.0), 1.7
#: Such a slip needs lower odds if it is as far off as a plainly wrong number must be.
_SLIP_ODDS = 80.0
#: A sound table has a few doubtful numbers. They count as faults where this share of the rows have one, and so many,
#: and where the other rules have found as many wrong cells, in more than one column.
_SPOILT_SHARE, _SPOILT_ROWS = 0.0008, 4
#: Cells of one column within so many rows count once.
_EPISODE_ROWS = 50
#: The confidence of a plainly wrong number, of one in a spoilt table, and of a doubtful one there.
_IF_PLAIN, _IF_PLAIN_AND_SPOILT, _IF_DOUBTFUL = 0.85, 0.95, 0.8
#: Only the rows with scores above these quantiles are looked into.
_SUSPECT, _SUSPECT_IF_SPOILT, _STUDIED_ROWS = 0.985, 0.95, 20_000


@dataclass(frozen=True, eq=False)
class RuledOut(Rule):
    kind = FaultKind.RANGE
    mends_training = False

    columns: list[Column]  # all of them
    least_score: float
    is_spoilt: bool  # The table evidently has wrong numbers, so a doubtful one is likely to be another.

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        if not any(column.is_quantity for column in training.columns):
            return
        studied = training.shuffled[:_STUDIED_ROWS]
        scores = training.scores_if(studied, {})
        least, if_spoilt = np.quantile(scores, [_SUSPECT, _SUSPECT_IF_SPOILT]).tolist()
        spoilt = cls(list(training.columns), if_spoilt, is_spoilt=True)
        elsewhere = [(j, position) for j, position in training.lone_faults if not training.columns[j].is_text]
        is_spoilt = len({j for j, _ in elsewhere}) > 1 and _are_many(elsewhere, len(training))
        if is_spoilt:
            found = blamed_numbers(training, studied[scores >= if_spoilt], _DOUBTFUL_ODDS)
            doubtful = [(each.column, training.positions[each.row]) for each in found if spoilt._confidence(each)]
            is_spoilt = _are_many(doubtful, len(studied))
        yield spoilt if is_spoilt else cls(spoilt.columns, least, is_spoilt=False)

    def check(self, rows: Rows) -> Iterator[Break]:
        suspects = np.flatnonzero((rows.scores() >= self.least_score) & ~rows.malformed)
        for blamed in blamed_numbers(rows, suspects, _DOUBTFUL_ODDS if self.is_spoilt else _SLIP_ODDS):
            if confidence := self._confidence(blamed):
                column = self.columns[blamed.column]
                meant = _slip_for(blamed, column)
                estimate = column.phrasing.parsable(blamed.expected, blamed.high - blamed.low)
                expected = estimate if meant is None else column.written(meant)
                yield Break(np.array([blamed.row]), blamed.column, confidence, blamed, expected, meant or np.nan)

    def _confidence(self, blamed: Blamed) -> float | None:
        """None if it is no fault."""
        column = self.columns[blamed.column]
        if not column.is_quantity or (usual := column.profile.usual) is None or blamed.reaches < _DOUBTFUL_REACHES:
            return None
        is_slip, span = _slip_for(blamed, column) is not None, usual.high - usual.low
        if not is_slip and abs(blamed.value - blamed.expected) < _LEAST_ERROR * span:
            return None
        if _goes_round(blamed, column):
            return None
        may_be_a_record = blamed.value > usual.high and not is_slip
        widest = min(_PINNED * span, (usual.middle - usual.low) or np.inf)  # A long tail makes any range look narrow.
        is_far = blamed.reaches >= (_RECORD_REACHES if may_be_a_record else _PLAIN_REACHES)
        # What is mostly near zero, such as a count of complaints, is now and then large.
        is_far &= self.is_spoilt or not (blamed.low <= 0 <= usual.low and blamed.value > blamed.high)
        is_pinned = is_far and 0 < blamed.high - blamed.low <= widest
        is_far_slip = is_slip and blamed.odds >= _SLIP_ODDS and blamed.reaches >= _PLAIN_REACHES
        if is_far_slip or (blamed.odds >= _PLAIN_ODDS and (is_pinned or is_slip)):
            return _IF_PLAIN_AND_SPOILT if self.is_spoilt else _IF_PLAIN
        return _IF_DOUBTFUL if self.is_spoilt and not may_be_a_record else None

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        blamed: Blamed = found.evidence
        column, names = self.columns[blamed.column], [self.columns[j].name for j in blamed.given]
        given = f", given its {joined(names)}" if names else ""
        expected = column.phrasing.between(blamed.low, blamed.high)
        note = f"{column.name} is {value}, where the model expects {expected}{given}."
        if peers := peers_of(blamed, self.columns, counted.sample.values):
            note += " " + _of_peers(peers, column, Counted(counted.counts, counted.sample.adjective))
        return (
            note
            if _slip_for(blamed, column) is None
            else f"{note} It looks like a slip for {column.shown(found.mended)}."
        )

    @property
    def watched(self) -> list[Column]:
        return [column for column in self.columns if column.is_quantity]


def _are_many(cells: list[tuple[int, int]], rows: int) -> bool:
    """Each is a column and a position. Those in neighbouring rows are one episode, such as a storm."""
    episodes = {(column, position // _EPISODE_ROWS) for column, position in cells}
    return len(episodes) >= max(_SPOILT_SHARE * rows, _SPOILT_ROWS)


def _of_peers(peers: LikeRows, column: Column, counted: Counted) -> str:
    alike, theirs = _between(peers.column, *peers.alike), _between(column, peers.low, peers.high)
    return f"{counted.have(peers.rows)} {alike}, and {peers.agreeing:,} of them have {theirs}."


def _between(column: Column, low: float, high: float) -> str:
    if low == high:
        return f"{column.name} {column.spoken(low)}"
    return f"{column.name} from {column.shown(low)} to {column.shown(high)}"


def _goes_round(blamed: Blamed, column: Column) -> bool:
    """Hour 23 is next to hour 0. Such a column has its median near its middle."""
    assert column.profile.usual
    low, middle, high = column.profile.usual
    ends, margin = sorted((blamed.value, blamed.expected)), _AT_AN_END * (high - low)
    is_cycle = (
        column.profile.decimals == 0 and abs(middle - (low + high) / 2) <= 2 * margin and ends[1] <= high + margin
    )
    return is_cycle and ends[0] <= low + margin and ends[1] >= high - margin


def _slip_for(blamed: Blamed, column: Column) -> float | None:
    is_narrow = 0 < blamed.high <= _NARROW * blamed.low
    meant = (column.scaled(blamed.value, factor) for factor in _FACTORS if is_narrow)
    return next((value for value in meant if blamed.low <= value <= blamed.high), None)
