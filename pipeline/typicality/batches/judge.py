"""Ask each kind of problem in turn, and keep one problem for each cause."""

from collections.abc import Iterable, Sequence

import numpy as np

from typicality.batches import gauges
from typicality.batches.band import FEWEST
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.figures import typical_rows
from typicality.batches.gauges import Figure
from typicality.batches.history import Batch, History
from typicality.batches.kinds import columns, delivery, labels, missing, numbers, relations, scores, stuck, times
from typicality.batches.outline import Kind
from typicality.errors import listing

#: These follow from which rows came, so a batch that lacks many rows has them for that reason alone.
_OF_THE_MIX = {
    ProblemKind.STUCK,
    ProblemKind.SPREAD,
    ProblemKind.LOST_LABEL,
    ProblemKind.LABEL_MIX,
    ProblemKind.MISSING,
}
_OF_NOVELTY = gauges.NEW_VALUES, gauges.FORMAT, gauges.NEW_HOURS
_OF_THE_TABLE = {ProblemKind.ADDED, ProblemKind.LOST, ProblemKind.RENAMED}


def judge(case: Case) -> list[Problem]:
    with np.errstate(all="ignore"):
        if whole := delivery.whole_batch(case) or columns.all_lost(case):
            return [whole]
        if not case.batch.rows:
            return []
        found = _with_their_causes(case, list(delivery.problems(case)), _of_columns(case))
        last_resorts = (
            columns.turned_to_text,
            labels.lost_codes,
            labels.mixes,
            stuck.repeated_keys,
            relations.problems,
            scores.problems,
        )
        found = found or [problem for ask in last_resorts for problem in ask(case)][:1]
        return _gathered(found)


def _of_columns(case: Case) -> list[Problem]:
    """A column has one problem at most, and the plainest evidence comes first."""
    of_values = [*labels.problems(case), *stuck.problems(case), *numbers.problems(case), *times.problems(case)]
    absent = list(missing.problems(case))
    swaps = relations.swaps(case, {problem.column for problem in [*of_values, *absent] if problem.column})
    return _one_each([*columns.problems(case), *swaps, *absent, *of_values])


def _one_each(problems: Iterable[Problem]) -> list[Problem]:
    kept, taken = [], set[str | None]()
    for problem in problems:
        if taken.isdisjoint(names := {problem.column, *problem.others}):
            kept.append(problem)
            taken |= names
    return kept


def _with_their_causes(case: Case, of_rows: list[Problem], of_columns: list[Problem]) -> list[Problem]:
    """A lost label explains a short batch if the other labels' rows are all there. Otherwise it is the reverse."""
    lost = sorted((p for p in of_columns if p.kind is ProblemKind.LOST_LABEL), key=lambda p: -_lost_share(case, p))
    is_short = case.side(gauges.ROWS) < 0
    if lost and (not is_short or 4 * case.batch.rows > (1 - _lost_share(case, lost[0])) * typical_rows(case.history)):
        others = [each for each in of_columns if each.kind in _OF_THE_TABLE or each.kind is ProblemKind.TIME]
        rest = [each.column for each in of_columns if each is not lost[0] and each not in others]
        also = f" That may be why {listing(rest, 8)} changed too." if rest else ""
        return [*([] if is_short else of_rows), lost[0]._replace(message=lost[0].message + also), *others]
    if is_short:
        return [
            *of_rows,
            *(each for each in of_columns if each.kind not in _OF_THE_MIX and each.kind is not ProblemKind.LEVEL),
        ]
    return [*of_rows, *of_columns]


def _lost_share(case: Case, problem: Problem) -> float:
    column = case.outline.columns[problem.column or ""]
    return sum(part for label, part in case.pasts[problem.column or ""].shares.items() if not column.count_of(label))


def _gathered(problems: list[Problem]) -> list[Problem]:
    """Three or more of one kind have one cause, such as a failed join. So have two shifted times."""
    gathered = []
    for kind in dict.fromkeys(problem.kind for problem in problems):
        first, *rest = (problem for problem in problems if problem.kind is kind)
        if len(rest) < (1 if kind is ProblemKind.TIME else 2) or kind is ProblemKind.RENAMED:
            gathered += [first, *rest]
        else:
            also = f" The same goes for {listing((each.column for each in rest), 20)}."
            gathered.append(first._replace(message=first.message + also))
    return gathered


def record(case: Case, problems: Sequence[Problem] = ()) -> Batch:
    """Put the figures and the problems into the case's batch, ready for the history."""
    batch = case.batch
    # Beside only a few batches, much is new, and that would widen these bands for months.
    untimely = {each.name for each in _OF_NOVELTY} if len(case.recent) < FEWEST - 1 and not problems else set()
    batch.figures = {figure: each.value for figure, each in case.readings.items() if figure.gauge not in untimely}
    batch.problems = [
        {"kind": each.kind.value, "column": each.column, "batch": batch.name, "message": each.message}
        for each in problems
    ]
    if batch.problems:
        named = {each["column"] for each in batch.problems}
        with np.errstate(all="ignore"):
            batch.unusual = list(dict.fromkeys([*case.unusual(), *case.records_in(named)]))
    return batch


def unchecked(history: History) -> list[str]:
    """What the history is still too short to show."""
    sizes, outlined = len(history.values(Figure(gauges.ROWS.name))), len(history.recent())
    notes = []
    if not outlined:
        notes.append(
            "the model has no figures of earlier batches, so the values of the columns are judged only by their "
            "scores. Each update adds those figures."
        )
    elif outlined < FEWEST:
        notes.append(
            f"the model has figures of {outlined} earlier batch{'es' * (outlined > 1)}, so only gross changes in a "
            f"column are found. The others need {FEWEST}."
        )
    if sizes < 7:
        notes.append(f"the row count is judged after 7 batches, and the model has seen {sizes}.")
    watched = {name for outline in history.recent() for name in outline.columns}
    unseen = [name for name, kind in history.kinds.items() if name not in watched and kind is not Kind.EXCLUDED]
    if outlined and (unseen := [name for name in unseen if name in history.recent()[-1].names]):
        notes.append(f"the model has no figures yet of {listing(unseen)}. update --check adds them.")
    return notes
