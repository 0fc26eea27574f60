"""All that is known of one column: its role, its usual values, and the values that are missing or impossible in it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.columns import hints, times
from typicality.columns.census import Census
from typicality.columns.codes import least_code_rows
from typicality.columns.feature import Feature
from typicality.columns.roles import Role, Use, choose_roles, steadied
from typicality.columns.words import Word, WordCodes, is_word, word_codes, word_ids

#: In a column with a smaller share of negative values than this, a negative value is wrong for that alone.
RARELY = 0.005
#: A column crowds against zero if the low end of its usual range is under this share of the high end.
_CROWDING = 0.12
_MOST_DECIMALS, _ROWS_FOR_DECIMALS = 6, 2000
_MOST_PLACEHOLDERS = 4


class Usual(NamedTuple):
    """A column's first, fiftieth and 99th percentiles."""

    low: float
    middle: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Usual":
        edge = min(max(0.01, 1 / len(values)), 0.25)  # In a small table too, one wild value is not usual.
        return cls(*np.quantile(values, [edge, 0.5, 1 - edge], method="nearest").tolist())


@dataclass(frozen=True)
class ColumnProfile:
    """Numbers are in the column's own units. The fields' names are part of the model format."""

    role: str
    use: Use
    why: str
    unit: float  # for a moment: the seconds in one unit
    codes: list[float]  # that stand for "missing"
    code_rows: list[int]  # how many rows have each
    possible: list[float] | None  # the least and the greatest time that can be right
    required: bool  # no training row lacked it
    usual: Usual | None  # None for text
    decimals: int | None  # that its values are rounded to
    never_negative: bool
    wordy_rows: int  # that hold words other than `words`, if they are so many that any word must mean "missing"
    words: list[Word] = field(default_factory=list)  # that stand for "missing"

    def to_json(self) -> dict[str, Any]:
        data: dict[str, Any] = asdict(self) | {"usual": self.usual or []}
        if not self.words:  # Model format 2 has no such field.
            del data["words"]
        return data

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "ColumnProfile":
        typed = {
            "use": Use(data["use"]),
            "usual": Usual(*data["usual"]) if data["usual"] else None,
            "words": [Word(*each) for each in data.get("words", [])],
        }
        return cls(**{**data, **typed})

    @property
    def is_year(self) -> bool:
        return self.use == Use.CALENDAR and self.usual is not None and self.usual.middle > 1000

    @property
    def crowds_against_zero(self) -> bool:
        """A value just below zero is then near the others, and wrong all the same."""
        return self.never_negative and self.usual is not None and self.usual.low < _CROWDING * self.usual.high

    def clean(self, values: Floats) -> Floats:
        """With NaN for each code and each impossible time."""
        if self.codes:
            values = np.where(np.isin(values, self.codes), np.nan, values)
        if self.possible:
            earliest, latest = self.possible
            values = np.where((earliest <= values) & (values <= latest), values, np.nan)
        return values

    def seconds(self, values: Floats) -> Floats:
        """Clean times, as seconds since 1970 or since midnight."""
        return self.clean(values) * self.unit

    def stray_words(self, values: Floats) -> Mask:
        """The cells that hold a word which does not mean "missing"."""
        if self.wordy_rows:
            return np.zeros(len(values), bool)
        return self._other_words(values)

    def impossible(self, values: Floats) -> Mask:
        """The times that are out of all range, unreadable, or missing where none was."""
        absent = np.isnan(values)
        out_of_range = ~absent & np.isnan(self.clean(values)) & ~np.isin(values, self.codes)
        return out_of_range | (absent & self.required) | self.stray_words(values)

    def count_codes(self, values: Floats) -> list[int]:
        """How many cells hold each of `codes`, then each of `words`, and then any other word that means "missing"."""
        cells = [values == code for code in self.codes]
        if self.words:
            ids = word_ids(values)
            cells += [ids == word.id for word in self.words]
        if self.wordy_rows:
            cells.append(self._other_words(values))
        return [int(np.count_nonzero(each)) for each in cells]

    def _other_words(self, values: Floats) -> Mask:
        found = is_word(values)
        if self.words:
            found &= ~np.isin(word_ids(values), [word.id for word in self.words])
        return found


