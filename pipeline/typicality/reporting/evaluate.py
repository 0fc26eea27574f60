"""`evaluate`: measure scores against labels, overall and group by group."""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from typicality.christoffel.arrays import Floats
from typicality.detection.block import Key
from typicality.engine.job import Job
from typicality.engine.output_columns import ROW, SCORE, SHARD
from typicality.engine.reading.features import group_names
from typicality.engine.reading.inputs import open_table, require_rows
from typicality.errors import InputError, RunError
from typicality.progress import log
from typicality.records import Evaluation, Measures
from typicality.reporting.ranking import Histogram, Ranking, Zoom
from typicality.tables.convert import column_of, floats_of, group_codes
from typicality.tables.discover import discover
from typicality.tables.found import natural_order
from typicality.tables.names import Fields
from typicality.tables.output import Manifest, read_manifest
from typicality.tables.schema import is_number, plain_type
from typicality.tables.table import Table
from typicality.tables.tasks import Task, plan_tasks, read_task

#: Whose rows are ranked: () for the whole table, (key,) for a group.
Scope = tuple[Key, ...]
_MOST_BINS = 2**18  # of one histogram
_ALL_BINS = 2**20  # of all of them together
_ZOOM_BINS = 2**12  # the least that a scope gets when it is read again
_MOST_GROUPS = 2**15
_BLOCK_ROWS = 2**19
_CURVE_POINTS, _ALL_CURVE_POINTS = 300, 300_000


@dataclass(frozen=True, eq=False)
class Scores:
    """A table with a score column, and the record of the run that wrote it, if there is one."""

    table: Table
    record: Manifest

    @classmethod
    def open(cls, job: Job) -> "Scores":
        urls = job.settings.paths.input
        files = discover(urls, job.settings.running.storage)
        folders = {file.place.parent.path: file.place.parent for file in files}
        record = read_manifest(*folders.values()) if len(folders) == 1 else None
        table = open_table(job, files)
        table.column(SCORE, "Give the folder that run or score wrote.")
        return cls(table, record or {})

    @property
    def only_outliers(self) -> bool:
        return ROW in self.record["added"] if self.record else {SHARD, ROW} <= self.table.columns.keys()

    def kind(self, name: str) -> pa.DataType | None:
        """The type of a column or of a struct's member. None if it was not written."""
        try:
            return plain_type(Fields(self.table.schema([name])).find(name)[-1].type)
        except InputError:
            return None

    def label_column(self, name: str) -> str:
        name = self.table.spelling(name, "Check --label, and that the run's --keep included it.")
        if (kind := self.kind(name)) not in (pa.bool_(), pa.null()) and not (kind and is_number(kind)):
            raise InputError(f'the label "{name}" is {kind}. It must be true or 1 for an outlier, else false or 0.')
        return name


def labels_of(table: pa.Table, name: str) -> Floats:
    """1, 0, or NaN where there is no label."""
    labels = floats_of(column_of(table, name))
    if (wrong := (labels != 0) & (labels != 1) & ~np.isnan(labels)).any():
        raise InputError(
            f'the label "{name}" holds {labels[wrong][0]:g}. It must be true or 1 for an outlier, else false or 0.'
        )
    return labels


@dataclass(frozen=True, eq=False)
class _Pass:
    schema: pa.Schema
    score: str
    label: str
    by: tuple[str, ...]
    zooms: dict[Scope, Zoom] | None = None  # None on the first read, which counts everything


@dataclass
class _Counted:
    histograms: dict[Scope, Histogram] = field(default_factory=dict)
    left_out: Counter[str] = field(default_factory=Counter)


