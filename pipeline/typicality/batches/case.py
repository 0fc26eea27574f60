"""A new batch beside the history: all that a kind of problem needs to know."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from typicality.batches import wording
from typicality.batches.band import Band, Series
from typicality.batches.figures import measure
from typicality.batches.gauges import GAUGES, ROWS, Figure, Gauge, Scale
from typicality.batches.history import Batch, History
from typicality.batches.outline import ColumnOutline, Kind, Outline
from typicality.batches.past import Past

#: The chance that noise alone gives a sound batch a problem. The row count has half, and the rest share the other.
FALSE_ALARMS = 0.002


class ProblemKind(StrEnum):
    """The words are those of a result's `problems`."""

    NO_BATCH = "no batch"
    UNREADABLE = "unreadable"
    ROW_COUNT = "row count"
    REPEATED_ROWS = "repeated rows"
    REPEATED_BATCH = "repeated batch"
    ADDED = "added column"
    LOST = "lost column"
    RENAMED = "renamed column"
    RETYPED = "retyped column"
    SWAPPED = "swapped columns"
    MISSING = "missing"
    STUCK = "stuck"
    LEVEL = "level"
    SPREAD = "spread"
    NEW_VALUES = "new values"
    LOST_LABEL = "lost label"
    LABEL_MIX = "label mix"
    FORMAT = "format"
    TIME = "time"
    RELATION = "relation"
    FAULTS = "faults"
    SCORES = "scores"
    TAKEN_BACK = "taken back"


class Problem(NamedTuple):
    kind: ProblemKind
    column: str | None
    message: str
    others: Sequence[str] = ()  # the other columns that it accounts for


class FaultRate(NamedTuple):
    """The faults of one kind in one column, among some of a batch's rows."""

    column: str | None
    kind: str
    faults: int
    rows: int
    trained: float  # the share of the training rows that have such a fault
    example: str


@dataclass
class Findings:
    """What the model and its ledger say of a batch."""

    needed: Sequence[str] = ()  # the columns without which it cannot be scored
    refusal: str | None = None  # why it could not be read or scored
    copy_of: str | None = None  # an absorbed file with the same bytes
    blamed: str | None = None  # the column most to blame for its flagged rows, or for those with no score
    expected_flags: float = 0.01  # the share that the model's rule implies
    max_flagged: float | None = None
    faults: list[FaultRate] = field(default_factory=list)
    turned_to_text: Sequence[str] = ()  # the columns of the output that would become text to hold it


def chance_of(gauge: Gauge, figures: int) -> float:
    return FALSE_ALARMS / 2 / (1 if gauge is ROWS else max(figures, 1))


class Case:
    def __init__(self, batch: Batch, history: History, findings: Findings | None = None) -> None:
        """The history's `kinds` must cover the batch's columns."""
        self.batch, self.history, self.findings = batch, history, findings or Findings()
        self.outline = batch.outline or Outline(batch.rows, [])
        batch.digests, batch.scored = self.outline.digests, self.outline.scored
        self.recent = history.recent()
        self.pasts = {name: Past(name, self.recent) for name in history.kinds}
        self.readings = measure(batch, history, self.pasts)
        self.labels: dict[str | None, list[str]] = defaultdict(list)  # those whose shares are watched, by column
        for figure in self.readings:
            if figure.label is not None:
                self.labels[figure.column].append(figure.label)
        self._accepted = {figure for each in history.batches for figure in each.unusual}
        self._sides: dict[Figure, int] = {}

    def columns(self, *kinds: Kind) -> Iterator[tuple[str, ColumnOutline, Past]]:
        """Those that have values both now and before."""
        for name, column in self.outline.columns.items():
            if self.history.kinds[name] in kinds and column.present and self.pasts[name].filled:
                yield name, column, self.pasts[name]

    def value(self, gauge: Gauge, column: str | None = None, label: str | None = None) -> float:
        return self.readings[Figure(gauge.name, column, label)].value

    def earlier(self, gauge: Gauge, column: str | None = None, label: str | None = None) -> list[float]:
        """The figure in the earlier batches, without those in which it was accepted as a passing change."""
        figure = Figure(gauge.name, column, label)
        if figure not in self._accepted:
            return self.history.values(figure)
        return gauge.scale.back(self.history.series(figure).settled()[0].values).tolist()

    def had(self, gauge: Gauge, column: str | None = None, label: str | None = None) -> str:
        values = self.history.values(Figure(gauge.name, column, label)) or [0.0]
        form = wording.percent if gauge.scale is Scale.SHARE else wording.number
        return f"earlier batches had {wording.span(values, form)}"

    def expected(self, gauge: Gauge, column: str | None = None) -> float:
        figure = Figure(gauge.name, column)
        return float(gauge.scale.back(self._band(figure, self.history.series(figure).settled()[0]).centre))

    def side(
        self, gauge: Gauge, column: str | None = None, label: str | None = None, *, usual: float | None = None
    ) -> int:
        """1 if the figure is above its band, -1 if below, and else 0. `usual` stands in for a history that lacks it."""
        figure = Figure(gauge.name, column, label)
        if figure not in self._sides:
            self._sides[figure] = self._side(figure, usual) if figure in self.readings else 0
        return self._sides[figure]

    def rose(
        self, gauge: Gauge, column: str | None = None, label: str | None = None, *, usual: float | None = None
    ) -> bool:
        return self.side(gauge, column, label, usual=usual) > 0

    def _side(self, figure: Figure, usual: float | None) -> int:
        value, scale = self.readings[figure].value, GAUGES[figure.gauge].scale
        if figure.gauge != ROWS.name and figure not in self._accepted and self._was_seen(figure, value):
            return 0  # Every band covers this much. Most figures end here, which keeps a check cheap.
        if self.history.values(figure):
            versions = self.history.series(figure).settled()
        elif usual is not None:
            versions = [Series.of_one(float(scale.of(usual)))]
        else:
            return 0
        now, bands = float(scale.of(value)), [self._band(figure, series) for series in versions]
        if any(band.low <= now <= band.high for band in bands):
            return 0
        return 1 if now > bands[0].high else -1

    def _was_seen(self, figure: Figure, value: float) -> bool:
        """Whether a value lies within the range of the earlier ones."""
        has_lower = has_higher = False
        for batch in reversed(self.history.batches):
            if (earlier := batch.figures.get(figure)) is not None:
                has_lower, has_higher = has_lower or earlier <= value, has_higher or earlier >= value
                if has_lower and has_higher:
                    return True
        return False

    def _band(self, figure: Figure, series: Series) -> Band:
        gauge, day = GAUGES[figure.gauge], self.history.days(self.batch)[-1]
        return Band.of(gauge, series, day, self.readings[figure], chance_of(gauge, len(self.readings)))

    def unusual(self) -> list[Figure]:
        return [figure for figure in self.readings if self.side(GAUGES[figure.gauge], figure.column, figure.label)]

    def records_in(self, columns: Collection[str | None]) -> Iterator[Figure]:
        """The figures of some columns that are beyond all that they have been."""
        for figure, reading in self.readings.items():
            earlier = self.history.values(figure) if figure.column in columns else []
            if earlier and not min(earlier) <= reading.value <= max(earlier):
                yield figure

    def was_just_accepted(self, gauge: Gauge, column: str, label: str | None = None) -> bool:
        """Whether the latest batch had the very value that this one has."""
        figure = Figure(gauge.name, column, label)
        return self.history.values(figure)[-1:] == [self.readings[figure].value]
