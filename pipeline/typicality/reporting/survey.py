"""The one read of the scores behind a report. What it keeps does not grow with the rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.detection.block import Key
from typicality.detection.sample import priorities
from typicality.engine.job import Job
from typicality.engine.output_columns import FLAG, PVALUE, REASON, ROW, SCORE, SHARD
from typicality.engine.reading.blocks import TableBlock
from typicality.engine.reading.source import Source
from typicality.model.definition import Variables
from typicality.reporting import text
from typicality.reporting.evaluate import labels_of
from typicality.reporting.subject import Subject
from typicality.tables.convert import column_of, floats_of, take
from typicality.tables.tasks import Task, plan_tasks

_MANTISSAS = ["5" if k == 28 else f"{10 ** (k / 40):.2f}" for k in range(40)]
#: Round numbers, 40 to a decade. Bin k holds the scores above EDGES[k - 1], up to EDGES[k].
EDGES = np.array([mantissa + power for power in map("e{}".format, range(-300, 302)) for mantissa in _MANTISSAS], float)
TOP_ROWS = 20
_SAMPLED_ROWS = 2000
_SHOWN_FEATURES, _SHOWN_OTHERS = 6, 6


@dataclass(frozen=True, eq=False)
class Row:
    position: int
    group: Key
    x: Floats  # transformed; empty if the features were not written
    reason: str | None  # from the output


@dataclass(frozen=True, eq=False)
class Leader:
    """The first row to have one of the highest scores."""

    row: Row
    standing: float  # its score, or that over its group's threshold
    ties: int  # how many rows have it
    score: float
    flagged: bool
    cells: dict[str, str]


@dataclass
class Survey:
    #: For each bin of the standings: the rows, the flagged rows and the labelled outliers.
    counts: Ints = field(default_factory=lambda: np.zeros((3, len(EDGES) + 1), dtype=np.int64))
    caught: int = 0  # flagged, and labelled as outliers
    scored: Counter[Key] = field(default_factory=Counter)
    flagged: Counter[Key] = field(default_factory=Counter)
    highest: dict[Key, float] = field(default_factory=dict)
    leaders: list[Leader] = field(default_factory=list)
    sample: dict[int, Row] = field(default_factory=dict)  # of the flagged rows, by priority

    @classmethod
    def total(cls, parts: Sequence["Survey"]) -> "Survey":
        """The parts are in the table's order."""
        total = cls()
        leaders: dict[float, Leader] = {}
        for part in parts:
            total.counts += part.counts
            total.caught += part.caught
            total.scored.update(part.scored)
            total.flagged.update(part.flagged)
            total.highest |= {key: max(score, total.highest.get(key, 0)) for key, score in part.highest.items()}
            for leader in part.leaders:
                first = leaders.get(leader.standing)
                leaders[leader.standing] = replace(first, ties=first.ties + leader.ties) if first else leader
        total.leaders = [leaders[standing] for standing in sorted(leaders, reverse=True)[:TOP_ROWS]]
        drawn = sorted(chain.from_iterable(part.sample.items() for part in parts), key=lambda pair: pair[0])
        total.sample = dict(drawn[:_SAMPLED_ROWS])
        return total


@dataclass(frozen=True, eq=False)
class _Plan:
    source: Source
    cells: list[str]
    label: str | None
    has_reasons: bool
    units: dict[Key, float]  # what each group's scores are divided by
    usual_unit: float


def shown_columns(subject: Subject) -> list[str]:
    """The columns that the most unusual rows are listed with. Many features would hide the few that matter."""
    variables, columns = subject.variables, subject.scores.table.columns
    features = [name for name in variables.features if subject.kinds.get(name)]
    listed = {*variables.names, subject.label, *subject.record["added"]}
    others = [name for name in columns if name not in listed][:_SHOWN_OTHERS]
    outcomes = [name for name in (subject.label, PVALUE in subject.record["added"] and PVALUE) if name]
    return list(dict.fromkeys([*(features if len(features) <= _SHOWN_FEATURES else []), *outcomes, *others]))


