"""Put the blame for a row into words: the wrong cell, what it should have been, and the kind of fault."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats
from typicality.detection.local import phrases
from typicality.detection.local.census import Labels
from typicality.detection.local.layout import Column, Layout, Term
from typicality.detection.method import Feature
from typicality.detection.scorer import Note

_OTHER_CELLS = 3
_RARE = "has a rare or new value"
#: A rare label is a misspelling of one that is this much commoner and this much alike.
_COMMONER, _ALIKE, _COMPARED_LABELS = 20, 0.75, 300
_CYCLE_NAMES = {"hour": "time of day", "weekday": "weekday", "season": "time of year"}


class _Cell(NamedTuple):
    column: int
    said: str  # "price is 421"
    usual: str  # "3,600 to 4,900"
    expected: str | None
    fault: str  # "is too low"
    plain: bool = False  # wrong whatever the rest of its row holds
    whole: bool = False  # `said` is the whole sentence
    fits: bool = False  # the value is a usual one for its row after all
    rows: str | None = None  # that `usual` is true of, if the cell knows that itself


@dataclass(frozen=True, eq=False)
class Wording:
    """All that the sentences need of a table."""

    features: Sequence[Feature]
    layout: Layout
    labels: Mapping[int, Labels]
    grouped: bool = False  # so a range is that of a row's own group
    _spellings: dict[tuple[int, str], str | None] = field(default_factory=dict)
    _usual_cells: dict[int, _Cell] = field(default_factory=dict)

    @cached_property
    def _levels(self) -> dict[int, dict[float, tuple[str, float]]]:
        return {
            j: dict(zip(each.values.tolist(), zip(each.texts, each.counts.tolist(), strict=True), strict=True))
            for j, each in self.labels.items()
        }

    @cached_property
    def _commonest(self) -> dict[int, dict[str, tuple[str, float]]]:
        ranked = {j: sorted(levels.values(), key=lambda level: level[1]) for j, levels in self._levels.items()}
        return {j: {_folded(text): (text, n) for text, n in each[-_COMPARED_LABELS:]} for j, each in ranked.items()}

    def _named(self, j: int) -> tuple[str, str]:
        return self.features[j].name, phrases.kind_of(self.features[j])

    def cell(
        self, term: Term, row: Floats, value: float, answer: Sequence[float], text: str | None, *, rare: bool
    ) -> _Cell:
        """`answer` is the term's expected value and the ends of its range. A `rare` level was hardly ever fitted."""
        j, name = term.column, self.features[term.column].name
        if term.kind == "gap":
            return self._gap(term, row, value, *answer)
        cell = (
            self._level(j, value, answer[0], text, rare) if term.kind == "levels" else self._number(j, value, *answer)
        )
        if text is not None and self.features[j].kind != "text":
            return cell._replace(said=f"{name} is {phrases.quoted(text)}", fault="is not a number", plain=True)
        if math.isnan(value):
            return cell._replace(said=f"{name} is missing", fault="is missing", plain=True)
        return cell._replace(said=f"{name} is infinite", fault="is infinite", plain=True) if math.isinf(value) else cell

    def _number(self, j: int, value: float, expected: float, low: float, high: float) -> _Cell:
        (name, kind), column = self._named(j), self.layout.columns[j]
        rows = None
        if column.never_negative and high < 0:  # The rest of the row agrees with it, so only its column can object.
            (low, expected, high), rows = column.usual, "most rows"
        if column.never_negative:
            low, expected = max(low, 0.0), max(expected, 0.0)
        ends = dict.fromkeys(phrases.spoken(kind, column, end, high - low) for end in (low, high))
        seen = self._seen(j, value)
        plain = column.never_negative and value < 0
        if plain or (value == 0 and low > 0):
            fault = "is negative" if plain else "is zero"
        elif column.usual and not column.usual[0] <= value <= column.usual[2] and not low <= value <= high:
            fault = "is too high" if value > high else "is too low"
        else:
            fault = f"is {'high' if value > expected else 'low'} for the rest of its row"
        should = None if math.isnan(expected) else phrases.parsable(kind, column, expected, high - low)
        fits = low <= value <= high or seen in ends
        return _Cell(j, f"{name} is {seen}", " to ".join(ends), should, fault, plain, fits=fits, rows=rows)

    def _level(self, j: int, value: float, expected: float, text: str | None, rare: bool) -> _Cell:
        (name, kind), column, fault = self._named(j), self.layout.columns[j], "does not fit the rest of its row"
        if kind != "text":
            usual = None if math.isnan(expected) else phrases.parsable(kind, column, expected)
            seen = phrases.parsable(kind, self._unrounded[j], value) if math.isfinite(value) else ""
            seen, fault = (f"{seen}, a rare value", _RARE) if rare else (seen, fault)
            return _Cell(j, f"{name} is {seen}", usual or "other values", usual, fault, fits=value == expected)
        levels = self._levels[j]
        should, count = levels.get(expected, (None, 0))[0], levels.get(value, ("", 0))[1]
        said = f"{name} is {phrases.quoted(text or '')}"
        if text is not None and (meant := self._meant(j, text, count)):
            return _Cell(
                j,
                f"{said}, which looks like a misspelling of {phrases.quoted(meant)}",
                "",
                meant,
                "is misspelt",
                whole=True,
            )
        if count <= 2 and self.labels[j].complete:
            said, fault = (
                f"{said}, {'a rare value' if count else 'a value never seen before'}",
                _RARE,
            )
        return _Cell(
            j, said, "other values" if should is None else phrases.quoted(should), should, fault, fits=value == expected
        )

    def _meant(self, j: int, text: str, count: float) -> str | None:
        """A17 is not a misspelling of A18, so the digits must agree."""
        if (j, text) not in self._spellings:
            digits, least = re.findall(r"\d+", text), _COMMONER * max(count, 0.5)
            known = {
                folded: label
                for folded, (label, rows) in self._commonest[j].items()
                if rows >= least and re.findall(r"\d+", label) == digits
            }
            close = difflib.get_close_matches(_folded(text), known, 1, _ALIKE)
            if len(self._spellings) > 10_000:
                self._spellings.clear()
            self._spellings[j, text] = meant = known[close[0]] if close else None
            return meant
        return self._spellings.get((j, text))

    def _gap(self, term: Term, row: Floats, value: float, expected: float, low: float, high: float) -> _Cell:
        if term.ordered:
            low, expected, high = max(low, 0.0), max(expected, 0.0), max(high, 0.0)
        j, other, words, step = term.column, term.earlier, ("after", "before"), expected
        if self._starts_wrong(term, row, abs(value - expected)):
            j, other, words, step = other, j, words[::-1], -expected
        (name, kind), column, beside = self._named(j), self.layout.columns[j], self.features[other].name
        should = float(row[other] * self.layout.columns[other].unit + step) / column.unit
        usual = " to ".join(dict.fromkeys(map(phrases.span, (low, high))))
        plain = value < 0 <= low
        fault = words[1] if plain else f"too {'long' if value > expected else 'soon'} {words[0]}"
        said = f"{name} is {phrases.span(abs(value))} {words[value < 0]} {beside}"
        meant, fits = phrases.parsable(kind, column, should), low <= value <= high
        return _Cell(j, said, f"{usual} {words[0]}", meant, f"is {fault} {beside}", plain, fits=fits)

    def _starts_wrong(self, term: Term, row: Floats, error: float) -> bool:
        """Whether most of a gap's error lies in the earlier time being far from the rest of its own column."""
        start, end = self.layout.columns[term.earlier], self.layout.columns[term.column]
        outside = max(start.usual[0] - row[term.earlier], row[term.earlier] - start.usual[2]) * start.unit
        return bool(end.usual[0] <= row[term.column] <= end.usual[2] and outside > error / 2)

    def impossible(self, j: int, row: Floats, text: str | None, gaps: Mapping[Term, Floats]) -> _Cell:
        """`gaps` has the expected length, and the usual range, of those that lead to this time from a sound one."""
        (name, kind), column = self._named(j), self.layout.columns[j]
        usual, beside = column.usual or [0.0] * 3, None
        for term, answer in gaps.items():
            if j in (term.column, term.earlier) and np.isfinite(answer).all():
                other, sign = (term.earlier, 1) if j == term.column else (term.column, -1)
                times = (row[other] * self.layout.columns[other].unit + sign * answer) / column.unit
                usual, beside = sorted(times.tolist()), self.features[other].name
        low, expected, high = (phrases.parsable(kind, column, each) for each in usual)
        if text is not None:
            seen, fault = phrases.quoted(text), "is not a time"
        elif math.isnan(row[j]):
            seen, fault = "missing", "is missing"
        else:
            seen, fault = phrases.parsable(kind, self._unrounded[j], float(row[j])), "is out of range"
        rows = f"rows with this {beside}" if beside else "most rows"
        return _Cell(j, f"{name} is {seen}", f"{low} to {high}", expected, fault, plain=True, rows=rows)

    def term_name(self, term: Term) -> str:
        name = self.features[term.column].name
        if term.kind == "gap":
            return f"time from {self.features[term.earlier].name} to {name}"
        return _CYCLE_NAMES.get(term.kind, name)

    def farthest(self, x: Floats) -> list[list[tuple[int, float]]]:
        """For each row, the few quantities that lie farthest outside their column's usual range, and their values."""
        low, middle, high = self._usual[:, :, None]
        values = x[self._quantities]
        with np.errstate(all="ignore"):
            reach = np.fmax((values - high) / (high - middle), (low - values) / (middle - low))
        reach[~((values < low) | (values > high))] = 0
        for k, j in enumerate(self._quantities):
            for code in self.layout.columns[j].codes:
                reach[k, values[k] == code] = 0
        order = np.argsort(-reach, axis=0, kind="stable")[:_OTHER_CELLS]
        columns, found = np.array(self._quantities, np.int64)[order], np.take_along_axis(values, order, axis=0)
        counts = np.count_nonzero(np.take_along_axis(reach, order, axis=0) > 0, axis=0).tolist()
        return [
            list(zip(*each, strict=True))[:n]
            for *each, n in zip(columns.T.tolist(), found.T.tolist(), counts, strict=True)
        ]

    def _usual_cell(self, j: int) -> _Cell:
        if j not in self._usual_cells:
            low, middle, high = self.layout.columns[j].usual
            self._usual_cells[j] = self._number(j, middle, middle, low, high)
        return self._usual_cells[j]

    def _seen(self, j: int, value: float) -> str:
        """To seven digits, or more if the column is written to more or varies only in later ones."""
        width = min(abs(value) / 1e4, self._coarsest[j]) if abs(value) < 1e15 else 0
        return phrases.spoken(self._named(j)[1], self._unrounded[j], value, width)

    @cached_property
    def _coarsest(self) -> list[float]:
        """For each column, the widest range whose rounding still keeps its decimals and tells its values apart."""
        return [
            min(
                math.inf if column.decimals is None else 2 * 10.0 ** (2 - column.decimals),
                (column.usual and column.usual[2] - column.usual[0]) or math.inf,
            )
            for column in self.layout.columns
        ]

    @cached_property
    def _unrounded(self) -> list[Column]:
        return [column._replace(decimals=None) for column in self.layout.columns]

    @cached_property
    def _quantities(self) -> list[int]:
        return [j for j, column in enumerate(self.layout.columns) if column.role == "quantity" and column.usual]

    @cached_property
    def _usual(self) -> Floats:
        return np.reshape([self.layout.columns[j].usual for j in self._quantities], (-1, 3)).T

    def whole_row_note(self, cells: list[_Cell], extremes: list[tuple[int, float]]) -> Note:
        """Each value fits the others, but few rows are like them all."""
        start = "the row is unusual as a whole"
        if not extremes:
            text = f"{start}: no one value is wrong, but few rows are like it"
            return Note(cells[0].expected, text, start, cells[0].column, {})
        said = [
            f"{self.features[j].name} is {self._seen(j, value)} (most rows have {self._usual_cell(j).usual})"
            for j, value in extremes
        ]
        j, value = extremes[0]
        side, expected = "high" if value > self.layout.columns[j].usual[1] else "low", self._usual_cell(j).expected
        finding = f"{start}, with a {side} {self.features[j].name}"
        return Note(expected, f"{start}: {phrases.joined(said)}", finding, j, {j: expected})

    def note(self, cells: list[_Cell], given: list[Term], *, narrowed: bool) -> Note:
        first, names = cells[0], list(dict.fromkeys(map(self.term_name, given)))
        is_category = self.layout.columns[first.column].role == "category"
        is_general = not cells[1:] and (is_category or not (narrowed or self.grouped))
        rows = f"rows with this {phrases.joined(names)}" if names else "most rows" if is_general else "rows like this"
        rows = first.rows or rows
        usual = (
            f"in {rows} it is {first.usual}"
            if first.usual.endswith((" after", " before"))
            else f"{rows} have {first.usual}"
        )
        text = first.said if first.whole else f"{first.said}, where {usual}"
        if rows == "most rows" and is_category and not first.whole:
            text = f"{first.said}, where the likeliest value is {first.usual}"
        if others := [f"{cell.said} (expected {cell.expected})" for cell in cells[1 : _OTHER_CELLS + 1]]:
            more = len(cells) - 1 - len(others)
            text += f"; also wrong: {', '.join(others)}" + f" and {more} more" * bool(more)
        named = next((cell for cell in cells if cell.plain), first)
        j, finding = named.column, f"{self.features[named.column].name} {named.fault}"
        return Note(first.expected, text, finding, j, {cell.column: cell.expected for cell in reversed(cells)})


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())