def evaluate(job: Job, scores: Scores, label: str, by: str | None) -> Evaluation:
    first = _plan(scores, label, by)
    tasks = plan_tasks(scores.table.shards, job.runner.threads, len(first.schema))
    counted = job.read("evaluate", _count, tasks, first, _merge)
    pending = {scope: Ranking(histogram.bins) for scope, histogram in counted.histograms.items()}
    _require_both_classes(pending[()], first.label)
    if left_out := counted.left_out.total():
        job.warn(f"{left_out:,} rows have no score or no label, and are left out of the evaluation.")
    points = min(_CURVE_POINTS, max(_ALL_CURVE_POINTS // len(pending), 10))
    measured: dict[Scope, Measures] = {}
    while pending:
        zooms: dict[Scope, Zoom] = {}
        room = min(_MOST_BINS, max(_ALL_BINS // len(pending), _ZOOM_BINS))
        for scope, ranking in list(pending.items()):
            if (zoom := ranking.zoom(room // 4)) is None:
                measured[scope] = _measures(pending.pop(scope), points if scope else _CURVE_POINTS)
            elif len(zooms) < _ALL_BINS // room:
                zooms[scope] = zoom
        if zooms:
            log.info("some scores are too close to rank in one read, so they are read again")
            recounts = job.read("evaluate", _count, tasks, replace(first, zooms=zooms), _merge).histograms
            pending |= {scope: _refined(pending[scope], zoom, recounts.get(scope)) for scope, zoom in zooms.items()}
    keys = sorted((scope[0] for scope in measured if scope), key=lambda key: (key is None, natural_order(key)))
    return {
        "label": first.label,
        **measured[()],
        "rows_without_score": counted.left_out["rows_without_score"],
        "rows_without_label": counted.left_out["rows_without_label"],
        "by": ",".join(first.by) or None,
        "groups": [{"group": key, **measured[(key,)]} for key in keys],
    }


def _plan(scores: Scores, label: str, by: str | None) -> _Pass:
    table = scores.table
    if scores.only_outliers:
        raise InputError(
            "these scores were written with --only-outliers, so the outliers that were missed are not among them. "
            "Score again without it to evaluate."
        )
    require_rows(table)
    if not ((kind := scores.kind(SCORE)) and is_number(kind)):
        raise InputError(f'"{SCORE}" is {kind}, and must be a number.')
    own = group_names(scores.record.get("by"), table.columns)
    given = [table.spelling(name, "Check --by.") for name in group_names(by, table.columns)]
    groups = tuple(given or (own if all(map(scores.kind, own)) else ()))
    for name in (name for name in groups if pa.types.is_nested(scores.kind(name))):
        raise InputError(f'"{name}" is {scores.kind(name)}, which cannot name groups. Give --by a plain column.')
    score, label = table.spelling(SCORE, ""), scores.label_column(label)
    return _Pass(table.schema([score, label, *groups]), score, label, groups)


def _count(task: Task, plan: _Pass) -> _Counted:
    counted = _Counted({(): Histogram.of(np.empty(0), np.empty(0, dtype=bool))} if plan.zooms is None else {})
    for _, table in read_task(task, plan.schema, _BLOCK_ROWS):
        scores, labels = floats_of(table[plan.score]), labels_of(table, plan.label)
        unscored, unlabelled = np.isnan(scores), np.isnan(labels)
        block = _Counted()
        block.left_out["rows_without_score"] = int(unscored.sum())
        block.left_out["rows_without_label"] = int((unlabelled & ~unscored).sum())
        for scope, rows in _scopes(table, plan.by, np.flatnonzero(~(unscored | unlabelled))):
            if plan.zooms is None or scope in plan.zooms:
                zoom = plan.zooms[scope] if plan.zooms else None
                block.histograms[scope] = Histogram.of(scores[rows], labels[rows] == 1, zoom)
        counted = _merge([counted, block])
    return counted


def _scopes(table: pa.Table, by: tuple[str, ...], rows: np.ndarray) -> Iterator[tuple[Scope, np.ndarray]]:
    yield (), rows
    if by:
        codes, keys = group_codes(table, by)
        sizes = np.bincount(codes[rows], minlength=len(keys))
        _check_groups(int(np.count_nonzero(sizes)))
        ordered, ends = rows[np.argsort(codes[rows], kind="stable")], np.cumsum(sizes)
        for code in np.flatnonzero(sizes):
            yield (keys[code],), ordered[ends[code] - sizes[code] : ends[code]]


def _check_groups(count: int) -> None:
    if count > _MOST_GROUPS:
        raise InputError(f"the --by column has more than {_MOST_GROUPS:,} distinct values. Group by a coarser one.")


def _merge(parts: list[_Counted]) -> _Counted:
    gathered: dict[Scope, list[Histogram]] = defaultdict(list)
    for part in parts:
        for scope, histogram in part.histograms.items():
            gathered[scope].append(histogram)
    _check_groups(len(gathered) - 1)
    merged = {scope: Histogram.merge(each) if len(each) > 1 else each[0] for scope, each in gathered.items()}
    # Small histograms leave the room that they do not use to the others.
    room, waiting = _ALL_BINS, len(merged)
    for scope in sorted(merged, key=lambda scope: len(merged[scope])):
        merged[scope] = merged[scope].within(min(max(room // waiting, 2), _MOST_BINS))
        room, waiting = room - len(merged[scope]), waiting - 1
    return _Counted(merged, sum((part.left_out for part in parts), Counter()))


def _refined(ranking: Ranking, zoom: Zoom, recount: Histogram | None) -> Ranking:
    finer = ranking.refined(zoom, recount) if recount else None
    if not finer or (finer.outliers, finer.inliers) != (ranking.outliers, ranking.inliers):
        raise RunError("the scores changed while they were being read. Run again once their writer has finished.")
    return finer


def _require_both_classes(ranking: Ranking, label: str) -> None:
    if not (rows := ranking.outliers + ranking.inliers):
        raise InputError(f'no row has both a score and a label in "{label}".')
    if not (ranking.outliers and ranking.inliers):
        raise InputError(
            f'"{label}" marks {"all" if ranking.outliers else "none"} of the {rows:,} scored rows as outliers, '
            "and the measures need rows of both kinds. Check --label."
        )


def _measures(ranking: Ranking, points: int) -> Measures:
    rows, outliers = ranking.outliers + ranking.inliers, ranking.outliers
    if not (ranking.outliers and ranking.inliers):
        return Measures(
            rows=rows, outliers=outliers, roc_auc=None, average_precision=None, error_bound=None, curve=None
        )
    largest = sys.float_info.max  # JSON has no infinity.
    return {
        "rows": rows,
        "outliers": outliers,
        "roc_auc": ranking.roc_auc(),
        "average_precision": ranking.average_precision(),
        "error_bound": float(ranking.doubts().sum()),
        "curve": {name: values.clip(-largest, largest).tolist() for name, values in ranking.curve(points).items()},
    }
