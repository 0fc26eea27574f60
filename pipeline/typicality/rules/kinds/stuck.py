"""`stuck`: a run of one value, in time or row order, in a column that otherwise moves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.rows import Digests, Rows, combined
from typicality.rules.rule import Break, Counted, JointRule, Judged
from typicality.rules.training import Training

_MOST_COLUMNS, _MOST_SERIES, _TRIED_SERIES, _STUDIED_ROWS, _LEAST_ROWS, _LEAST_VALUES = 24, 1000, 6, 20_000, 100, 20
#: A column moves if no more than this share of its values repeat the one before, outside the long runs.
_MOST_REPEATS = 0.35
#: A shorter run is never a fault. Where more than this share of the rows are in longer ones, they are the column's way.
_LEAST_RUN, _MOST_STUCK = 8, 0.25
#: Rows are timed if a time moves on in this share of the steps. If not, repeats must be rarer, and a run longer.
_TICKING, _IF_UNTIMED = 0.9, (0.02, 16)
#: Calm spells outlast what chance would give, so a run must be this unlikely even at twice the usual rate of repeats.
_CHANCE = 1e-4
#: An order is taken if it shrinks the steps between neighbours to this share.
_SMOOTHER = 0.8
#: The rows of a series are judged in windows of about this many. A run that crosses an edge counts as two.
_WINDOW_ROWS = 2**20
_RECORD = [("key", "u8"), ("line", "i2"), ("may_repeat", "?"), ("time", "f8"), ("value", "f8"), ("position", "i8")]


class Line(NamedTuple):
    column: Column
    resting: Floats  # values at which it may well stay: a floor such as no rain, or a ceiling


class Run(NamedTuple):
    line: int
    rows: int


@dataclass(frozen=True, eq=False)
class Stuck(JointRule):
    """For each line, it counts the values that follow another, the repeats, those in long runs, and those runs."""

    kind = FaultKind.STUCK
    mends_training = False

    lines: list[Line]
    series: Column | None  # such as the sensor
    clock: Column | None  # None if the rows are in order already
    window: float  # of the clock, or in rows
    is_timed: bool  # Otherwise neighbours may be alike because the rows were sorted or grouped.

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        columns = [each for each in training.columns if each.is_quantity]
        columns = [each for each in columns if len(training.levels(each).values) >= _LEAST_VALUES][:_MOST_COLUMNS]
        if not columns or len(training) < _LEAST_ROWS:
            return
        series, clock = _smoothest_order(columns, training)
        clock = clock or (_clock_for_strays(training, series) if training.complete else None)
        order = _in_order(training.x, series, clock)
        times = [training.x[column.index, order] for column in training.columns if column.is_moment]
        is_timed, lines = any(map(_ticks, times)), []
        for column in columns:
            values = training.x[column.index, order]
            values = values[np.isfinite(values)]
            if np.mean(values[1:] == values[:-1]) <= _MOST_REPEATS + _MOST_STUCK:
                lines.append(Line(column, _resting_values(column, training)))
        span = np.ptp(training.levels(clock).values) if clock else training.table_rows
        if lines:
            yield cls(lines, series, clock, float(span * _WINDOW_ROWS / training.table_rows), is_timed)

    def records(self, rows: Rows) -> np.ndarray:
        return self._sorted_out(rows)[0]

    def count(self, rows: Rows) -> Ints:
        """Of the rows that have no record."""
        return self._sorted_out(rows)[1]

    def _sorted_out(self, rows: Rows) -> tuple[np.ndarray, Ints]:
        if self not in rows.worked_out:
            keys, order = self._keys(rows)
            parts = [self._of_line(k, rows, keys, order) for k in range(len(self.lines))]
            rows.worked_out[self] = tuple(map(np.concatenate, zip(*parts, strict=True)))
        return rows.worked_out[self]

    def _keys(self, rows: Rows) -> tuple[Digests, Ints | None]:
        """Of each row's series and window. And the rows in the order of those, if that is not the table's."""
        time = rows.x[self.clock.index] if self.clock else rows.positions
        windows = (np.floor(time / self.window) + 0.0).view(np.uint64)
        keys = combined([windows, *([rows.digests(self.series.index)] if self.series else [])], len(rows))
        if self.clock:
            return keys, np.flatnonzero(np.isfinite(time))
        return keys, np.argsort(keys, kind="stable") if self.series else None

    def _of_line(self, k: int, rows: Rows, keys: Digests, order: Ints | None) -> tuple[np.ndarray, Ints]:
        """Records for the long runs, and for those at the block's edges, which may go on in another block."""
        j = self.lines[k].column.index
        has_value = np.isfinite(rows.x[j]) & ~rows.faulty[j]
        own = np.flatnonzero(has_value) if order is None else order[has_value[order]]
        values, keys = rows.x[j].take(own), keys.take(own)
        starts, repeats = np.ones(len(own), bool), np.zeros(len(own), bool)
        if not self.clock:  # Otherwise its neighbours in time may be in any block.
            starts[1:], repeats[1:] = keys[1:] != keys[:-1], values[1:] == values[:-1]
            repeats &= ~starts
        sent = _worth_sending(starts, repeats)
        records = np.empty(len(sent), _RECORD)
        records["key"], records["line"], records["may_repeat"] = (
            keys[sent] + np.uint64(k),
            k,
            starts[sent] | repeats[sent],
        )
        records["value"], records["position"] = values[sent], rows.positions[own[sent]]
        records["time"] = rows.x[self.clock.index, own[sent]] if self.clock else 0
        return records, np.array(
            [len(own) - len(sent), np.count_nonzero(repeats) - np.count_nonzero(repeats[sent]), 0, 0]
        )

    def judge(self, records: np.ndarray) -> Judged:
        records = records[np.lexsort((records["position"], records["time"], records["key"]))]
        now, before = records[1:], records[:-1]
        follows = np.append(False, now["key"] == before["key"])
        repeats = follows & np.append(False, (now["value"] == before["value"]) & now["may_repeat"])
        firsts = np.flatnonzero(~repeats)
        lengths, counts, breaks = np.diff(firsts, append=len(records)), np.zeros((len(self.lines), 4), np.int64), []
        counts[:, 0], counts[:, 1] = (
            np.bincount(records["line"][each], minlength=len(counts)) for each in (follows, repeats)
        )
        for first, length in zip(
            firsts[lengths >= _LEAST_RUN].tolist(), lengths[lengths >= _LEAST_RUN].tolist(), strict=True
        ):
            line = self.lines[k := int(records["line"][first])]
            counts[k, 2:] += length - 1, 1
            if records["value"][first] not in line.resting:
                breaks.append(
                    Break(records["position"][first + 1 : first + length], line.column.index, 0.85, Run(k, length))
                )
        return Judged(breaks, counts.ravel())

    def settle(self, found: Break, counts: Ints) -> Break | None:
        steps, repeats, in_long_runs, long_runs = counts.reshape(-1, 4)[found.evidence.line]
        rate = (repeats - in_long_runs + 1) / (steps - in_long_runs + 1)
        is_unlikely = steps * (2 * rate) ** (found.evidence.rows - 1) <= _CHANCE
        most_repeats, least_run = (_MOST_REPEATS, _LEAST_RUN) if self.is_timed else _IF_UNTIMED
        if rate > _IF_UNTIMED[0]:  # Where long runs are many, a somewhat longer one is only a calmer spell.
            least_run = int(least_run * (1 + np.log2(long_runs)))
        moves = rate <= most_repeats and in_long_runs <= _MOST_STUCK * steps
        return found if is_unlikely and moves and found.evidence.rows >= least_run else None

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        run: Run = found.evidence
        steps, repeats, _, _ = counted.counts.reshape(-1, 4)[run.line]
        within = f" of one {self.series.name}" if self.series else ""
        order = f", in the order of {self.clock.name}" if self.clock else ""
        return (
            f"{self.lines[run.line].column.name} stays at {value} for {run.rows:,} values running{within}{order}. "
            f"It changes from one value to the next {1 - repeats / steps:.0%} of the time."
        )

    @property
    def watched(self) -> list[Column]:
        return [line.column for line in self.lines]


