"""The one interface between the engine and a way of finding outliers.

A `Method` summarises blocks, merges summaries and fits them. The `Fit` holds a `Detector` for each group, which
scores and explains rows (see `scorer`), and it stores itself. The engine, the model and the commands know no more.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

from typicality.columns.feature import Feature
from typicality.detection.archive import Reader, Writer
from typicality.detection.block import Block, Key
from typicality.detection.calibration import Calibration
from typicality.detection.pergroup import PerGroup, Spread
from typicality.detection.scorer import Detector, Profile, Scorer, Wanted
from typicality.detection.summary import Periods, Summaries, Summary, TableSummary
from typicality.records import ColumnRecord

MOST_FEATURES = 5000
#: Goes over the new rows again: given the step's name, what to do with a period's block, and how to merge that.
Reread = Callable[[str, Callable[[str, Block], Any], Callable[[list[Any]], Any]], Any]


class Training(NamedTuple):
    """The rows to fit."""

    earlier: Sequence["Fit"]
    new: Periods
    merge: Callable[[Sequence[Periods]], Periods]  # which also drops the periods that have left the window
    reread: Reread | None
    spread: Spread
    grouped: bool


@dataclass(frozen=True)
class Method(ABC):
    """Two fits merge only if their methods are equal."""

    features: int
    degree: int | None = None
    robust: bool = False
    columns: tuple[Feature, ...] = ()

    #: The first model format that can hold it.
    format: ClassVar[int]
    #: Whether it takes text and missing values as they are, chooses among its columns, and explains cells.
    reads_raw_tables: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def least_rows(self) -> int: ...

    @property
    def group_bytes(self) -> int:
        """Roughly what a summary of one more group takes."""
        return 2048 * self.features

    def narrowed(self, kept: Sequence[int]) -> Self:
        """The same method for some of the features."""
        return replace(self, features=len(kept), columns=tuple(self.columns[j] for j in kept) if self.columns else ())

    @abstractmethod
    def narrow(self, summary: TableSummary, kept: Sequence[int]) -> TableSummary:
        """This method's summary, from one that has more features. It is exact if the sample has every row."""

    @abstractmethod
    def summarise(self, blocks: Iterable[Block], task_share: float, period_share: float) -> TableSummary:
        """In bounded memory. A task need keep only its share of its period's share of the bound on a sample."""

    @abstractmethod
    def merge(self, parts: Sequence[TableSummary], period_share: float = 1.0) -> TableSummary:
        """The summary of all the rows, whichever way they were cut into parts."""

    @abstractmethod
    def fit(self, training: Training) -> "Fit": ...

    @classmethod
    @abstractmethod
    def load(cls, header: dict[str, Any], reader: Reader, spread: Spread) -> "Fit":
        """Undo `Fit.store`. What does not hold together raises a ValueError or a LookupError."""


class Fit(ABC):
    #: If scores mean the same in every table: the one above which a row is very likely wrong.
    grave: ClassVar[float | None] = None

    def __init__(self, method: Method, periods: Periods, spread: Spread) -> None:
        self.method, self.periods, self.spread = method, periods, spread
        #: The groups whose detector and sample an update has left as they were.
        self.unchanged: set[Key] = set()

    @property
    @abstractmethod
    def detectors(self) -> PerGroup[Any]:
        """A `Detector` for each group that has enough rows."""

    @property
    def format(self) -> int:
        """The oldest model format that can hold it."""
        return self.method.format

    @cached_property
    def whole(self) -> TableSummary:
        """Of all the periods together."""
        return self.method.merge(list(self.periods.values()))

    @cached_property
    def summaries(self) -> Summaries:
        """Each sample is in random order."""
        return {key: replace(each, sample=each.sample.shuffled()) for key, each in self.whole.groups.items()}

    def with_periods(self, periods: Periods) -> Self:
        """A fit of other summaries."""
        return type(self)(self.method, periods, self.spread)

    def keep_roles(self, earlier: "Fit") -> None:  # noqa: B027
        """Read each column as an earlier fit did, unless it has clearly changed. Call this before anything else."""

    def served_by(self, key: Key) -> Key:
        """The key of the detector for a group's rows, which may be `WHOLE`."""
        return key

    @property
    def calibrating(self) -> Summaries:
        """The rows that set each detector's threshold."""
        return self.summaries

    @cached_property
    def calibrations(self) -> PerGroup[Calibration]:
        """The scores of the sampled training rows."""
        return PerGroup("calibrate", self.detectors, _calibrate, [self.detectors, self.calibrating], self.spread)

    def reference(self, key: Key) -> Calibration:
        """The scores that p-values are ranks among."""
        return self.calibrations[key]

    def roles(self) -> list[ColumnRecord]:
        """How each column was read, if the method chooses that."""
        return []

    @cached_property
    def profiles(self) -> PerGroup[Profile]:
        return PerGroup("describe", self.detectors, _profile, [self.detectors])

    @property
    def has_stray_words(self) -> bool:
        """Whether some training rows are wrong for holding text where a number or a time belongs."""
        return False

    @property
    def mean_is_level(self) -> bool:
        """Whether the mean score of the training rows is known to be each detector's `level`."""
        return False

    @abstractmethod
    def scorers(self, thresholds: dict[Key, float | None], wanted: Wanted) -> dict[Key, Scorer]:
        """For the groups in `thresholds`: what the workers need to write the wanted columns, and no more."""

    @abstractmethod
    def warnings(self, names: Sequence[str], where: Callable[[list[Key]], str]) -> list[str]:
        """What a user should know of this fit. `where` puts some groups into words."""

    @abstractmethod
    def of_group(self, key: Key) -> "Fit":
        """One group's fit, as that of a table with no groups."""

    @abstractmethod
    def store(self, writer: Writer) -> dict[str, Any]:
        """Write the arrays, and return the entries that the model's header needs to read them."""


def _calibrate(detector: Detector, summary: Summary) -> Calibration:
    return Calibration.of(detector.score(summary.sample.values), summary.sample)


def _profile(detector: Detector) -> Profile:
    return detector.profile()
