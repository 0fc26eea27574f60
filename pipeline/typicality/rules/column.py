"""A column as the rules know it, and how its values are written."""

import re
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import cached_property

import numpy as np

from typicality.christoffel.arrays import Floats, Mask
from typicality.columns.census import LABEL_CHARACTERS, Labels
from typicality.columns.feature import Feature
from typicality.columns.phrases import Phrasing, quoted
from typicality.columns.profile import ColumnProfile
from typicality.columns.roles import Use


@dataclass(frozen=True, eq=False)
class Column:
    index: int
    feature: Feature
    profile: ColumnProfile
    labels: Labels  # of a column of text, by their hashes. Any other column has its words here, by their ids.
    _matching: dict[str, Mask] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.feature.name

    @property
    def is_text(self) -> bool:
        return self.feature.kind == "text"

    @property
    def is_group(self) -> bool:
        """It stands for the columns of --by. It can explain other cells, and is not checked itself."""
        return self.feature.kind == "group"

    @property
    def is_quantity(self) -> bool:
        return self.profile.role == "quantity"

    @property
    def is_moment(self) -> bool:
        return self.profile.use == Use.MOMENT

    @property
    def is_identifier(self) -> bool:
        return self.profile.role == "identifier"

    @cached_property
    def texts(self) -> dict[float, str]:
        """The labels that are known whole. The census cuts a long one short."""
        return {value: text for value, text in self.labels.texts_by_value().items() if len(text) < LABEL_CHARACTERS}

    @cached_property
    def whole_labels(self) -> Floats:
        """The hashes in `texts`, ascending."""
        return np.array(list(self.texts), float)

    def matching(self, pattern: str) -> Mask:
        """The `whole_labels` in which a pattern is found. As in RE2, a `$` is the very end of the text."""
        if pattern not in self._matching:
            search = re.compile(re.sub(r"\$$", r"\\Z", pattern)).search
            self._matching[pattern] = np.array([bool(search(text)) for text in self.texts.values()], bool)
        return self._matching[pattern]

    @cached_property
    def phrasing(self) -> Phrasing:
        return Phrasing(self.feature, self.profile)

    def written(self, value: float) -> str:
        """A value that the column holds, as a program would parse it."""
        return self.texts[value] if self.is_text else self.phrasing.exact(float(value))

    def enclosing(self, low: float, high: float) -> tuple[float, float]:
        """A range for a sentence. An end with many digits is rounded outwards, so that a query finds the same rows."""
        if self.feature.kind != "number":
            return low, high
        return _rounded(low, ROUND_FLOOR), _rounded(high, ROUND_CEILING)

    def scaled(self, value: float, factor: float) -> float:
        """The value, as it is written, over a power of ten."""
        number = float(self.written(value)) if self.feature.kind == "number" else value
        return float(f"{number / factor:.12g}")

    def shown(self, value: float) -> str:
        """The same for a reader, who would not know that a length of time is in seconds."""
        return self.phrasing.seen(float(value)) if self.feature.kind == "duration" else self.written(value)

    def spoken(self, value: float) -> str:
        """A value that the column holds, in a sentence."""
        if self.is_text or self.is_group:
            return quoted(self.texts[value])
        return self.phrasing.seen(float(value)) if self.is_quantity else self.written(value)

    def cited(self, text: str | None) -> str:
        """The text of one of its cells, in a sentence."""
        return quoted(text or "") if self.is_text else text or ""


def _rounded(value: float, rounding: str) -> float:
    if not np.isfinite(value) or value % 1 == 0 or float(f"{value:.10g}") == value:
        return float(value)
    return float(Context(7, rounding).plus(Decimal(value)))
