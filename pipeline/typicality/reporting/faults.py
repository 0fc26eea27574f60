"""The faults that a report leads with: where they lie, and a small chart beside each numeric one."""

from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.records import FaultGroupRecord, FaultRecord
from typicality.reporting import text
from typicality.reporting.charts import SIDE, Axis
from typicality.reporting.subject import Subject
from typicality.reporting.wording import fault_heading

_CHARTED, _BARS, _MAPPED_COLUMNS = 40, 48, 40
#: A value further than this many times the usual range beyond it is drawn at the chart's end.
_REACH = 3


class Mark(NamedTuple):
    at: float  # as a percentage of the chart's width
    label: str


class Strip(NamedTuple):
    """A column's histogram, with an example's value and what was expected."""

    bars: str  # an SVG path
    low: Mark
    high: Mark
    value: Mark
    expected: Mark | None


class Entry(NamedTuple):
    heading: str
    faults: int
    examples: list[FaultRecord]
    strip: Strip | None
    dismissal: list[str]  # the lines for a job file


class Stretch(NamedTuple):
    faults: int
    shade: float  # from 0 to 1


class MapLine(NamedTuple):
    """The faults of one column, along the table."""

    name: str
    faults: int
    stretches: list[Stretch]


def entries(subject: Subject) -> list[Entry]:
    found = []
    for k, group in enumerate(subject.record.get("fault_groups", [])):
        strip = _strip(subject, group) if k < _CHARTED else None
        found.append(Entry(fault_heading(group), group["count"], group["examples"], strip, _dismissal(group)))
    return found


def _dismissal(group: FaultGroupRecord) -> list[str]:
    keys = {
        "column": group["column"],
        "kind": group["kind"],
        "value": group["column"] and group["examples"][0]["value"],
    }
    return ["[[dismiss]]", *(f"{key} = {_toml(value)}" for key, value in keys.items() if value is not None)]


def _toml(value: str) -> str:
    """A job file takes a single dollar sign for the start of a variable."""
    letters = (each if each.isprintable() and each not in '"\\' else f"\\U{ord(each):08X}" for each in value)
    return '"' + "".join(letters).replace("$", "$$") + '"'


def fault_map(subject: Subject) -> list[MapLine]:
    """The columns with the most faults, in the table's order."""
    counts: dict[str | None, np.ndarray] = {}
    for group in subject.record.get("fault_groups", []):
        counts[group["column"]] = counts.get(group["column"], 0) + np.array(group["by_stretch"])
    shown = sorted(counts, key=lambda name: -counts[name].sum())[:_MAPPED_COLUMNS]
    places: dict[str | None, int] = {each["column"]: j for j, each in enumerate(subject.record.get("columns", []))}
    most = max((int(line.max()) for line in counts.values()), default=1)
    return [
        MapLine(
            "whole rows" if name is None else name,
            int(counts[name].sum()),
            [Stretch(n, round(0.3 + 0.7 * np.log1p(n) / np.log1p(most), 2) if n else 0) for n in counts[name].tolist()],
        )
        for name in sorted(shown, key=lambda name: places.get(name, -1))
    ]


def _strip(subject: Subject, group: FaultGroupRecord) -> Strip | None:
    rulebook, example = subject.model.learn_rules(), group["examples"][0]
    column = next((each for each in rulebook.columns if each.name == group["column"]), None)
    value, expected = _number(example["value"]), _number(example["expected"])
    if column is None or value is None or column.feature.kind != "number" or not column.profile.usual:
        return None
    values = column.profile.clean(rulebook.sample[column.index])
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.02, 0.98], method="nearest").tolist() if len(values) else (0, 0)
    if not 0 < (span := high - low) < 1e300:
        return None
    ends = np.clip([value, low if expected is None else expected], low - _REACH * span, high + _REACH * span)
    axis = Axis("", min(low, ends.min()) - span / 8, max(high, ends.max()) + span / 8, [])

    def mark(at: float) -> Mark:
        return Mark(round(100 * float(axis.share(at)), 1), text.number(at, 4))

    return Strip(_bars(values, axis), mark(low), mark(high), mark(value), None if expected is None else mark(expected))


def _bars(values: Floats, axis: Axis) -> str:
    counts = np.histogram(axis.share(values[(axis.low <= values) & (values <= axis.high)]), _BARS, (0, 1))[0]
    width, heights = SIDE / _BARS, np.sqrt(counts / counts.max()) * SIDE
    return "".join(f"M{k * width:.0f},{SIDE}v-{h:.0f}h{width - 2:.0f}V{SIDE}z" for k, h in enumerate(heights) if h)


def _number(cell: str | None) -> float | None:
    try:
        return number if np.isfinite(number := float(cell or "")) else None
    except ValueError:
        return None
