"""Everything that is decided about a row: its score, flag, p-value and reason."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.columns.census import Texts
from typicality.detection.calibration import Calibration
from typicality.detection.finding import Finding


class Profile(NamedTuple):
    """What a run record says of one group's detector. A model stores it, so that saying it needs no fitting."""

    degree: int
    route: str
    polynomials: int
    terms: int | None = None
    rank: int | None = None
    condition: float | None = None
    error_estimate: float | None = None
    relations: Sequence[Sequence[int]] = ()  # the features in each relation that every training row obeys


class Detector(Protocol):
    """A method's fit to one group. What it gives a row never depends on the other rows of the block."""

    @property
    def level(self) -> float:
        """The score of an average training row, which `--threshold mean` flags above."""

    def score(self, x: Floats) -> Floats:
        """From 1 to 1e300, and higher for more unusual rows."""

    def score_as_member(self, x: Floats) -> Floats:
        """The score that a new row is ranked by among the calibration's, for its p-value."""

    def blame(self, x: Floats) -> Floats:
        """Each feature's share of the blame, shape (features, rows)."""

    def score_of_member(self, member_score: float) -> float:
        """Undo `score_as_member`, to turn a rate of false alarms into a threshold."""

    def profile(self) -> Profile: ...

    def lean(self) -> "Detector":
        """A copy that need only score, to send to the workers."""


class Wanted(NamedTuple):
    """The rule's rate, and what is asked for besides scores and flags."""

    contamination: float | None = None
    false_alarm: float | None = None
    pvalues: bool = False
    reasons: bool = False
    incomplete_rows: bool = False


class Decisions(NamedTuple):
    scores: Floats
    flags: Mask
    pvalues: Floats | None


class Note(NamedTuple):
    """What is wrong with a row."""

    reason: int  # the feature that is most to blame
    expected: str | None  # in that cell
    text: str
    finding: Finding
    feature: int  # that the finding is about
    cells: dict[int, str | None]  # the expected value of every cell that seems wrong


class Reasons(NamedTuple):
    features: Ints  # the one most to blame in each row
    notes: list[Note] | None


@dataclass(frozen=True, eq=False)
class Scorer:
    """A detector with its rule. Rows are flagged by p-value if `false_alarm` is set, else by `threshold`."""

    detector: Detector
    threshold: float | None
    false_alarm: float | None
    calibration: Calibration | None  # for p-values

    def decide(self, x: Floats, *, pvalues: bool = False) -> Decisions:
        scores = self.detector.score(x)
        if self.threshold is not None and not pvalues:
            return Decisions(scores, scores > self.threshold, None)
        assert self.calibration is not None
        p = self.calibration.pvalues(self._member_scores(x, scores))
        return Decisions(scores, scores > self.threshold if self.threshold else p <= (self.false_alarm or 0), p)

    def _member_scores(self, x: Floats, scores: Floats) -> Floats:
        return self.detector.score_as_member(x)

    def reasons(self, x: Floats, texts: Texts) -> Reasons:
        """For flagged rows alone, so that the others cost nothing."""
        return Reasons(self.detector.blame(x).argmax(axis=0), None)

    def count_breaking(self, scores: Floats) -> int:
        """How many rows break a relation that held in training."""
        return 0

    def count_codes(self, x: Floats) -> dict[tuple[int, int], int]:
        """How many rows have each code for "missing", by its feature and its place in that feature's role."""
        return {}

    def without(self, missing: tuple[int, ...]) -> "Scorer | None":
        """The scorer of rows that the method could not have fitted, for lack of some features."""
        return None
