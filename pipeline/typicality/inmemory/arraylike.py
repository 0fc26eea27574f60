"""Arrays, tables and Dask collections as the blocks that a method takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from typicality.christoffel.arrays import Floats, take_rows
from typicality.christoffel.kernels.transforms import apply_transform
from typicality.detection.block import Block
from typicality.engine.fit_arrays import LazyBlocks
from typicality.errors import InputError, listing
from typicality.inmemory.frames import with_times_in_seconds
from typicality.inmemory.raw import raw_block, raw_table
from typicality.model.definition import Variables
from typicality.settings import is_table
from typicality.tables.convert import take

_CHUNK_VALUES = 2**22
#: The positions set aside for a partition whose length is not known until it is read.
_UNKNOWN_SPAN = 2**36


def to_block(transforms: Sequence[str], data: Any) -> Floats:
    """Rows as a transformed block. Unlike the commands, this refuses a value that it cannot use."""
    plain = isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "fiu"
    if not plain:
        data = check_array(with_times_in_seconds(data), ensure_all_finite=False, ensure_min_samples=0)
    if data.shape[1] != len(transforms):
        raise InputError(f"X has {data.shape[1]} features, but the model has {len(transforms)}.")
    x = np.array(data.T, dtype=np.float64, order="C")
    if not all(map(apply_transform, transforms, x, x)):
        column, row = np.argwhere(~np.isfinite(x))[0]
        domain = ", or at most -0.1, which log cannot take" if transforms[column] == "log" else ""
        raise InputError(
            f"feature {column} holds {data[row, column]}, and must not be NaN or infinite{domain}. Drop or impute it."
        )
    return x


def to_named_block(names: Sequence[str] | None, variables: Variables, data: Any) -> Floats:
    """`to_block` for one row or several, whose labels, if they have any, must be those of the fit."""
    if variables.raw:  # Only whole tables come this way, and their names have been checked.
        return raw_block(variables, raw_table(data)).x
    data = pd.Series(data) if isinstance(data, Mapping) else with_times_in_seconds(data) if is_table(data) else data
    labels = data.index if isinstance(data, pd.Series) else getattr(data, "columns", None)
    if names is not None and labels is not None and list(labels) != list(names):
        raise InputError(f"X has the features {listing(labels)}, but the model has {listing(names)}, in that order.")
    return to_block(variables.transforms, data if isinstance(data, pd.DataFrame) else np.atleast_2d(data))


def header_of(data: Any) -> Any:
    """One made-up row with the columns of a Dask collection, for scikit-learn to check names and width on."""
    if data.ndim != 2:
        raise InputError(f"X must have two dimensions, and has {data.ndim}.")
    if isinstance(data, da.Array):
        return np.zeros((1, data.shape[1]))
    return pd.DataFrame(np.zeros((1, len(data.columns))), columns=data.columns)


def _block(variables: Variables, data: Any, weights: Any, start: int) -> Block:
    table = raw_table(data) if variables.raw else None
    x = None if variables.raw else to_block(variables.transforms, data)
    rows = None
    if weights is not None:
        weights = np.asarray(weights, dtype=np.float64)
        if weights.shape != (len(data),) or not np.all((weights >= 0) & (weights < np.inf)):
            raise InputError("sample_weight must hold one finite, non-negative number per row.")
        rows = np.flatnonzero(weights)
        weights = weights[rows]
    if x is not None:
        return Block(position=start, x=x if rows is None else take_rows(x, rows), weights=weights, offsets=rows)
    return replace(
        raw_block(variables, table if rows is None else take(table, rows), start), weights=weights, offsets=rows
    )


def blocks_of(data: Any, weights: Any, variables: Variables, start: int) -> LazyBlocks:
    lengths: list[Any]
    lazy = dask.is_dask_collection(data)
    if not lazy:
        bounds = range(0, len(data), step := max(_CHUNK_VALUES // len(variables.features), 1))
        parts = [dask.delayed(data[k : k + step], traverse=False) for k in bounds]
        lengths = [min(step, len(data) - k) for k in bounds]
    elif isinstance(data, da.Array):
        data = data.rechunk({1: -1})
        parts, lengths = data.to_delayed().ravel().tolist(), list(data.chunks[0])
    else:
        # A fit on the sample alone follows the rows' positions, so it is worth a pass to count them.
        parts = data.to_delayed()
        lengths = list(data.map_partitions(len).compute()) if variables.raw else [np.nan] * data.npartitions
    starts = np.cumsum([start, *(_UNKNOWN_SPAN if np.isnan(length) else length for length in lengths)]).tolist()
    chunk = dask.delayed(partial(_block, variables))
    pieces = zip(parts, _weight_parts(weights, lengths), starts, strict=False)
    return LazyBlocks([chunk(*piece) for piece in pieces], starts[-1] - start, None if lazy else "synchronous")


def _weight_parts(weights: Any, lengths: list[Any]) -> list[Any]:
    if weights is None:
        return [None] * len(lengths)
    if not np.isnan(lengths).any():
        if not dask.is_dask_collection(weights):
            weights = da.from_array(np.asarray(weights), name=False)
        elif not isinstance(weights, da.Array):
            weights = weights.to_dask_array(lengths=True)
        if weights.shape != (sum(lengths),):
            raise InputError(f"sample_weight has shape {weights.shape}, and X has {sum(lengths):,} rows.")
        weights = weights.rechunk((tuple(lengths),))
    if not dask.is_dask_collection(weights) or weights.npartitions != len(lengths):
        raise InputError("sample_weight must be a Dask collection with the same partitions as X.")
    return list(weights.to_delayed())


def map_rows(function: Callable[[Any], np.ndarray], data: Any, dtype: type, width: int | None) -> Any:
    """Apply a function of rows lazily. It returns one value per row, or `width` of them."""
    if isinstance(data, da.Array):
        data = data.rechunk({1: -1})
        if width is None:
            return data.map_blocks(function, drop_axis=1, meta=np.empty(0, dtype))
        return data.map_blocks(function, chunks=(data.chunks[0], (width,)), meta=np.empty((0, 0), dtype))
    shape = (np.nan,) if width is None else (np.nan, width)
    parts = [da.from_delayed(dask.delayed(function)(part), shape, dtype) for part in data.to_delayed()]
    return da.concatenate(parts, allow_unknown_chunksizes=True)
