"""A column that has emptied, or filled."""

from collections.abc import Iterator

from typicality.batches import gauges, wording
from typicality.batches.case import Case, Problem, ProblemKind


def problems(case: Case) -> Iterator[Problem]:
    for name, column in case.outline.columns.items():
        if case.side(gauges.MISSING, name):
            rows = wording.rows_of(column.missing, column, case.batch.rows)
            yield Problem(ProblemKind.MISSING, name, f"{name} is missing in {rows}; {case.had(gauges.MISSING, name)}.")
