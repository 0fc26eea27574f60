"""From a batch's outline to its figures. Those that compare it with others never count the batch itself."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence

from typicality.batches import gauges
from typicality.batches.gauges import Figure, Gauge, Reading, share
from typicality.batches.history import Batch, History
from typicality.batches.outline import DAY, ColumnOutline, Kind
from typicality.batches.past import Past

#: The ordinal of 1970-01-01.
_EPOCH = 719_163
_WATCHED_LABELS, _LEAST_LABEL_SHARE = 5, 0.05
_FEWEST_DIGESTS = 8
_Readings = Iterator[tuple[Gauge, Reading]]


def measure(batch: Batch, history: History, pasts: Mapping[str, Past]) -> dict[Figure, Reading]:
    readings = {Figure(gauge.name): reading for gauge, reading in _of_rows(batch, history)}
    for name, column in batch.outline.columns.items() if batch.outline and batch.rows else ():
        if not column.rows:
            continue
        found = [(gauges.MISSING, share(column.missing, column.rows))]
        kind, past = history.kinds[name], pasts[name]
        if kind in (Kind.NUMBER, Kind.TIME):
            found.append((gauges.UNREADABLE, share(column.unreadable, column.rows)))
        if column.present and kind is Kind.NUMBER:
            found += _of_numbers(column, past)
        elif column.present and kind is Kind.LABEL:
            found += _of_labels(column, past)
            for label in _watched_labels(column, past):
                readings[Figure(gauges.LABEL.name, name, label)] = share(column.count_of(label), column.present)
        elif column.present and kind is Kind.TIME:
            found += _of_times(name, column, past, batch, history)
        readings |= {Figure(gauge.name, name): reading for gauge, reading in found}
    return {figure: each for figure, each in readings.items() if all(map(math.isfinite, each))}


def _of_rows(batch: Batch, history: History) -> _Readings:
    if batch.rows and not batch.is_addition:
        yield gauges.ROWS, Reading(batch.rows, 1 / math.sqrt(batch.rows + typical_rows(history)) * math.sqrt(2))
    if not (outline := batch.outline) or not batch.rows:
        return
    if outline.hashed:
        yield gauges.REPEATED, share(outline.repeated, outline.hashed)
    if closest := most_alike(batch, history):
        yield gauges.SEEN_BEFORE, closest[1]
    if outline.scored is not None:
        yield gauges.UNSCORED, share(batch.rows - outline.scored, batch.rows)
    if outline.scored:
        yield gauges.FLAGGED, share(outline.flagged, outline.scored)


def typical_rows(history: History) -> float:
    rows = sorted(history.values(Figure(gauges.ROWS.name)))
    return rows[len(rows) // 2] if rows else 0


def most_alike(batch: Batch, history: History) -> tuple[Batch, Reading] | None:
    """The earlier batch that has the largest share of this one's rows, and that share."""
    best = None
    for other in history.batches:
        if not (other.digests and batch.digests):
            continue
        # Each keeps its lowest digests, so they can be compared only as far as the other's go.
        is_whole = len(other.digests) == other.rows >= _FEWEST_DIGESTS
        comparable = batch.digests if is_whole else batch.digests[: bisect_right(batch.digests, other.digests[-1])]
        if len(comparable) >= min(_FEWEST_DIGESTS, len(batch.digests)):
            found = share(len(set(other.digests).intersection(comparable)), len(comparable))
            if best is None or found.value >= best[1].value:
                best = other, found
    return best


def _of_values(column: ColumnOutline) -> _Readings:
    yield gauges.COMMONEST, share(max(column.counts, default=1), column.present)
    yield gauges.COPIES, share(column.present - column.distinct, column.present)


def _of_numbers(column: ColumnOutline, past: Past) -> _Readings:
    yield from _of_values(column)
    yield gauges.ZEROS, share(column.zeros, column.present)
    yield gauges.NEGATIVES, share(column.negatives, column.present)
    # Rows often come in clumps, such as one group's bookings, so a few distinct values are few witnesses.
    root = math.sqrt(min(column.present, 10 * column.distinct))
    spread = past.spread or column.spread
    yield gauges.LEVEL, Reading(column.level, spread / root, spread)
    if column.size:
        relative = min(column.spread / column.size, 1)
        yield gauges.SIZE, Reading(column.size, relative / math.sqrt(column.present - column.zeros))
    if column.spread:
        yield gauges.SPREAD, Reading(column.spread, 1 / root)
    if past.values:
        # Between the values that were seen, a new one has left the column's grid. Beyond them it is only a record.
        low, high = min(past.values), max(past.values)
        inside = [(v, n) for v, n in zip(column.values, column.counts, strict=True) if v and low < v < high]
        if inside:
            new = sum(count for value, count in inside if value not in past.values)
            yield gauges.NEW_VALUES, Reading(new / sum(count for _, count in inside), 1 / math.sqrt(len(inside)))


def _of_labels(column: ColumnOutline, past: Past) -> _Readings:
    yield from _of_values(column)
    if column.size and 2 * column.distinct > column.present:
        yield gauges.LENGTH, Reading(column.size, 0.5 / math.sqrt(column.present))
    if past.filled:
        known = sum(n for value, n in zip(column.values, column.counts, strict=True) if value in past.values)
        yield gauges.NEW_VALUES, share(column.present - known, column.present)
        yield from _of_shapes(column, past)


def _of_shapes(column: ColumnOutline, past: Past) -> _Readings:
    if column.shapes and past.shapes:
        new = sum(count for shape, (count, _) in column.shapes.items() if shape not in past.shapes)
        yield gauges.FORMAT, share(min(new, column.present), column.present)


def _watched_labels(column: ColumnOutline, past: Past) -> Sequence[str]:
    own = [(value, count / column.present) for value, count in zip(column.values, column.counts, strict=True)]
    common = past.shares.most_common(_WATCHED_LABELS) or own[:_WATCHED_LABELS]
    return [label for label, part in common if part >= _LEAST_LABEL_SHARE]


def _of_times(name: str, column: ColumnOutline, past: Past, batch: Batch, history: History) -> _Readings:
    yield from _of_shapes(column, past)
    if past.filled:
        seen = [any(hours) for hours in zip(*(each.hours for each in past.filled), strict=True)]
        new = sum(count for count, known in zip(column.hours, seen, strict=True) if not known)
        yield gauges.NEW_HOURS, Reading(new / column.present, 1 / math.sqrt(column.distinct))
    if batch.is_addition:
        return
    noise, step = column.spread / DAY / math.sqrt(column.present), usual_step(name, history)
    if batch.day is not None:
        yield gauges.LAG, Reading(column.median / DAY - (batch.day - _EPOCH), noise, step)
    if before := batch_before(name, batch, history):
        yield gauges.STEP, Reading((column.median - before[1].median) / DAY, noise, step)


def usual_step(name: str, history: History) -> float:
    """How many days a column of times moves on from batch to batch."""
    steps = sorted(history.values(Figure(gauges.STEP.name, name)))
    return max(steps[len(steps) // 2], 0.0) if steps else 0.0


def batch_before(name: str, batch: Batch, history: History) -> tuple[Batch, ColumnOutline] | None:
    """The latest batch with times in this column, among those that should have come before this one."""
    for other in history.batches[::-1]:
        is_later = other.day is not None and batch.day is not None and other.day > batch.day
        if not is_later and other.outline and (column := other.outline.columns.get(name)) and column.quantiles:
            return other, column
    return None
