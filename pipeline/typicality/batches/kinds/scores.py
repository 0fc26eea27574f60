"""What only the model sees: rows that break its rules, and rows that are unusual although each column is not."""

import math
from collections.abc import Iterator
from statistics import median

from typicality.batches import gauges, wording
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.gauges import Figure, Scale
from typicality.batches.outline import Kind

#: In standard errors, on the scale of shares.
_BEYOND_CHANCE = 4.0
_LEAST_FAULTY, _GROSSLY_FAULTY, _TIMES_TRAINED = 0.08, 0.5, 5


def _exceeds(count: int, rows: int, usual: float, errors: float = _BEYOND_CHANCE) -> bool:
    return bool(Scale.SHARE.of(count / rows) - Scale.SHARE.of(usual) > errors / math.sqrt(rows))


def _usual_flags(case: Case) -> list[float]:
    return case.earlier(gauges.FLAGGED) or [case.findings.expected_flags]


def is_suspect(case: Case) -> bool:
    """Whether so many rows are flagged that the rules are worth their cost."""
    flagged, scored = case.outline.flagged, case.outline.scored
    if not scored or flagged < _LEAST_FAULTY / 2 * scored:
        return False
    usual = _usual_flags(case)
    return _exceeds(flagged, scored, median(usual)) and flagged / scored > 1.5 * max(usual)


def problems(case: Case) -> Iterator[Problem]:
    findings, outline = case.findings, case.outline
    if findings.refusal:
        yield Problem(ProblemKind.UNREADABLE, None, findings.refusal)
    for fault in sorted(findings.faults, key=lambda fault: -fault.faults):
        least = max(_least_faulty(case, fault.column), _TIMES_TRAINED * fault.trained)
        if (
            fault.faults > least * fault.rows
            and _exceeds(fault.faults, fault.rows, fault.trained, 5)
            and _is_steady(case, fault.column)
        ):
            message = (
                f'{fault.column or "the batch"} has a fault of the kind "{fault.kind}" in '
                f"{wording.percent(fault.faults / fault.rows)} of the rows; the training rows had "
                f"{wording.percent(fault.trained)}. {fault.example}"
            )
            yield Problem(ProblemKind.FAULTS, fault.column, message)
    blame = f" {findings.blamed} is most to blame." if findings.blamed else ""
    if case.rose(gauges.UNSCORED, usual=0.25):
        unscored = outline.rows - (outline.scored or 0)
        message = f"{unscored:,} of {outline.rows:,} rows have no score; {case.had(gauges.UNSCORED)}."
        yield Problem(ProblemKind.SCORES, None, message)
    if not outline.scored:
        return
    count = f"{outline.flagged:,} of {outline.scored:,} rows are flagged"
    if _is_over_the_limit(case, outline.flagged, outline.scored):
        yield Problem(
            ProblemKind.SCORES, findings.blamed, f"{count}, above --max-flagged {findings.max_flagged:g}.{blame}"
        )
    elif case.rose(gauges.FLAGGED, usual=findings.expected_flags) and _is_steady(case, findings.blamed):
        usual = wording.span(_usual_flags(case), wording.percent)
        yield Problem(ProblemKind.SCORES, findings.blamed, f"{count}, where {usual} is usual.{blame}")


def _least_faulty(case: Case, name: str | None) -> float:
    """A few batches do not show how far a number wanders, so the rules that they give are too tight."""
    is_number = name is not None and case.history.kinds.get(name) is Kind.NUMBER
    return _GROSSLY_FAULTY if is_number and len(case.history.batches) < FEWEST else _LEAST_FAULTY


def _is_over_the_limit(case: Case, flagged: int, scored: int) -> bool:
    """By more than chance explains, and than the batch before had if that much has been accepted."""
    if not (limit := case.findings.max_flagged):
        return False
    if any(each.problems for each in case.history.batches):
        limit = max([limit, *case.history.values(Figure(gauges.FLAGGED.name))[-1:]])
    return _exceeds(flagged, scored, limit, 3)


def _is_steady(case: Case, name: str | None) -> bool:
    """A column that drifts, such as the month or the temperature, takes rows out of the model's sight on sound days."""
    if name is None or not (past := case.pasts.get(name)) or not past.filled:
        return name is None or not case.history.batches or not past or not past.all
    if case.history.kinds[name] is Kind.TIME or (past.is_stamp and not past.is_lopsided):
        return False
    if case.history.kinds[name] is not Kind.NUMBER:
        return True
    levels = case.earlier(gauges.LEVEL, name)
    return max(levels) - min(levels) <= past.spread
