"""`dependency`: a value other than the one that another column fixes, as a zip fixes a city."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Ints, Mask
from typicality.christoffel.kernels.search import find
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.linking import Link, links_of, pair_ids
from typicality.rules.evidence.segments import outside
from typicality.rules.rows import Rows
from typicality.rules.rule import SURE, Break, Counted, Rule, alike, confidence_of
from typicality.rules.training import Training

#: A second key that points to the same value multiplies the odds by this.
_WITNESS = 4.0
#: The usual value is named as the right one if this share of the key's rows have it, and at most this share the
#: exception. A value that has no more than so many other rows is no other key's own.
_AGREED, _FEW, _RARE_ROWS = 0.75, 0.1, 3
#: The copies of each exception are counted by its hash, in so many slots.
_SLOTS = 2**16


class Mismatch(NamedTuple):
    """The evidence against some cells."""

    link: int
    key: int  # its place in the link
    key_text: str | None  # in a sentence; None if the row had the key only once it was mended
    slot: int
    share: float
    support: float  # what other keys multiply the odds by
    is_either: bool  # the key may as well be the wrong cell


class _Verdicts(NamedTuple):
    """What one link says of some rows."""

    place: Ints  # of the row's key, or -1
    holds: Mask
    breaks: Mask


@dataclass(frozen=True, eq=False)
class Dependencies(Rule):
    """All the links are one rule. A wrong zip breaks several, and only together do they show which cell it is."""

    kind = FaultKind.DEPENDENCY

    links: list[Link]
    is_dirty: bool  # Then both cells of a tie may well be wrong, and neither is named.

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        if links := links_of(training):
            yield cls(links, training.is_dirty)

    def check(self, rows: Rows) -> Iterator[Break]:
        verdicts = [_verdicts(link, rows) for link in self.links]
        suspects = np.flatnonzero(np.logical_or.reduce([each.breaks for each in verdicts]))
        verdicts = [_Verdicts(place[suspects], holds[suspects], breaks[suspects]) for place, holds, breaks in verdicts]
        doubt, confirmed = self._votes(verdicts, (len(rows.x), len(suspects)))
        found = [
            each for k in range(len(self.links)) for each in self._of(k, rows, suspects, verdicts, doubt, confirmed)
        ]
        return iter(sorted(found, key=lambda each: -each.confidence))

    def _votes(self, verdicts: list[_Verdicts], shape: tuple[int, int]) -> tuple[Ints, Mask]:
        """For each cell: its broken links less those that hold, and whether some key fixes the very value it has."""
        doubt, confirmed = np.zeros(shape, np.int64), np.zeros(shape, bool)
        for link, verdict in zip(self.links, verdicts, strict=True):
            vouches = verdict.holds & link.is_telling[verdict.place]
            doubt[[link.key.index, link.column.index]] += verdict.breaks.astype(np.int64) - vouches
            confirmed[link.column.index] |= verdict.holds
        return doubt, confirmed

    def _of(
        self, k: int, rows: Rows, suspects: Ints, verdicts: list[_Verdicts], doubt: Ints, confirmed: Mask
    ) -> Iterator[Break]:
        link, (place, _, breaks) = self.links[k], verdicts[k]
        j, key = link.column.index, link.key.index
        support, is_mutual = np.ones(len(suspects)), np.zeros(len(suspects), bool)
        for other, theirs in zip(self.links, verdicts, strict=True):
            if other.column is link.column and other is not link:
                support[theirs.breaks & (other.usual[theirs.place] == link.usual[place])] *= _WITNESS
            is_mutual |= theirs.breaks & (other.column is link.key and other.key is link.column)
        is_either = is_mutual & (doubt[j] == doubt[key])
        may_name_either = not self.is_dirty and j > key
        blamed = np.flatnonzero(breaks & ~confirmed[j] & (doubt[j] >= doubt[key]) & (~is_either | may_name_either))
        if link.column.is_group or not len(blamed):
            return
        some_rows, place, support, is_either = suspects[blamed], place[blamed], support[blamed], is_either[blamed]
        pairs = pair_ids(rows.x[key, some_rows], rows.x[j, some_rows])
        known = find(link.exceptions, pairs)
        copies, shares = np.append(link.copies, 1)[known], np.append(link.shares, 1 / link.key_rows.sum())[known]
        odds = support * link.rates.odds(copies, link.key_rows[place], shares)
        sure = np.flatnonzero(odds >= SURE / (1 - SURE))
        was_mended = rows.faulty[key, some_rows]
        # In a dirty table, a value that other keys have may be right, and its own key wrong.
        may_be_the_key = self.is_dirty & (doubt[j] == doubt[key])[blamed] & (shares * link.key_rows.sum() > _RARE_ROWS)
        is_known = (link.agreement[place] >= _AGREED) & (copies <= np.maximum(_FEW * link.key_rows[place], 1))
        is_known = (is_known | ((support > 1) & (copies == 1))) & ~is_either & ~may_be_the_key
        for some in alike(
            sure, pairs[sure], support[sure], *(each[sure] * 1 for each in (is_either, is_known, was_mended))
        ):
            first = some[0]
            key_text = None if was_mended[first] else _spoken_cell(link.key, rows, some_rows[first])
            slot = int(pairs[first]) % _SLOTS
            evidence = Mismatch(k, int(place[first]), key_text, slot, shares[first], support[first], is_either[first])
            found, usual = (
                Break(some_rows[some], j, confidence_of(odds[first]), evidence),
                float(link.usual[place[first]]),
            )
            if is_known[first]:
                found = found._replace(expected=written_if_known(link.column, usual), mended=usual)
            yield found

    def count(self, rows: Rows) -> Ints:
        """The exceptions by their slots. Then, for each link, the rows of each key, and those with its usual value."""
        slots, parts = np.zeros(_SLOTS, np.int64), []
        for link in self.links:
            keys, values = rows.raw[link.key.index], rows.raw[link.column.index]
            place = find(link.keys, keys)
            others = np.flatnonzero((place >= 0) & (values != link.usual[place]))
            key_rows = np.bincount(place + 1, minlength=len(link.keys) + 1)[1:]
            parts += [key_rows, key_rows - np.bincount(place[others], minlength=len(link.keys))]
            others = others[~np.isnan(values[others])]
            np.add.at(slots, pair_ids(keys[others], values[others]).astype(np.int64) % _SLOTS, 1)
        return np.concatenate([slots, *parts])

    def _counts_of(self, link: int, counts: Ints) -> Ints:
        """Shape (2, keys)."""
        start = _SLOTS + 2 * sum(len(each.keys) for each in self.links[:link])
        return counts[start : start + 2 * len(self.links[link].keys)].reshape(2, -1)

    def settle(self, found: Break, counts: Ints) -> Break | None:
        """An exception that the training rows had once, or never, may turn out to be common."""
        evidence: Mismatch = found.evidence
        link, copies = self.links[evidence.link], float(counts[evidence.slot])
        rows, agreeing = self._counts_of(evidence.link, counts)[:, evidence.key]
        if rows >= link.key_rows[evidence.key] and 3 * agreeing < rows:  # Its sentence would speak against it.
            return None
        if copies <= 1 or (copies := copies - np.ceil(np.median(counts[: _SLOTS : _SLOTS // 64]))) <= 1:
            return found
        key_rows = max(rows, link.key_rows[evidence.key])
        odds = evidence.support * link.rates.odds(*np.array([[copies], [key_rows], [evidence.share]]))[0]
        confidence = min(found.confidence, confidence_of(float(odds)))
        return found._replace(confidence=confidence) if confidence >= SURE else None

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        evidence: Mismatch = found.evidence
        link = self.links[evidence.link]
        key_rows, agreeing = self._counts_of(evidence.link, counted.counts)[:, evidence.key]
        key = evidence.key_text or _spoken(link.key, link.keys[evidence.key])
        start = (
            f"{counted.have(key_rows)} {link.key.name} {key}"
            if key
            else f"{counted.have(key_rows)} its {link.key.name}"
        )
        if evidence.key_text is None:
            start += ", as this one should"
        ending = " Either cell may be the wrong one." if evidence.is_either else ""
        return f"{start}. {agreement(link.column, agreeing, link.usual[evidence.key], value)}{ending}"

    def statements(self, counted: Counted) -> list[str]:
        statements = []
        for k, link in enumerate(self.links):
            rows, agreeing = self._counts_of(k, counted.counts).sum(axis=1)
            statements.append(
                f"{link.key.name} fixes {link.column.name} in {agreeing:,} of the {counted.rows(rows)} "
                f"that have one of {len(link.keys):,} repeated values."
            )
        return statements

    @property
    def watched(self) -> list[Column]:
        return [link.column for link in self.links]


def agreement(column: Column, agreeing: int, usual: float, value: str | None) -> str:
    shared = f"{column.name} {text}" if (text := _spoken(column, usual)) else f"one other {column.name}"
    return (
        f"{agreeing:,} of them {'has' if agreeing == 1 else 'have'} {shared}, and this one has {column.cited(value)}."
    )


def written_if_known(column: Column, value: float) -> str | None:
    """Of a column with very many labels, only the commonest are known by their text."""
    return None if column.is_text and value not in column.texts else column.written(value)


def _spoken(column: Column, value: float) -> str | None:
    return None if column.is_text and value not in column.texts else column.spoken(float(value))


def _spoken_cell(column: Column, rows: Rows, row: int) -> str:
    return _spoken(column, rows.raw[column.index, row]) or column.cited(rows.texts(column.index, np.array([row]))[0])


def _verdicts(link: Link, rows: Rows) -> _Verdicts:
    place = find(link.keys, rows.x[link.key.index])
    distance, is_known = np.abs(rows.x[link.column.index] - link.usual[place]), place >= 0
    return _Verdicts(
        place, is_known & (distance == 0), is_known & (distance > link.slack) & outside(link.segment, rows)
    )