def _worth_sending(starts: Mask, repeats: Mask) -> Ints:
    """The rows of the runs that are long, or that start or end a series."""
    at_an_edge = starts | np.roll(starts, -1)
    repeating = np.flatnonzero(repeats)
    firsts, lasts = repeating[np.diff(repeating, prepend=-2) > 1] - 1, repeating[np.diff(repeating, append=-2) != 1]
    is_chosen = (lasts - firsts + 1 >= _LEAST_RUN) | at_an_edge[firsts] | at_an_edge[lasts]
    firsts, lengths = firsts[is_chosen], (lasts - firsts + 1)[is_chosen]
    at_an_edge[np.repeat(firsts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())] = True
    return np.flatnonzero(at_an_edge)


def _in_order(x: Floats, series: Column | None, clock: Column | None) -> Ints:
    return np.lexsort([np.arange(x.shape[1]), *(x[each.index] for each in (clock, series) if each)])


def _smoothest_order(columns: list[Column], training: Training) -> tuple[Column | None, Column | None]:
    """The series and the clock, if any, by which neighbouring rows are most alike."""
    x = training.x[:, :_STUDIED_ROWS]
    ranks = np.array([np.where((codes := training.levels(c).codes[: x.shape[1]]) < 0, np.nan, codes) for c in columns])
    ranks /= np.nanmax(ranks, axis=1, keepdims=True, initial=1)

    def roughness(series: Column | None, clock: Column | None) -> float:
        return float(np.nanmean(np.abs(np.diff(ranks[:, _in_order(x, series, clock)]))))

    labels = [
        column
        for column in training.columns
        if not (column.is_quantity or column.profile.role == "time")
        if 2 <= len(training.levels(column).values) <= min(_MOST_SERIES, len(training) / 50)
    ]
    best: tuple[Column | None, Column | None] = None, None
    least = roughness(*best)
    for clock in [None, *[column for column in training.columns if column.is_moment][:1]]:
        trials = {series: roughness(series, clock) for series in [None, *labels[:_TRIED_SERIES]]}
        series = min(trials, key=lambda series: trials[series] * (1 if series else _SMOOTHER))
        if trials[series] < _SMOOTHER * least and (clock is None or trials[series] < 0.5 * least):
            best, least = (series, clock), trials[series]
    return best


def _ticks(times: Floats) -> bool:
    """As a sensor's clock does, even in a sample of its rows. Mails and orders come at any time."""
    steps = np.diff(times[np.isfinite(times)])
    if not len(steps) or max(np.mean(steps > 0), np.mean(steps < 0)) < _TICKING:
        return False
    beats = np.abs(steps) / np.quantile(np.abs(steps[steps != 0]), 0.02, method="nearest")
    return bool(np.mean(np.abs(beats - beats.round()) <= 0.15) >= 0.6 and np.median(beats) <= 1000)


def _clock_for_strays(training: Training, series: Column | None) -> Column | None:
    """Rows that are mostly in the order of a time are put wholly so, where the table is small enough to be sorted."""
    for column in [each for each in training.columns if each.is_moment][:1]:
        rising = np.mean(np.diff(training.x[column.index, _in_order(training.x, series, None)]) > 0)
        if 0.6 <= rising <= 0.99:
            return column
    return None


def _resting_values(column: Column, training: Training) -> Floats:
    """Zero and the ends of the range, and any value that is common anyway."""
    levels = training.levels(column)
    common = levels.values[levels.counts >= 0.1 * levels.counts.sum()]
    return np.unique([0.0, levels.values[0], levels.values[-1], *common])
