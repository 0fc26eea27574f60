"""The first pass over one large file, shared among the workers of a cluster.

One task cuts the file into blocks, which is quick. Many then split and count a run of blocks each. The blocks are those
that threads would cut, and their counts are added in order, so the layout is the same and so is the first error.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple, TypeVar

import pyarrow as pa

from typicality.errors import DamageError
from typicality.tables.text.delimited.counting import CellCounter, Outline, Reading, count_blocks
from typicality.tables.text.delimited.lines.csv_blocks import Span
from typicality.tables.text.delimited.lines.sifting import UnnamedValuesError
from typicality.tables.text.delimited.spans import blocks_at, blocks_in_order
from typicality.tables.text.delimited.splitting import Rows
from typicality.tables.text.packing.archives import Opener, members
from typicality.tables.text.values.inference import SpellingCounts

_Result = TypeVar("_Result")
#: What the text itself can cause. A task returns these, as one from an earlier line may yet be found.
_BAD_TEXT = (DamageError, UnicodeError, UnnamedValuesError)
_MOST_RUN_BLOCKS = 64


class Crew(NamedTuple):
    """The workers that read one file."""

    open_file: Opener  # It works in any process.
    threads: int
    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # A task for each item.

    def call(self, work: Callable[[], _Result]) -> _Result:
        return self.map(operator.call, [work])[0]


class _Run(NamedTuple):
    spans: Sequence[Span]
    time_types: list[list[pa.DataType]] | None = None  # That the rows above leave each column, once that is known.


class _Counted(NamedTuple):
    outlines: list[Outline]
    censuses: list[SpellingCounts]
    tail: list[list[str]]
    error: Exception | None


def count_shared(crew: Crew, reading: Reading, counter: CellCounter) -> Iterator[Outline]:
    """As `count_blocks`, for the whole file."""
    spans, error = crew.call(partial(_cut, crew.open_file, reading))
    ending = [] if error else _ending(crew.open_file, reading, spans)
    spans = spans[: len(spans) - len(ending)]
    length = min(len(spans) // (2 * crew.threads) + 1, _MOST_RUN_BLOCKS)
    runs = [_Run(spans[k : k + length]) for k in range(0, len(spans), length)]
    count = partial(_count, crew.open_file, reading, counter.censuses)
    results: list[_Counted] = crew.map(count, runs)
    for result in results:
        yield from result.outlines
        if result.error:
            raise result.error
    if error:
        raise error
    misled = _misled_runs(runs, results, counter.censuses)
    recounted = dict(zip(misled, crew.map(count, list(misled.values())), strict=True))
    for k, result in enumerate(results):
        for census, later in zip(counter.censuses, recounted.get(k, result).censuses, strict=True):
            census.extend(later)
        counter.extend_tail(result.tail)
    yield from count_blocks(ending, reading, counter)


def _cut(open_file: Opener, reading: Reading) -> tuple[list[Span], Exception | None]:
    spans = []
    try:
        with members(open_file, reading.name) as found:
            for block in blocks_in_order(next(found), reading.encoding, reading.dialect):
                assert block.span is not None
                spans.append(block.span)
    except _BAD_TEXT as error:
        return spans, error
    return spans, None


def _ending(open_file: Opener, reading: Reading, spans: Sequence[Span]) -> list[Rows]:
    """The blocks from that of the last row on. That row may be a total, so it is counted after all the others."""
    blocks: list[Rows] = []
    with open_file() as file:
        for block in blocks_at(file, reversed(spans), reading.encoding, reading.dialect):
            try:
                blocks.insert(0, reading.filled_rows(block))
            except _BAD_TEXT:
                return []  # A task will meet it again, in its turn.
            if len(blocks[0].marks):
                break
    return blocks


def _count(open_file: Opener, reading: Reading, blank: list[SpellingCounts], run: _Run) -> _Counted:
    counter, outlines = CellCounter(deepcopy(blank), None), []
    for census, time_types in zip(counter.censuses, run.time_types or (), strict=False):
        census.time_types = time_types
    try:
        with open_file() as file:
            blocks = map(reading.filled_rows, blocks_at(file, run.spans, reading.encoding, reading.dialect))
            for outline in count_blocks(blocks, reading, counter):
                outlines.append(outline)
    except _BAD_TEXT as error:
        return _Counted(outlines, [], [], error)
    counter.count_rest()
    return _Counted(outlines, counter.censuses, counter.tail, None)


def _misled_runs(runs: list[_Run], results: list[_Counted], blank: list[SpellingCounts]) -> dict[int, _Run]:
    """The runs that took a column for a type of time which a row above had ruled out, to be counted again."""
    misled, left = {}, [census.time_types for census in blank]
    for k, result in enumerate(results):
        pairs = list(zip(result.censuses, left, strict=True))
        if not all(census.can_follow(time_types) for census, time_types in pairs):
            misled[k] = runs[k]._replace(time_types=left)
        left = [[each for each in time_types if each in census.time_types] for census, time_types in pairs]
    return misled
