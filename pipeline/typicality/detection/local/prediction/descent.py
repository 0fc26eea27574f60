"""Send rows down the four trees that judge them, sixteen rows at a time. For one row and one tree, this is:

    node = 1
    while node < leaves:
        node = 2 * node + (1 if terms[term_of(cuts[tree, node])] > cuts[tree, node] else 0)
    region = tree * leaves + node - leaves

Written so, the processor would guess half of the branches wrong. Instead each row has a lane of a vector.
Each level of a tree is then a choice among vectors that are in registers or in the cache, and no row branches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from typicality.christoffel.arrays import Bytes, Ints, Shorts, Singles
from typicality.christoffel.kernels.allocation import empty, flat_view, zeros
from typicality.christoffel.kernels.compiled import kernel, kernel_step
from typicality.christoffel.kernels.lanes import INT32, WIDTH, in_every_lane, instruction, lane_order, load, store
from typicality.christoffel.kernels.shuffles import transpose
from typicality.detection.local.prediction.folds import FOLDS

#: How many trees judge a row.
JUDGES = FOLDS // 2
#: One more level would find a little more, and double the model.
MOST_DEPTH = 8
#: The last four bits of a cut name the term that it cuts.
_TERM_BITS = WIDTH - 1
#: A narrow table cuts only terms below this, and is the faster for having fewer to choose among.
_FEW_TERMS = 4
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(INT32, WIDTH)
_INT64 = ir.IntType(64)


def cuts_with_terms(cuts: Singles, terms: Bytes) -> Singles:
    """Put each cut's term in its last bits. A cut lies midway between two values, so it can spare them.

    A tree of fewer than sixteen nodes is padded to fill a vector.
    """
    trees, nodes = cuts.shape
    padded = np.full((trees, max(nodes, WIDTH)), np.inf, np.float32)
    padded[:, :nodes] = (cuts.view(np.int32) & ~_TERM_BITS | terms).view(np.float32)
    return padded


@kernel
def find_regions(terms: Singles, fold: Ints, trees_by_fold: Ints, cuts: Singles, leaves: int, regions: Shorts) -> None:
    """Fill in the (rows, 4) regions that the rows reach in the four trees of their fold."""
    cut_bits, terms_cut = flat_view(cuts, np.int32), 0
    for k in range(len(cut_bits)):
        terms_cut |= cut_bits[k] & _TERM_BITS
    few_terms = terms_cut < _FEW_TERMS

    # A row's four regions are moved as one 64-bit word.
    words, reached = flat_view(regions, np.uint64), empty(WIDTH, np.uint64)
    tile, tiles = empty((WIDTH, WIDTH), np.float32), _tiles_by_fold(fold)
    for t in range(len(tiles)):
        for k in range(WIDTH):
            store(tile, k * WIDTH, load(terms, tiles[t, k] * WIDTH))
        transpose(tile, 0)
        _descend(tile, cuts, trees_by_fold, reached, fold[tiles[t, 0]], leaves, few_terms)
        for k in range(WIDTH):
            words[tiles[t, k]] = reached[k]


@kernel_step
def _tiles_by_fold(fold: Ints) -> np.ndarray:
    """(tiles, 16) row numbers. The rows of a tile share a fold, and a tile that is not full repeats its first row."""
    rows = empty(len(fold) + FOLDS * WIDTH, np.uint32)
    next_place, tiles = zeros(FOLDS, np.uint64), np.uint64(0)
    for i in range(len(fold)):
        at = next_place[np.uint64(fold[i])]
        if at % np.uint64(WIDTH) == 0:  # The fold needs a new tile.
            at = tiles * np.uint64(WIDTH)
            tiles += np.uint64(1)
            for k in range(WIDTH):
                rows[at + np.uint64(k)] = i
        rows[at] = i
        next_place[np.uint64(fold[i])] = at + np.uint64(1)
    return rows[: np.int64(tiles) * WIDTH].reshape(-1, WIDTH)


@instruction
def _descend(
    typing: Any, tile: Any, cuts: Any, trees_by_fold: Any, reached: Any, fold: Any, leaves: Any, few_terms: Any
) -> Any:
    """Write the four regions of each row of a tile to `reached`. The tile is (terms, rows)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        *arrays, fold, leaves, few_terms = args
        tile, cuts, trees_by_fold, reached = (
            context.make_array(kind)(context, builder, array)
            for kind, array in zip(signature.args, arrays, strict=False)
        )
        _, _, cpu_features = context.codegen().magic_tuple()
        emitter = _DescentEmitter(builder, tile.data, leaves, has_avx512="+avx512f" in cpu_features)

        own_trees = builder.gep(trees_by_fold.data, [builder.mul(fold, _INT64(JUDGES))])
        trees = [builder.load(builder.gep(own_trees, [_INT64(k)])) for k in range(JUDGES)]
        heaps = [builder.gep(cuts.data, [builder.mul(tree, builder.extract_value(cuts.shape, 1))]) for tree in trees]
        nodes = [cgutils.alloca_once_value(builder, _INTS(1)) for _ in trees]
        with builder.if_else(few_terms) as (if_few, otherwise):
            with if_few:
                emitter.walk(heaps, nodes, _FEW_TERMS)
            with otherwise:
                emitter.walk(heaps, nodes, WIDTH)
        regions = [emitter.region(tree, builder.load(node)) for tree, node in zip(trees, nodes, strict=True)]
        emitter.store_by_row(regions, reached.data)

    return types.void(tile, cuts, trees_by_fold, reached, types.int64, types.int64, types.boolean), emit


