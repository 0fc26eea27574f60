"""Send sixteen rows at a time down the four trees that judge them.

A tree is a heap of cuts, and the last four bits of a cut name the term that it cuts. Each row has a lane, and each
level of a tree is a choice among vectors that are already in registers or in the cache, so nothing branches on a row.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from typicality.christoffel.arrays import Ints
from typicality.christoffel.kernels.compiled import kernel
from typicality.christoffel.kernels.vectors import typed
from typicality.detection.local.core.lanes import WIDTH, load, store, transpose
from typicality.detection.local.core.stored import Bytes, Shorts, Singles
from typicality.detection.local.core.training import FOLDS

JUDGES = FOLDS // 2
#: One more level would find a little more, and double the model.
DEPTH = 8
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
#: Of the terms that a row's lane may have to choose among. A narrow table has few, and is the faster for it.
_FEW = 4


def named_cuts(cuts: Singles, terms: Bytes) -> Singles:
    """A cut lies midway between two values, so it can spare the bits. A node that is not split has term 0."""
    named = np.full((len(cuts), max(cuts.shape[1], WIDTH)), np.inf, np.float32)
    named[:, : cuts.shape[1]] = (cuts.view(np.int32) & -WIDTH | terms).view(np.float32)
    return named


@kernel
def route(terms: Singles, fold: Ints, judges: Ints, cuts: Singles, leaves: int, regions: Shorts) -> None:
    """Fill in the (rows, 4) regions. `judges` has the four trees of each fold."""
    tile, reached = np.empty((WIDTH, WIDTH), np.float32), np.empty(WIDTH, np.uint64)
    packed, bits, used = regions.reshape(-1).view(np.uint64), cuts.reshape(-1).view(np.int32), 0
    for k in range(len(bits)):
        used |= bits[k] & (WIDTH - 1)
    tiles = _tiles(fold)
    for t in range(len(tiles)):
        for k in range(WIDTH):
            store(tile, k * WIDTH, load(terms, tiles[t, k] * WIDTH))
        transpose(tile, 0)
        _descend(tile, cuts, judges, fold[tiles[t, 0]] * JUDGES, leaves, used < _FEW, reached)
        for k in range(WIDTH):
            packed[tiles[t, k]] = reached[k]


@kernel
def _tiles(fold: Ints) -> np.ndarray:
    """Rows in sixteens of one fold. The last tile of a fold is filled up with its first row."""
    ends = np.zeros(FOLDS, np.uint64)
    rows, tiles = np.empty(len(fold) + FOLDS * WIDTH, np.uint32), np.uint64(0)
    for i in range(len(fold)):
        at = ends[np.uint64(fold[i])]
        if at % np.uint64(WIDTH) == 0:
            at, tiles = tiles * np.uint64(WIDTH), tiles + np.uint64(1)
            for k in range(WIDTH):
                rows[at + np.uint64(k)] = i
        rows[at], ends[np.uint64(fold[i])] = i, at + np.uint64(1)
    return rows[: np.int64(tiles) * WIDTH].reshape(-1, WIDTH)


@typed
def _descend(typing: Any, tile: Any, cuts: Any, judges: Any, first: Any, leaves: Any, few: Any, reached: Any) -> Any:
    """Write the four regions of each row of a transposed tile. The trees step together, to hide each other's delays."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        tile, cuts, judges, reached = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 1, 2, 6)
        )
        first, leaves, few = args[3:6]
        permutes = "+avx512f" in context.codegen().magic_tuple()[2]
        trees = [builder.load(builder.gep(judges.data, [builder.add(first, first.type(k))])) for k in range(JUDGES)]
        heaps = [builder.gep(cuts.data, [builder.mul(tree, builder.extract_value(cuts.shape, 1))]) for tree in trees]
        nodes = [cgutils.alloca_once_value(builder, _INTS(1)) for _ in trees]
        with builder.if_else(few) as branches:
            for branch, width in zip(branches, (_FEW, WIDTH), strict=True):
                with branch:
                    terms = [_vector_at(builder, tile.data, k) for k in range(width)]
                    for level in range(DEPTH):
                        with builder.if_then(builder.icmp_signed(">", leaves, leaves.type(1 << level))):
                            for heap, node in zip(heaps, nodes, strict=True):
                                at = builder.load(node)
                                if 2 << level <= width:
                                    right = _each_node(builder, tile.data, heap, at, level, permutes)
                                else:
                                    right = _each_row(builder, terms, heap, at, level, permutes)
                                builder.store(builder.add(builder.add(at, at), builder.zext(right, _INTS)), node)
        offsets = [builder.mul(builder.sub(tree, tree.type(1)), leaves) for tree in trees]
        regions = [builder.add(builder.load(n), _splat(builder, o)) for n, o in zip(nodes, offsets, strict=True)]
        _store_by_row(builder, regions, reached.data)

    return types.void(tile, cuts, judges, types.int64, types.int64, types.boolean, reached), emit


