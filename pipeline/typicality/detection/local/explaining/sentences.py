"""Put a verdict into words. This makes `outlier_note` for every row that the local method has scored.

A sentence says two kinds of thing, and shows which. A count of rows was counted among the fitted rows. Anything else
that is expected of a cell is introduced as the model's, or as its column's usual range.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from typicality.columns.census import Labels
from typicality.columns.feature import Feature
from typicality.columns.phrases import Phrasing, joined, quoted, span
from typicality.columns.spelling import hidden_difference, print_alike
from typicality.detection.finding import Finding, Kind
from typicality.detection.local.explaining.verdicts import (
    Doubt,
    Extreme,
    Remote,
    SmallGroup,
    Tally,
    Verdict,
    WrongCells,
)
from typicality.detection.local.layout import Layout, Term, TermKind
from typicality.detection.scorer import Note

_OTHER_CELLS = 3
_UNUSUAL = Finding(Kind.UNUSUAL).headline
_CYCLE_NAMES = {
    TermKind.HOUR: "time of day",
    TermKind.WEEKDAY: "weekday",
    TermKind.SEASON: "time of year",
    TermKind.MONTHDAY: "day of the month",
}


class _UsualPhrases(NamedTuple):
    range: str
    middle: str


def term_name(term: Term, features: Sequence[Feature]) -> str:
    name = features[term.column].name
    if term.kind == TermKind.GAP:
        return f"time from {features[term.earlier].name} to {name}"
    return _CYCLE_NAMES.get(term.kind, name)


@dataclass(frozen=True, eq=False)
class Wording:
    """All that the sentences need of a table."""

    features: Sequence[Feature]
    layout: Layout
    labels: Mapping[int, Labels]  # of the text columns that are used

    def note(self, verdict: Verdict, *, in_group: bool) -> Note:
        """`in_group` says that the row was judged among the rows of its own group alone."""
        if isinstance(verdict, WrongCells):
            return self._of_wrong_cells(verdict.doubts, in_group)
        if isinstance(verdict, SmallGroup):
            return self._of_small_group(verdict, in_group)
        return self._of_extremes(verdict.extremes) if verdict.extremes else self._of_remote_row(verdict)

    # The four kinds of note.

    def _of_wrong_cells(self, doubts: list[Doubt], in_group: bool) -> Note:
        """price is 421, where the model expects 3,600 to 4,900, given its weight; also doubtful: tax is 7"""
        first, others = doubts[0], doubts[1:]
        text = self._said(first) + self._objection(first, in_group)
        if others:
            text += "; also doubtful: " + ", ".join(map(self._briefly, others[:_OTHER_CELLS]))
        if len(others) > _OTHER_CELLS:
            text += f" and {len(others) - _OTHER_CELLS} more"
        named = next((doubt for doubt in doubts if doubt.plain), first)
        cells = {doubt.column: self._expected(doubt) for doubt in reversed(doubts)}
        return Note(first.column, self._expected(first), text, self._finding(named), named.column, cells)

    def _of_small_group(self, verdict: SmallGroup, in_group: bool) -> Note:
        """the row is unusual as a whole: species is "Pig", and of the 4 fitted rows with this breed, 4 have that"""
        doubt, peers = verdict
        shared = "that"
        if peers.span and doubt.other_time is None:
            shared = " to ".join(dict.fromkeys(map(self._phrasings[doubt.column].seen, peers.span)))
        elif peers.span:
            shared = "a gap of " + " to ".join(dict.fromkeys(map(span, peers.span)))
        text = f"{_UNUSUAL}: {self._said(doubt)}, and {self._counted(peers, in_group)} {shared}"
        j = peers.category.column
        return Note(j, None, text, Finding(Kind.UNUSUAL), j, {})

    def _of_extremes(self, extremes: list[Extreme]) -> Note:
        """the row is unusual as a whole: volume is 227.2 (usual range 4.7 to 83.2)"""
        said = [f"{self._measured(j, value)} (usual range {self._usual[j].range})" for j, value in extremes]
        (j, value), expected = extremes[0], self._usual[extremes[0].column].middle
        usual = self.layout.columns[j].usual
        kind = Kind.UNUSUAL_HIGH if usual and value > usual.middle else Kind.UNUSUAL_LOW
        return Note(j, expected, f"{_UNUSUAL}: {joined(said)}", Finding(kind, self.features[j].name), j, {j: expected})

    def _of_remote_row(self, verdict: Remote) -> Note:
        text = f"{_UNUSUAL}: the model blames no one value, but finds them rare together"
        expected = self._expected(verdict.doubt) if verdict.doubt else None
        return Note(verdict.column, expected, text, Finding(Kind.UNUSUAL), verdict.column, {})

    # Their parts.

    def _finding(self, doubt: Doubt) -> Finding:
        feature = self.features[doubt.column]
        if doubt.kind == Kind.NOT_IN_UNIT and feature.notation:
            return Finding(doubt.kind, feature.name, feature.notation.unit)
        if doubt.other_time is not None and doubt.kind != Kind.MISSING:
            return Finding(doubt.kind, feature.name, self.features[doubt.other_time].name)
        return Finding(doubt.kind, feature.name)

    def _said(self, doubt: Doubt) -> str:
        """What the cell holds: `price is 421`."""
        name = self.features[doubt.column].name
        if doubt.kind == Kind.MISSING and doubt.text is None and math.isnan(doubt.value):
            return f"{name} is missing"
        if doubt.kind == Kind.MISSING:
            code = self._phrasings[doubt.column].exact(doubt.value) if doubt.text is None else quoted(doubt.text)
            return f"{name} is {code}, which counts as missing"
        if doubt.kind == Kind.INFINITE:
            return f"{name} is infinite"
        if doubt.text is not None:
            return f"{name} is {quoted(doubt.text)}"
        if doubt.other_time is not None:
            side = self._side(doubt, backwards=doubt.value < 0)
            return f"{name} is {span(abs(doubt.value))} {side} {self.features[doubt.other_time].name}"
        if doubt.term is None or self._is_level(doubt):
            return f"{name} is {self._phrasings[doubt.column].exact(doubt.value)}"
        return self._measured(doubt.column, doubt.value)

    def _measured(self, j: int, value: float) -> str:
        """`weight is 12.5 kg`"""
        feature = self.features[j]
        unit = f" {feature.notation.unit}" if feature.notation and feature.notation.unit else ""
        return f"{feature.name} is {self._phrasings[j].seen(value)}{unit}"

    def _objection(self, doubt: Doubt, in_group: bool) -> str:
        """Why that seems wrong: `, where the model expects 3,600 to 4,900, given its weight`."""
        if doubt.kind == Kind.MISSPELT and doubt.twin and doubt.text is not None:
            difference = hidden_difference(doubt.text, doubt.twin.text)
            return f", which looks like a misspelling of {quoted(doubt.twin.text)}" + _aside(difference)
        rarity = _rarity(doubt) if doubt.kind == Kind.RARE_LEVEL else ""
        guess = self._guess(doubt)
        if guess is None:
            return rarity
        if doubt.from_column:
            return f", where the column's usual range is {guess}"
        if doubt.tally:
            text = f"but {self._counted(doubt.tally, in_group)} {guess}"
        else:
            names = list(dict.fromkeys(term_name(term, self.features) for term in doubt.given))
            text = f"where the model expects {guess}" + (f", given its {joined(names)}" if names else "")
        return f"{rarity}, {text}{_aside(self._likeness_to_guess(doubt))}"

    def _briefly(self, doubt: Doubt) -> str:
        expected = self._expected(doubt)
        return self._said(doubt) + ("" if expected is None else f" (perhaps {expected})")

    def _guess(self, doubt: Doubt) -> str | None:
        """The expected level or range, for a person."""
        expected, low, high = doubt.guess
        if self._is_level(doubt):
            level = self._level(doubt.column, expected)
            return quoted(level) if level is not None and doubt.column in self.labels else level
        if math.isnan(low + high):
            return None
        if doubt.other_time is None:
            return self._phrasings[doubt.column].between(low, high)
        if doubt.kind == Kind.MISSING:
            return self._expected(doubt)
        forwards, backwards = self._side(doubt, backwards=False), self._side(doubt, backwards=True)
        if low < 0 < high:
            return f"{span(-low)} {backwards} to {span(high)} {forwards}"
        ends = " to ".join(dict.fromkeys(map(span, sorted([abs(low), abs(high)]))))
        return f"{ends} {backwards if low < 0 else forwards}"

    def _expected(self, doubt: Doubt) -> str | None:
        """The expected value, for a program."""
        phrasing, (expected, low, high) = self._phrasings[doubt.column], doubt.guess
        if doubt.kind == Kind.MISSPELT and doubt.twin:
            return doubt.twin.text
        if doubt.expected_time is not None:
            return None if math.isnan(doubt.expected_time) else phrasing.parsable(doubt.expected_time)
        if self._is_level(doubt):
            return self._level(doubt.column, expected)
        if math.isnan(expected):
            return None
        return phrasing.parsable(expected, 0.0 if doubt.term is None else high - low)

    def _level(self, j: int, value: float) -> str | None:
        if j in self.labels:
            return self._label_texts[j].get(value)
        return None if math.isnan(value) else self._phrasings[j].parsable(value)

    def _likeness_to_guess(self, doubt: Doubt) -> str | None:
        """How a label differs from the expected one, if the two print alike."""
        expected = self._level(doubt.column, doubt.guess.expected) if doubt.column in self.labels else None
        if expected is None or doubt.text is None or not print_alike(doubt.text, expected):
            return None
        return hidden_difference(doubt.text, expected)

    def _is_level(self, doubt: Doubt) -> bool:
        return doubt.term is not None and self.layout.terms[doubt.term].kind == TermKind.LEVELS

    def _side(self, doubt: Doubt, *, backwards: bool) -> str:
        """Where the blamed time of a gap lies from the other, if the gap runs forwards or backwards."""
        is_end = doubt.term is not None and self.layout.terms[doubt.term].column == doubt.column
        return "after" if is_end != backwards else "before"

    def _counted(self, tally: Tally, in_group: bool) -> str:
        """`of the 412 fitted rows with this city, 411 have`"""
        rows = f"{tally.rows:,} {'sampled' if tally.sampled else 'fitted'} {'row' if tally.rows == 1 else 'rows'}"
        place = " in its group" if in_group else ""
        have = "1 has" if tally.matching == 1 else f"{tally.matching:,} have"
        return f"of the {rows}{place} with this {term_name(tally.category, self.features)}, {have}"

    @cached_property
    def _phrasings(self) -> list[Phrasing]:
        return [Phrasing(*pair) for pair in zip(self.features, self.layout.columns, strict=True)]

    @cached_property
    def _label_texts(self) -> dict[int, dict[float, str]]:
        return {j: labels.texts_by_value() for j, labels in self.labels.items()}

    @cached_property
    def _usual(self) -> dict[int, _UsualPhrases]:
        """Most flagged rows need only these, so each is written once."""
        found = {}
        for j, phrasing in enumerate(self._phrasings):
            if phrasing.profile.usual:
                low, middle, high = phrasing.profile.usual
                found[j] = _UsualPhrases(phrasing.between(low, high), phrasing.parsable(middle, high - low))
        return found


def _rarity(doubt: Doubt) -> str:
    if doubt.rows is None:
        return ", a rare value"
    if doubt.rows == 0:
        return ", which no fitted row has"
    return f", which only {doubt.rows:,} fitted {'row has' if doubt.rows == 1 else 'rows have'}"


def _aside(text: str | None) -> str:
    return f" ({text})" if text else ""
