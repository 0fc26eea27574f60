"""Add batches to the history as they are fitted, without judging them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from typicality.batches.case import Case
from typicality.batches.history import RECENT, Batch, History
from typicality.batches.judge import record
from typicality.engine.batches.outlining import outline_of, settle_kinds, watched_fields
from typicality.engine.batches.sampling import Sampler, Taken
from typicality.engine.reading.source import Source
from typicality.model.definition import Definition
from typicality.model.watch import batches_of
from typicality.tables.shards import Shard
from typicality.tables.table import Table

#: A call that did not ask for checks spends no more on them than this: so many outlines of columns, and so many
#: cells read that the fit does not need.
_UNASKED_OUTLINES, _UNASKED_CELLS = 1000, 2**22


def deliveries_of(shards: Sequence[Shard], definition: Definition, history: History) -> list[tuple[Batch, Table]]:
    by_name, found = {shard.file.identity: shard for shard in shards}, []
    for batch in batches_of((shard.file for shard in shards), definition, history):
        found.append((batch, table := Table([by_name[name] for name in batch.shards])))
        batch.rows = table.rows
    return found


@dataclass
class Recorder:
    history: History
    definition: Definition
    table: Table
    deliveries: list[tuple[Batch, Table]]  # those that the history has room for
    outlined: int  # how many of the latest
    reads_all: bool  # the columns, and not only the features
    is_reading_more: bool = False  # whether a read of more columns than the fit needs is under way

    @classmethod
    def of(
        cls,
        table: Table,
        definition: Definition,
        history: History,
        excluded: Collection[str],
        *,
        is_asked: bool,
        may_widen: bool,
    ) -> "Recorder":
        settle_kinds(table, history, definition.variables, excluded)
        deliveries = deliveries_of(table.shards, definition, history)[-history.length :]
        outlined = history.length if is_asked else min(_UNASKED_OUTLINES // max(len(history.kinds), 1), 3 * RECENT)
        is_small = table.rows * len(table.columns) <= _UNASKED_CELLS
        return cls(
            history, definition, table, deliveries, outlined, is_asked or (may_widen and is_small and outlined > 0)
        )

    def plan(self, source: Source) -> tuple[Source, Sampler]:
        fields = watched_fields(self.table, self.history) if self.reads_all and self.table.rows else {}
        first = max(len(self.deliveries) - self.outlined, 0)
        batches = {k: table.shards for k, (_, table) in enumerate(self.deliveries) if k >= first}
        sampler = Sampler.of(batches, {name: self.history.kinds[name] for name in fields})
        wider = source.widened(self.table, source.variables, fields.values()) if fields else source
        self.is_reading_more = len(wider.wider or ()) > len(source.schema)
        return wider if self.is_reading_more else source, sampler

    def finish(self, taken: dict[int, Taken]) -> None:
        self.is_reading_more = False
        for k, (batch, table) in enumerate(self.deliveries):
            if k in taken:
                batch.outline = outline_of(table, taken[k], self.history, self.definition.variables)
            self.history.add(record(Case(batch, self.history)))
