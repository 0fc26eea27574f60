"""One value that has taken over a column, and keys that have begun to repeat."""

from collections.abc import Iterator
from statistics import median

from typicality.batches import gauges, wording
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.outline import ColumnOutline, Kind

#: One value in every row is a problem if the least varied batch so far would have given this many other rows.
_OTHER_ROWS = 10


def problems(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.NUMBER, Kind.LABEL):
        if past.is_stamp or not column.values:
            continue
        value, count = column.values[0], column.counts[0]
        if _has_taken_over(case, name, column) or _has_stopped(case, name, column):
            before = f"in {case.had(gauges.COMMONEST, name).replace(' had', ', the commonest value had')}"
        elif (
            case.rose(gauges.ZEROS, name)
            and max(case.earlier(gauges.ZEROS, name)) < 0.02
            and past.quantiles[1] > past.spread / 4
        ):
            value, count, before = 0.0, column.zeros, case.had(gauges.ZEROS, name)
        else:
            continue
        rows = wording.rows_of(count, column, case.batch.rows)
        what = f"has one value, {wording.shown(value)}," if column.distinct == 1 else f"is {wording.shown(value)}"
        yield Problem(ProblemKind.STUCK, name, f"{name} {what} in {rows}; {before}.")


def _has_taken_over(case: Case, name: str, column: ColumnOutline) -> bool:
    """A value that most rows have anyway may well fill a small batch."""
    if not case.rose(gauges.COMMONEST, name):
        return False
    usual = median(case.earlier(gauges.COMMONEST, name))
    return usual < 0.5 or (1 - usual) * column.present >= 2 * _OTHER_ROWS


def _has_stopped(case: Case, name: str, column: ColumnOutline) -> bool:
    if column.distinct > 1:
        return False
    earlier = case.earlier(gauges.COMMONEST, name)
    if len(earlier) < FEWEST or case.was_just_accepted(gauges.COMMONEST, name):
        return False
    return median(earlier) < 0.5 and max(earlier) < 0.8 and (1 - max(earlier)) * column.present >= _OTHER_ROWS


def repeated_keys(case: Case) -> Iterator[Problem]:
    for name, column, past in case.columns(Kind.NUMBER, Kind.LABEL):
        if (
            case.rose(gauges.COPIES, name)
            and max(case.earlier(gauges.COPIES, name)) == 0
            and len(past.filled) >= FEWEST
        ):
            rows = wording.rows_of(column.present - column.distinct, column, case.batch.rows)
            message = f"{name} repeats another row's value in {rows}, which it never did in earlier batches."
            yield Problem(ProblemKind.REPEATED_ROWS, name, message)