class _DescentEmitter:
    """Emits the LLVM instructions for one tile. A `heap` points to a tree's cuts, and a `node` has a lane a row."""

    def __init__(self, builder: Any, tile: Any, leaves: Any, *, has_avx512: bool) -> None:
        self.builder, self.tile, self.leaves, self.has_avx512 = builder, tile, leaves, has_avx512

    def walk(self, heaps: list[Any], nodes: list[Any], term_count: int) -> None:
        """Move the variables `nodes` from the root to the leaves. The trees step together, to hide their delays."""
        builder = self.builder
        terms = [self._vector_at(self.tile, k) for k in range(term_count)]
        for depth in range(MOST_DEPTH):
            level = range(1 << depth, 2 << depth)  # The nodes at this depth.
            with builder.if_then(builder.icmp_signed(">", self.leaves, _INT64(level.start))):
                for heap, variable in zip(heaps, nodes, strict=True):
                    node = builder.load(variable)
                    cut = self._cut_of_node(heap, node, level)
                    if len(level) < term_count:
                        # Near the root there are fewer nodes than terms to choose among.
                        value = self._one_of([self._term_of_node(heap, k) for k in level], node)
                    else:
                        value = self._one_of(terms, builder.bitcast(cut, _INTS))
                    goes_right = builder.zext(builder.fcmp_ordered(">", value, cut), _INTS)
                    builder.store(builder.add(builder.add(node, node), goes_right), variable)

    def region(self, tree: Any, leaf: Any) -> Any:
        """tree · leaves + leaf − leaves"""
        offset = self.builder.mul(self.builder.sub(tree, _INT64(1)), self.leaves)
        return self.builder.add(leaf, in_every_lane(self.builder, self.builder.trunc(offset, INT32)))

    def store_by_row(self, regions: list[Any], out: Any) -> None:
        """Interleave the four trees' regions, so that those of a row stand together."""
        builder = self.builder
        a, b, c, d = (builder.trunc(each, ir.VectorType(ir.IntType(16), WIDTH)) for each in regions)
        joined = lane_order(range(2 * WIDTH))
        interleaved = lane_order(tree * WIDTH + row for row in range(WIDTH) for tree in range(JUDGES))
        first_two, last_two = builder.shuffle_vector(a, b, joined), builder.shuffle_vector(c, d, joined)
        by_row = builder.shuffle_vector(first_two, last_two, interleaved)
        builder.store(by_row, builder.bitcast(out, by_row.type.as_pointer()), align=4)

    def _term_of_node(self, heap: Any, node: int) -> Any:
        """Every row's value of the term that this one node cuts."""
        builder = self.builder
        cut = builder.load(builder.gep(heap, [_INT64(node)]))
        term = builder.and_(builder.bitcast(cut, INT32), INT32(_TERM_BITS))
        return self._vector_at(builder.gep(self.tile, [builder.mul(term, INT32(WIDTH))]), 0)

    def _cut_of_node(self, heap: Any, node: Any, level: range) -> Any:
        """The cut of each lane's node. AVX-512 permutes a level's cuts sooner than it can gather them."""
        builder = self.builder
        if not self.has_avx512:
            return self._lane_by_lane(node, lambda k: builder.load(builder.gep(heap, [k])))
        lines = [self._vector_at(heap, k) for k in range(level.start // WIDTH, max(level.stop // WIDTH, 1))]
        within_line = builder.and_(node, _INTS(WIDTH - 1))
        permuted = [self._lane_by_lane(within_line, partial(builder.extract_element, line)) for line in lines]
        return self._one_of(permuted, node, first_bit=WIDTH)

    def _one_of(self, options: list[Any], index: Any, first_bit: int = 1) -> Any:
        """In each lane, the option that the bits of the index name. Each bit in turn halves the options."""
        builder, bit = self.builder, first_bit
        while len(options) > 1:
            is_set = builder.icmp_signed("!=", builder.and_(index, _INTS(bit)), _INTS(0))
            options = [builder.select(is_set, odd, even) for even, odd in zip(options[::2], options[1::2], strict=True)]
            bit *= 2
        return options[0]

    def _lane_by_lane(self, indices: Any, value_at: Callable[[Any], Any]) -> Any:
        values = ir.Constant(_FLOATS, ir.Undefined)
        for k in map(INT32, range(WIDTH)):
            values = self.builder.insert_element(values, value_at(self.builder.extract_element(indices, k)), k)
        return values

    def _vector_at(self, data: Any, k: int) -> Any:
        place = self.builder.gep(data, [_INT64(k * WIDTH)])
        return self.builder.load(self.builder.bitcast(place, _FLOATS.as_pointer()), typ=_FLOATS, align=4)