def _each_node(builder: Any, tile: Any, heap: Any, node: Any, level: int, permutes: bool) -> Any:
    """The lanes that go right. Near the root there are fewer nodes than terms, so each node's term is fetched."""
    cuts = [builder.load(builder.gep(heap, [ir.IntType(64)(k)])) for k in range(1 << level, 2 << level)]
    names = [builder.and_(builder.bitcast(cut, _INTS.element), _INTS.element(WIDTH - 1)) for cut in cuts]
    rows = [builder.gep(tile, [builder.mul(name, name.type(WIDTH))]) for name in names]
    value = _one_of(builder, [_vector_at(builder, row, 0) for row in rows], node, 1)
    return builder.fcmp_ordered(">", value, _cuts_of(builder, heap, node, level, permutes))


def _each_row(builder: Any, terms: list[Any], heap: Any, node: Any, level: int, permutes: bool) -> Any:
    """The lanes that go right, where each chooses among all the terms."""
    cut = _cuts_of(builder, heap, node, level, permutes)
    return builder.fcmp_ordered(">", _one_of(builder, terms, builder.bitcast(cut, _INTS), 1), cut)


def _cuts_of(builder: Any, heap: Any, node: Any, level: int, permutes: bool) -> Any:
    """That of each lane's node. AVX-512 permutes a level's cuts sooner than it can gather them."""
    if permutes:
        parts = range((1 << level) // WIDTH, max((2 << level) // WIDTH, 1))
        lanes = builder.and_(node, _INTS(WIDTH - 1))
        lines = [_vector_at(builder, heap, part) for part in parts]
        picks = [_each_lane(builder, lanes, lambda k, line=line: builder.extract_element(line, k)) for line in lines]
        return _one_of(builder, picks, node, WIDTH)
    return _each_lane(builder, node, lambda k: builder.load(builder.gep(heap, [k])))


def _one_of(builder: Any, options: list[Any], index: Any, bit: int) -> Any:
    """In each lane, the option that the bits of the index name, from `bit` upwards."""
    while len(options) > 1:
        odd = builder.icmp_signed("!=", builder.and_(index, _INTS(bit)), _INTS(0))
        options, bit = [builder.select(odd, b, a) for a, b in zip(options[::2], options[1::2], strict=True)], 2 * bit
    return options[0]


def _each_lane(builder: Any, indices: Any, value_at: Any) -> Any:
    values = ir.Constant(_FLOATS, ir.Undefined)
    for lane in map(ir.IntType(32), range(WIDTH)):
        values = builder.insert_element(values, value_at(builder.extract_element(indices, lane)), lane)
    return values


def _vector_at(builder: Any, data: Any, k: int) -> Any:
    place = builder.gep(data, [ir.IntType(64)(k * WIDTH)])
    return builder.load(builder.bitcast(place, _FLOATS.as_pointer()), typ=_FLOATS, align=4)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_INTS(0), builder.trunc(value, ir.IntType(32)), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(0))


def _store_by_row(builder: Any, regions: list[Any], data: Any) -> None:
    def indices(values: Any) -> Any:
        return ir.VectorType(ir.IntType(32), len(values))(list(values))

    shorts = [builder.trunc(each, ir.VectorType(ir.IntType(16), WIDTH)) for each in regions]
    halves = [builder.shuffle_vector(*shorts[k : k + 2], indices(range(2 * WIDTH))) for k in (0, 2)]
    rows = builder.shuffle_vector(*halves, indices([k % JUDGES * WIDTH + k // JUDGES for k in range(JUDGES * WIDTH)]))
    builder.store(rows, builder.bitcast(data, rows.type.as_pointer()), align=4)