def profile_columns(
    features: Sequence[Feature],
    sample: Floats,
    positions: Ints,
    census: Census,
    rows: int,
    earlier: Mapping[str, Role] | None = None,
) -> list[ColumnProfile]:
    """`sample` is in random order, `positions` says where its rows stand, and the whole table has `rows`.

    A column keeps its `earlier` role unless it has clearly changed.
    """
    profiles = []
    for j, role in enumerate(choose_roles(features, sample, positions, census)):
        if earlier and features[j].name in earlier:
            role = steadied(earlier[features[j].name], role, sample[j])
        texts = census.words[j].texts_by_value() if j in census.words else {}
        words = word_codes(sample[j], texts, rows) if role.use else WordCodes([], 0)
        profiles.append(_profile(features[j], role, sample[j], words, rows, required=bool(census.missing[j] == 0)))
    return profiles


def _profile(
    feature: Feature, role: Role, sample: Floats, words: WordCodes, rows: int, *, required: bool
) -> ColumnProfile:
    codes = list(role.codes)
    values = sample[np.isfinite(sample) & ~np.isin(sample, codes)]
    if role.use == Use.MOMENT:
        codes += _placeholders(values, role.unit)
        values = values[~np.isin(values, codes)]
    has_numbers = len(values) > 0 and role.use != Use.NONE and feature.kind != "text"
    return ColumnProfile(
        role=role.name,
        use=role.use,
        why=role.why,
        unit=role.unit,
        codes=codes,
        code_rows=[round(np.count_nonzero(sample == code) * rows / len(sample)) for code in codes],
        possible=_possible(feature.name, role, values),
        required=required,
        usual=Usual.of(values) if has_numbers else None,
        decimals=_decimals(values[:_ROWS_FOR_DECIMALS]) if has_numbers else None,
        never_negative=has_numbers and role.use == Use.NUMBER and _stops_at_zero(values),
        wordy_rows=words.other_rows,
        words=words.shared,
    )


def _possible(name: str, role: Role, values: Floats) -> list[float] | None:
    if role.use == Use.MOMENT:
        return [end / role.unit for end in times.possible_range(values * role.unit)]
    if role.use == Use.CALENDAR:
        return list(map(float, hints.CALENDAR[hints.calendar_part(name) or ""]))
    return [0.0, times.DAY] if role.use == Use.CLOCK else None


def _stops_at_zero(values: Floats) -> bool:
    """As prices do, and temperatures do not: those thin out towards zero, and go on a little beyond it."""
    if 30 <= len(values) <= 1 / RARELY and np.count_nonzero(values < 0) == 1:
        return bool(-values.min() > np.quantile(values, 0.1) > 0)  # One is no rarity here, unless it stands apart.
    near = np.quantile(values, 4 * RARELY, method="higher")
    just_below = np.count_nonzero((-near <= values) & (values < 0))
    just_above = np.count_nonzero((values >= 0) & (values <= near))
    return bool(np.mean(values < 0) < RARELY and 20 * just_below <= just_above)


def _placeholders(values: Floats, unit: float) -> list[float]:
    """Dates such as 1900-01-01 and 9999-12-31, which many rows share and which are far from all the others."""
    distinct, counts = np.unique(values, return_counts=True)
    low, high = times.range_of_the_bulk(distinct * unit)
    far = (distinct * unit < low) | (distinct * unit > high)
    return distinct[far & (counts >= least_code_rows(len(values)))][:_MOST_PLACEHOLDERS].tolist()


def _decimals(values: Floats) -> int | None:
    """A few values may have more, as a wrong one often has. Single precision is allowed for."""
    if not np.abs(values).max() > 0:
        return None
    with np.errstate(all="ignore"):
        for decimals in range(_MOST_DECIMALS + 1):
            if np.mean(np.abs(values - values.round(decimals)) <= 2e-7 * np.abs(values)) > 0.98:
                return decimals
    return None
