"""Each watched figure over the latest batches, with its usual band and the problems marked."""

import math
from collections import defaultdict
from datetime import date
from typing import NamedTuple

import numpy as np

from typicality.batches.band import FEWEST, Band, Series
from typicality.batches.case import chance_of
from typicality.batches.gauges import GAUGES, Figure, Reading, Scale
from typicality.batches.history import Batch, History
from typicality.records import ProblemRecord
from typicality.reporting import text
from typicality.reporting.charts import Axis, Chart

_MOST_CHARTS, _LEADING_CHARTS = 400, 6


class Watched(NamedTuple):
    """The figures of one column, or of the rows."""

    name: str
    charts: list[Chart]
    steady: list[str]  # those that have never moved, in words


class BatchSection(NamedTuple):
    shown: int
    held: int
    problems: list[tuple[ProblemRecord, bool]]  # each with whether it was accepted
    leading: list[Chart]  # the row count, and the figures behind the problems
    columns: list[Watched]
    left_out: int


def batch_section(history: History) -> BatchSection | None:
    batches = [each for each in [*history.batches, *history.held] if each.shards]
    if len(batches) < 3 and not history.held:
        return None
    if all(each.day for each in batches):
        batches.sort(key=lambda each: each.day or 0)
    troubled = [figure for batch in batches[::-1] for figure in _behind_problems(batch)]
    first = list(dict.fromkeys([Figure("rows"), *troubled]))
    every = dict.fromkeys([*first, *(figure for batch in history.batches[::-1] for figure in batch.figures)])
    charts, steady = defaultdict[str | None, list[Chart]](list), defaultdict[str | None, list[str]](list)
    drawn, left_out = dict[Figure, Chart](), 0
    for figure in (each for each in every if history.values(each)):
        values = {batch.figures[figure] for batch in batches if figure in batch.figures}
        if len(values) == 1 and figure not in first:
            form = text.percent if GAUGES[figure.gauge].scale is Scale.SHARE else text.number
            steady[figure.column].append(f"{_title(figure)}: {form(values.pop())}")
        elif len(drawn) < _MOST_CHARTS:
            drawn[figure] = _chart(figure, history, batches)
            charts[figure.column] += [] if figure in first[:_LEADING_CHARTS] else [drawn[figure]]
        else:
            left_out += 1
    held = {id(batch) for batch in history.held}
    return BatchSection(
        len(batches),
        len(held),
        [(problem, id(batch) not in held) for batch in batches[::-1] for problem in batch.problems],
        [drawn[figure] for figure in first[:_LEADING_CHARTS] if figure in drawn],
        [
            Watched(name or "The rows", charts[name], steady[name])
            for name in [None, *history.kinds]
            if charts[name] or steady[name]
        ],
        left_out,
    )


def _behind_problems(batch: Batch) -> list[Figure]:
    named = {problem["column"] for problem in batch.problems}
    return [figure for figure in batch.unusual if figure.column in named]


def _title(figure: Figure) -> str:
    title = GAUGES[figure.gauge].title
    return title if figure.label is None else f"{title} “{text.shortened(figure.label)}”"


def _chart(figure: Figure, history: History, batches: list[Batch]) -> Chart:
    gauge, places = GAUGES[figure.gauge], {id(batch): k for k, batch in enumerate(batches)}
    shown = [batch for batch in batches if figure in batch.figures]
    x, y = np.array([places[id(batch)] for batch in shown]), np.array([batch.figures[figure] for batch in shown], float)
    absorbed = [batch for batch in history.batches if figure in batch.figures]
    edges = _edges(figure, history, absorbed)
    is_log = gauge.scale is Scale.RATIO
    y, edges = (np.log10(np.maximum(each, 1e-300)) if is_log else each for each in (y, edges))
    extent = np.append(y, edges[np.isfinite(edges) & (np.abs(edges) < 299 if is_log else True)])
    low, high = float(extent.min()), float(extent.max())
    room = 0.05 * (high - low) or 0.05 * max(abs(high), 1)
    if gauge.scale is Scale.SHARE:
        axis = Axis.percent("share", min(max(1.2 * y.max(), float(np.median(edges[1])) if edges.size else 0, 0.01), 1))
    else:
        axis = (Axis.logarithmic if is_log else Axis.linear)(
            "log scale" if is_log else "value", low - room, high + room
        )
    ticks = [(float(k), _label(batches[k])) for k in range(0, len(batches), len(batches) // 4 + 1)]
    title = f"{text.shortened(figure.column)}: {_title(figure)}" if figure.column else _title(figure).capitalize()
    chart = Chart(title, Axis("batch", -0.5, len(batches) - 0.5, ticks), axis)
    if edges.size:
        along = np.array([places.get(id(batch), 0) for batch in absorbed], float)
        along, edges = np.append(along, len(batches)), np.c_[edges, edges[:, -1]]
        chart.outlines("area", [np.r_[np.c_[along, edges[0]], np.c_[along, edges[1]][::-1]]])
    chart.line("usual", x, y)
    chart.dots("usual", x, y)
    if (marked := np.array([figure in _behind_problems(batch) for batch in shown])).any():
        chart.dots("flagged big", x[marked], y[marked])
    return chart


def _edges(figure: Figure, history: History, absorbed: list[Batch]) -> np.ndarray:
    """The low and the high edge of the band at each absorbed batch, for a batch of the usual size."""
    gauge, series = GAUGES[figure.gauge], history.series(figure)
    if len(absorbed) < FEWEST:
        return np.empty((2, 0))
    usual = ~series.accepted if series.accepted.sum() < len(absorbed) - 1 else np.ones(len(absorbed), bool)
    settled = Series(series.values[usual], series.days[usual], series.accepted[usual])
    noise = 0.0 if gauge.scale is Scale.PLAIN else 1 / math.sqrt(np.median([batch.rows for batch in absorbed]))
    reading = Reading(0.0, noise, _unit(figure, history))
    with np.errstate(all="ignore"):
        band = Band.of(gauge, settled, history.days()[-1], reading, chance_of(gauge, len(absorbed[-1].figures)))
        centres = np.interp(np.arange(len(usual)), np.flatnonzero(usual), band.centres)
        return gauge.scale.back([centres - band.below, centres + band.above])


def _unit(figure: Figure, history: History) -> float:
    """What a gauge's least distances are counted in."""
    if GAUGES[figure.gauge].scale is not Scale.PLAIN:
        return 1.0
    values = history.values(Figure("spread" if figure.gauge == "level" else "step", figure.column))
    return max(float(np.median(values)), 0.0) if values else 0.0


def _label(batch: Batch) -> str:
    return date.fromordinal(batch.day).isoformat()[5:] if batch.day else batch.name[-12:]