def survey(job: Job, subject: Subject) -> Survey:
    table, added = subject.scores.table, subject.record["added"]
    groups = subject.variables.groups if subject.by else ()
    variables = subject.variables if subject.has_features and subject.is_drawn else Variables((), (), groups)
    cells = shown_columns(subject) + ([SHARD, ROW] if subject.scores.only_outliers else [])
    source = Source(table.schema([*variables.names, *cells, *added]), variables, strict=False)
    units = (subject.thresholds, subject.usual_threshold) if subject.relative else ({}, 1.0)
    plan = _Plan(source, cells, subject.label, REASON in added, *units)
    return job.read(
        "report", _survey, plan_tasks(table.shards, job.runner.threads, len(source.schema)), plan, Survey.total
    )


def _survey(task: Task, plan: _Plan) -> Survey:
    total = Survey()
    for block in plan.source.blocks(task):
        total = Survey.total([total, _survey_block(block, plan, total)])
    return total


def _survey_block(block: TableBlock, plan: _Plan, earlier: Survey) -> Survey:
    scores = floats_of(block.table[SCORE])
    scored, flags = ~np.isnan(scores), floats_of(block.table[FLAG]) == 1
    outliers = scored & (labels_of(block.table, plan.label) == 1 if plan.label else False)
    codes = np.zeros(len(scores), dtype=np.int32) if block.codes is None else block.codes
    units, highest = np.array([plan.units.get(key, plan.usual_unit) for key in block.keys]), np.zeros(len(block.keys))
    with np.errstate(over="ignore"):
        standings = np.minimum(scores / (units if block.codes is None else units[codes]), EDGES[-1])
    if block.codes is None:
        highest[0] = np.fmax.reduce(scores, initial=0)
    else:
        np.maximum.at(highest, codes[scored], scores[scored])

    def per_group(rows: Mask) -> Counter[Key]:
        counts = [np.count_nonzero(rows)] if block.codes is None else np.bincount(codes[rows], minlength=len(units))
        return +Counter(dict(zip(block.keys, map(int, counts), strict=True)))

    def rows_at(indices: Ints) -> list[Row]:
        reasons = take(block.table.select([REASON]), indices)[REASON].to_pylist() if plan.has_reasons else None
        return [
            Row(block.position + i, block.keys[codes[i]], block.x[:, i].copy(), reasons[k] if reasons else None)
            for k, i in enumerate(indices.tolist())
        ]

    def leader(standing: float, ties: int) -> Leader:
        index = int(np.argmax(standings == standing))
        values = {name: column_of(block.table, name)[index] for name in plan.cells}
        cells = {name: value.as_py() if name == SHARD else text.cell(value) for name, value in values.items()}
        return Leader(rows_at(np.array([index]))[0], standing, ties, float(scores[index]), bool(flags[index]), cells)

    ordered = np.sort(standings[scored])
    least = earlier.leaders[-1].standing if len(earlier.leaders) == TOP_ROWS else 0
    distinct, ties = _highest(ordered[np.searchsorted(ordered, least) :])
    candidates = np.flatnonzero(flags)
    priority = priorities(block.position, len(candidates), candidates)
    drawn = np.argsort(priority)[:_SAMPLED_ROWS]
    if len(earlier.sample) == _SAMPLED_ROWS:
        drawn = drawn[priority[drawn] < max(earlier.sample)]
    return Survey(
        np.array([_binned(ordered), *(_binned(np.sort(standings[rows])) for rows in (flags, outliers))]),
        int(np.count_nonzero(flags & outliers)),
        per_group(scored),
        per_group(flags),
        dict(zip(block.keys, highest.tolist(), strict=True)),
        list(map(leader, distinct.tolist(), ties.tolist())),
        dict(zip(priority[drawn].tolist(), rows_at(candidates[drawn]), strict=True)),
    )


def _highest(ordered: Floats) -> tuple[Floats, Ints]:
    """The last few distinct values of an ascending array, and how often each occurs."""
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))[-TOP_ROWS:]
    return ordered[starts], np.diff(starts, append=len(ordered))


def _binned(ordered: Floats) -> Ints:
    """Seeking the edges among ascending standings is far faster than seeking each standing among the edges."""
    counts = np.zeros(len(EDGES) + 1, np.int64)
    if len(ordered):
        first, last = np.searchsorted(EDGES, ordered[[0, -1]])
        below = np.searchsorted(ordered, EDGES[first:last], side="right")
        counts[first : last + 1] = np.diff(below, prepend=0, append=len(ordered))
    return counts
