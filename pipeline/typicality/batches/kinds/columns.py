"""Columns that are added, lost, renamed or of another type."""

from collections.abc import Iterator
from difflib import SequenceMatcher

from typicality.batches import gauges, wording
from typicality.batches.case import Case, Problem, ProblemKind
from typicality.batches.outline import ColumnOutline, Kind
from typicality.errors import listing


def changes(case: Case) -> tuple[dict[str, str], list[str], list[str]]:
    """The old name of each renamed column, the lost columns and the added ones."""
    names, recent = case.outline.names, case.recent
    here = set(map(str.casefold, names))
    always = set.intersection(*(set(each.names) for each in recent)) if recent else set()
    usual = [name for name in (recent[-1].names if recent else ()) if name in always]
    usual = [name for name in usual if case.history.kinds.get(name) is not Kind.EXCLUDED]
    lost = [name for name in dict.fromkeys([*usual, *case.findings.needed]) if name.casefold() not in here]
    known = {name.casefold() for name in [*case.findings.needed, *case.history.names]}
    strange = [name for name in names if name.casefold() not in known]
    renamed = {}
    for old in lost:
        likeness = {new: _likeness(case, old, new) for new in strange if new not in renamed}
        if likeness and max(likeness.values()) >= 1:
            renamed[max(likeness, key=likeness.__getitem__)] = old
    watched = [name for name in strange if case.history.kinds.get(name) is not Kind.EXCLUDED]
    added = [name for name in watched if name not in renamed] if recent else []
    return renamed, [name for name in lost if name not in renamed.values()], added


def _likeness(case: Case, old: str, new: str) -> float:
    """From 1 on, they are taken for one column. That needs two of: a like name, the same place, and like values."""
    likeness = SequenceMatcher(None, old.casefold(), new.casefold()).ratio()
    if not case.recent:
        return likeness + 0.4
    before, now, past = case.recent[-1].names, case.outline.columns.get(new), case.pasts.get(old)
    if new.casefold().startswith(old.casefold()) or (
        old in before and before.index(old) == case.outline.names.index(new)
    ):
        likeness += 0.5
    if now and past and now.present and past.filled:
        if case.history.kinds[old] is not case.history.kinds[new]:
            return 0
        shares_values = any(value in past.values for value in now.values[:3] if value)
        overlaps = bool(now.quantiles and past.quantiles) and past.quantiles[1] <= now.median <= past.quantiles[-2]
        likeness += 0.5 * (shares_values or overlaps or bool(now.shapes.keys() & past.shapes))
    return likeness


def problems(case: Case) -> Iterator[Problem]:
    renamed, lost, added = changes(case)
    for new, old in renamed.items():
        message = f"there is no column {old}, and {new} is new. It was probably renamed."
        yield Problem(ProblemKind.RENAMED, old, message, [new])
    for name in lost:
        yield Problem(ProblemKind.LOST, name, f"there is no column {name}, which earlier batches had.")
    for name in added:
        yield Problem(ProblemKind.ADDED, name, f"{name} is a new column, which earlier batches did not have.")
    for name, column in case.outline.columns.items():
        past, kind = case.pasts[name], case.history.kinds[name]
        if not past.filled or column.missing == column.rows:
            continue
        if case.rose(gauges.UNREADABLE, name, usual=0):
            message = (
                f"{name} is not a {kind} in {wording.rows_of(column.unreadable, column, case.batch.rows)}, such as "
                f"{wording.shown(column.unreadable_example)}; {case.had(gauges.UNREADABLE, name)}."
            )
            yield Problem(ProblemKind.RETYPED, name, message)
        elif all(each.padded >= 3 for each in past.filled) and column.stored.endswith("numbers"):
            if sum(each.padded / each.present for each in past.filled) / len(past.filled) * column.present >= 12:
                message = (
                    f"{name} was text with leading zeros, such as {wording.shown(_padded_example(case, name))}, "
                    f"and is now a whole number, such as {next(iter(column.shapes.values()), (0, ''))[1]}."
                )
                yield Problem(ProblemKind.RETYPED, name, message)
        elif not any(_may_be_same(each.stored, column.stored) for each in past.filled):
            message = f"{name} holds {column.stored}, where earlier batches held {past.filled[-1].stored}."
            yield Problem(ProblemKind.RETYPED, name, message)


def all_lost(case: Case) -> Problem | None:
    """A file without its header, or one that is not the table at all."""
    names, usual = case.outline.names, case.recent[-1].names if case.recent else case.findings.needed
    known = {name.casefold() for name in [*usual, *case.history.names]}
    if not case.batch.rows or not names or len(usual) < 3 or any(name.casefold() in known for name in names):
        return None
    cause = " Its header line seems to be missing." if names[0] == "column_1" else ""
    message = f"it has none of the usual columns, such as {usual[0]}. It has {listing(names, 3)}.{cause}"
    return Problem(ProblemKind.LOST, None, message)


def turned_to_text(case: Case) -> Iterator[Problem]:
    """One stray cell is enough for that, and the output's earlier rows would be rewritten too."""
    if not (names := case.findings.turned_to_text):
        return
    columns = {name: case.outline.columns[name] for name in names if name in case.outline.columns}
    strays = {name: _stray_value(case, name, column) for name, column in columns.items()}
    name = next((name for name, value in strays.items() if value), names[0])
    if any(value == own for own, value in strays.items()):
        cause = "its header line comes again among its rows"
    elif value := strays.get(name):
        cause = f"{name} has values of another type, such as {wording.shown(value)}"
    elif name in columns:
        cause = f"{name} now holds {columns[name].stored.removeprefix('written ')}"
    else:
        cause = f"{name} has values of another type"
    message = f"{cause}. That would turn {listing(names, 8)} into text in the whole output."
    yield Problem(ProblemKind.RETYPED, name, message)


def _stray_value(case: Case, name: str, column: ColumnOutline) -> str:
    """One that is unlike the column's earlier values, if the sample has any."""
    past = case.pasts[name]
    if column.unreadable or case.history.kinds[name] is not Kind.LABEL:
        return column.unreadable_example
    return next((text for shape, (_, text) in column.shapes.items() if shape not in past.shapes), "")


def _may_be_same(before: str, now: str) -> bool:
    """A text file declares no types, so those that are guessed for it vary with its values."""
    return before == now or before.startswith("written") or now.startswith("written")


def _padded_example(case: Case, name: str) -> str:
    past = case.pasts[name]
    texts = [*(text for each in past.filled for _, text in each.shapes.values()), *sorted(past.values)]
    return next((text for text in texts if text.startswith("0")), past.example)
