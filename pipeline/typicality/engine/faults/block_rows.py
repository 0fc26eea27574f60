"""A block of the table, as the rules take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.christoffel.kernels.search import find
from typicality.detection.block import WHOLE, Key
from typicality.detection.scorer import Detector
from typicality.engine.faults.cells import cells_at, digests_of
from typicality.engine.reading.blocks import TableBlock
from typicality.engine.reading.texts import texts_at
from typicality.model.definition import Variables
from typicality.rules.column import Column
from typicality.rules.rows import Digests, Judge, Rows, combined
from typicality.rules.training import group_label
from typicality.tables.convert import chunk_numbers, column_of, numbers_of


@dataclass(frozen=True, eq=False)
class Widening:
    """What the rules need of a block that scoring does not."""

    columns: Sequence[Column]
    variables: Variables  # those that scoring reads
    others: Sequence[str]  # the table's columns that the model does not know
    detectors: Mapping[Key, Detector]

    @cached_property
    def unscored(self) -> list[int]:
        return [j for j, name in enumerate(self.variables.features) if name in self.variables.unread]

    @cached_property
    def unscored_variables(self) -> Variables:
        raw = tuple(self.variables.raw[j] for j in self.unscored)
        names = tuple(feature.name for feature in raw)
        return replace(self.variables, features=names, groups=(), raw=raw, unread=frozenset())


class BlockRows(Rows):
    def __init__(self, block: TableBlock, scores: Floats, widening: Widening) -> None:
        self._table, self._widening, self._known_scores = block.wider or block.table, widening, scores
        raw, self._cells = np.empty((len(widening.columns), block.x.shape[1])), block.cells()
        raw[: len(block.x)] = block.x
        if widening.unscored:
            rest = TableBlock.of(block.position, self._table, widening.unscored_variables)
            raw[widening.unscored] = rest.x
            for j, cells in zip(widening.unscored, rest.cells(), strict=True):
                self._cells[j] = cells
        if block.codes is not None:
            groups = {text: value for value, text in widening.columns[-1].texts.items()}
            raw[-1] = np.array([groups.get(group_label(key), np.nan) for key in block.keys])[block.codes]
        raw[:, list(block.malformed)] = np.nan
        super().__init__(raw, block.position + np.arange(raw.shape[1]), _judges(block, widening.detectors))
        self.malformed[list(block.malformed)] = True
        self._matches: dict[tuple[int, str], Mask] = {}
        self._places: dict[int, Ints] = {}
        self._digests: dict[int, Digests] = {}

    def cells(self, column: int) -> pa.ChunkedArray:
        """As the table has them. A column that the shard lacks is null."""
        cells = self._cells[column]
        return pa.chunked_array([pa.nulls(len(self), pa.string())]) if cells is None else cells

    def scores(self) -> Floats:
        return self._known_scores

    def texts(self, column: int, rows: Ints) -> list[str]:
        return texts_at(self.cells(column), rows) if len(rows) else []

    def matches(self, column: int, pattern: str) -> Mask:
        if (column, pattern) not in self._matches:
            self._matches[column, pattern] = self._search(column, pattern) & self.has_text(column)
        return self._matches[column, pattern]

    def _search(self, column: int, pattern: str) -> Mask:
        """The labels that the model knows are searched once for all blocks, and only the others here."""
        known, values, cells = self._widening.columns[column], self.raw[column], self.cells(column)
        if not known.labels.complete:
            return np.concatenate([_matching(chunk, pattern) for chunk in cells.chunks])
        if column not in self._places:
            self._places[column] = find(known.whole_labels, values)
        places = self._places[column]
        found = np.append(known.matching(pattern), False).take(places)
        if len(new := np.flatnonzero((places < 0) & ~np.isnan(values))):
            found[new] = np.concatenate([_matching(chunk, pattern) for chunk in cells_at(cells, new).chunks])
        return found

    def digests(self, column: int) -> Digests:
        known = self._widening.columns[column]
        if known.is_group or (known.is_text and known.labels.complete):
            return super().digests(column)
        if column not in self._digests:
            self._digests[column] = digests_of(self.cells(column))
        return self._digests[column]

    def digests_of_the_rest(self) -> Digests:
        return combined([digests_of(column_of(self._table, name)) for name in self._widening.others], len(self))


def _matching(chunk: pa.Array, pattern: str) -> Mask:
    if chunk.null_count == len(chunk):
        return np.zeros(len(chunk), bool)
    if pa.types.is_dictionary(chunk.type):
        return _matching(chunk.dictionary, pattern).take(numbers_of(chunk.indices), mode="clip")
    text = chunk if chunk.type == pa.string() else chunk.cast(pa.large_string())
    return chunk_numbers(pc.match_substring_regex(text, pattern)) == 1


def _judges(block: TableBlock, detectors: Mapping[Key, Detector]) -> list[Judge]:
    if block.codes is None:
        return [Judge.of(detectors[None], np.ones(block.x.shape[1], bool))]
    served = [key if key in detectors else WHOLE for key in block.keys]
    keys = list(dict.fromkeys(served))
    which = np.array([keys.index(key) for key in served])[block.codes]
    return [Judge.of(detectors[key], which == k) for k, key in enumerate(keys)]
