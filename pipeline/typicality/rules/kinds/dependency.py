"""`dependency`: a value other than the one that another column fixes, as a zip fixes a city."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.christoffel.kernels.search import find
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.links import Crossing, Rates, learn_rates
from typicality.rules.evidence.pairing import Partner, partners_of
from typicality.rules.rows import Rows, combined
from typicality.rules.rule import SURE, Break, Counted, JointRule, Judged, Rule, alike, confidence_of
from typicality.rules.training import Levels, Training

_LEAST_STRENGTH, _LEAST_STRENGTH_IF_DIRTY = 0.45, 0.35
#: For each column, so many keys are tried, and so many kept.
_TRIED_KEYS, _KEPT_KEYS = 6, 3
_MOST_KEYS, _MOST_KEYS_IN_ALL, _LEAST_COMPARED = 20_000, 300_000, 30
#: A link may have these shares of exceptions. In a column of few values, chance scatters real ones too.
_MOST_IF_FEW_VALUES, _MOST_IF_MANY_VALUES, _MOST_IF_DIRTY, _FEW_VALUES = 0.01, 0.06, 0.45, 0.2
#: Among several values, many more may be errors, if they scatter evenly.
_SEVERAL_VALUES, _MOST_IF_EVEN = 0.3, 0.27
#: And it must leave no more than this share of the exceptions that "the commonest value" would.
_MOST_OF_THE_UNAIDED, _MOST_OF_THE_UNAIDED_IF_DIRTY = 0.06, 0.6
#: A second key that points to the same value multiplies the odds by this.
_WITNESS = 4.0
#: A quantity that is within this share of its column's usual range has drifted, or been rounded.
_NEAR = 0.03
#: The copies of each exception are counted by its hash, in so many slots.
_SLOTS = 2**16
_MOST_SPARSE = 2


class Link(NamedTuple):
    """A key that fixes a column. The arrays but the last three are by key."""

    key: Column
    column: Column
    rates: Rates
    slack: float  # how far a quantity may be from the usual one
    keys: Floats  # ascending
    usual: Floats
    key_rows: Floats
    is_telling: Mask  # the usual value is not one that most rows have anyway
    exceptions: Floats  # the `_pair_ids` of the training rows' exceptions, ascending
    copies: Floats
    shares: Floats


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
        links, room = [], _MOST_KEYS_IN_ALL
        for column, keys in _candidates(training).items():
            found = (_link(key, column, training) for key in keys[:_TRIED_KEYS])
            for link in sorted(filter(None, found), key=lambda link: -link.key_rows.sum())[:_KEPT_KEYS]:
                if (room := room - len(link.keys)) >= 0:
                    links.append(link)
        if links:
            yield cls(links, training.is_dirty)

    def check(self, rows: Rows) -> Iterator[Break]:
        verdicts = [_verdicts(link, rows.x) for link in self.links]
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
        pairs = _pair_ids(rows.x[key, some_rows], rows.x[j, some_rows])
        known = find(link.exceptions, pairs)
        copies, shares = np.append(link.copies, 1)[known], np.append(link.shares, 1 / link.key_rows.sum())[known]
        odds = support * link.rates.odds(copies, link.key_rows[place], shares)
        sure = np.flatnonzero(odds >= SURE / (1 - SURE))
        was_mended = rows.faulty[key, some_rows]
        for some in alike(sure, pairs[sure], support[sure], is_either[sure] * 1, was_mended[sure] * 1):
            first = some[0]
            key_text = None if was_mended[first] else _spoken_cell(link.key, rows, some_rows[first])
            slot = int(pairs[first]) % _SLOTS
            evidence = Mismatch(k, int(place[first]), key_text, slot, shares[first], support[first], is_either[first])
            found = Break(some_rows[some], j, confidence_of(odds[first]), evidence)
            usual = float(link.usual[place[first]])
            yield found if is_either[first] else found._replace(expected=_written(link.column, usual), mended=usual)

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
            np.add.at(slots, _pair_ids(keys[others], values[others]).astype(np.int64) % _SLOTS, 1)
        return np.concatenate([slots, *parts])

    def _counts_of(self, link: int, counts: Ints) -> Ints:
        """Shape (2, keys)."""
        start = _SLOTS + 2 * sum(len(each.keys) for each in self.links[:link])
        return counts[start : start + 2 * len(self.links[link].keys)].reshape(2, -1)

    def settle(self, found: Break, counts: Ints) -> Break | None:
        """An exception that the training rows had once, or never, may turn out to be common."""
        evidence: Mismatch = found.evidence
        link, copies = self.links[evidence.link], float(counts[evidence.slot])
        if copies <= 1 or (copies := copies - np.ceil(np.median(counts[: _SLOTS : _SLOTS // 64]))) <= 1:
            return found
        key_rows = max(self._counts_of(evidence.link, counts)[0, evidence.key], link.key_rows[evidence.key])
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
        return f"{start}. {_agreement(link.column, agreeing, link.usual[evidence.key], value)}{ending}"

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


def _agreement(column: Column, agreeing: int, usual: float, value: str | None) -> str:
    shared = f"{column.name} {text}" if (text := _spoken(column, usual)) else f"one other {column.name}"
    return (
        f"{agreeing:,} of them {'has' if agreeing == 1 else 'have'} {shared}, and this one has {column.cited(value)}."
    )


def _written(column: Column, value: float) -> str | None:
    """Of a column with very many labels, only the commonest are known by their text."""
    return None if column.is_text and value not in column.texts else column.written(value)


def _spoken(column: Column, value: float) -> str | None:
    return None if column.is_text and value not in column.texts else column.spoken(float(value))


def _spoken_cell(column: Column, rows: Rows, row: int) -> str:
    return _spoken(column, rows.raw[column.index, row]) or column.cited(rows.texts(column.index, np.array([row]))[0])


def _pair_ids(keys: Floats, values: Floats) -> Floats:
    """Whole numbers below 2**52."""
    digests = combined([(keys + 0.0).view(np.uint64), (values + 0.0).view(np.uint64)], len(keys))
    return (digests >> np.uint64(12)).astype(float)


def _verdicts(link: Link, x: Floats) -> _Verdicts:
    place = find(link.keys, x[link.key.index])
    distance, is_known = np.abs(x[link.column.index] - link.usual[place]), place >= 0
    return _Verdicts(place, is_known & (distance == 0), is_known & (distance > link.slack))


def _candidates(training: Training) -> dict[Column, list[Column]]:
    """For each column, the keys that seem to fix it, the likeliest first."""
    least = _LEAST_STRENGTH_IF_DIRTY if training.is_dirty else _LEAST_STRENGTH
    found: dict[Column, list[tuple[Partner, Column]]] = defaultdict(list)
    for key in training.columns:
        for partner in partners_of(key, training) if not key.is_quantity or key.profile.decimals == 0 else ():
            if partner.strength >= least and _may_fix(key, partner.column, training):
                found[partner.column].append((partner, key))

    def merit(pair: tuple[Partner, Column]) -> float:
        """A key that seldom repeats has little to say."""
        levels = training.levels(pair[1])
        return pair[0].strength ** 2 * (1 - len(levels.values) / levels.counts.sum()) ** 0.25

    return {column: [key for _, key in sorted(pairs, key=merit, reverse=True)] for column, pairs in found.items()}


def _may_fix(key: Column, column: Column, training: Training) -> bool:
    """Two rows may share a measurement by chance. Whole numbers that fix a label are a code, whatever they seem."""
    if key.is_moment and column.is_moment:  # What mostly ends on the day that it starts need not always.
        return False
    is_a_name = column.is_text and training.levels(column).chance <= _SEVERAL_VALUES
    return not key.is_quantity or (key.profile.decimals == 0 and (is_a_name or training.is_dirty))


def _holds(crossing: Crossing, chance: float, *, is_dirty: bool) -> bool:
    """Whether the exceptions are few enough for the link to be a rule, and no mere tendency."""
    most = _MOST_IF_DIRTY if is_dirty else _MOST_IF_FEW_VALUES if chance > _FEW_VALUES else _MOST_IF_MANY_VALUES
    repeated = crossing.key_rows >= 2
    usual_rows = np.bincount(crossing.usual[repeated], crossing.key_rows[repeated] - 1, 1)
    unaided = crossing.compared - usual_rows.max() + crossing.exceptions
    of_the_unaided = _MOST_OF_THE_UNAIDED_IF_DIRTY if is_dirty else _MOST_OF_THE_UNAIDED
    is_few = crossing.exceptions <= max(min(most * crossing.compared, of_the_unaided * unaided), 1)
    if not is_few and chance <= _SEVERAL_VALUES and crossing.exceptions <= _MOST_IF_EVEN * crossing.compared:
        is_few = crossing.scatters_evenly
    return is_few and unaided >= _LEAST_COMPARED / 2 and crossing.compared >= _LEAST_COMPARED


def _slack(column: Column) -> float:
    usual = column.profile.usual
    return _NEAR * (usual.high - usual.low) if (column.is_quantity or column.is_moment) and usual else 0.0


def _link(key: Column, column: Column, training: Training) -> Link | None:
    keys, values = training.levels(key), training.levels(column)
    crossing = Crossing.of(keys.codes, values.codes)
    if not _holds(crossing, values.chance, is_dirty=training.is_dirty):
        return None
    distances = np.abs(values.values[crossing.values] - values.values[crossing.usual[crossing.keys]])[
        ~crossing.is_usual
    ]
    if not training.is_dirty and len(distances) >= 3 and np.median(distances) <= _slack(column):
        return None
    rates, _ = learn_rates(crossing, training.slip_rate)
    # A key with far more exceptions than the others does not fix the column, however they scatter.
    expected = crossing.key_rows * max(rates.errors, training.slip_rate)
    is_like_the_others = crossing.key_rows - crossing.usual_rows <= 2 * expected + 3 * np.sqrt(expected) + 2
    kept = np.flatnonzero(crossing.is_settled & is_like_the_others)
    kept = np.sort(kept[np.argsort(-crossing.key_rows[kept], kind="stable")[:_MOST_KEYS]])
    odd = np.flatnonzero(~crossing.is_usual & np.isin(crossing.keys, kept))
    pairs = _pair_ids(keys.values[crossing.keys[odd]], values.values[crossing.values[odd]])
    order, usual = np.argsort(pairs), crossing.usual[kept]
    return Link(
        key,
        column,
        rates,
        0.0 if training.is_dirty else _slack(column),
        keys.values[kept],
        values.values[usual],
        crossing.key_rows[kept].astype(float),
        2 * crossing.value_rows[usual] <= crossing.value_rows.sum(),
        pairs[order],
        crossing.copies[odd[order]].astype(float),
        crossing.shares()[odd[order]],
    ) if len(kept) >= 2 else None  # fmt: skip


class Group(NamedTuple):
    """The rows that share a key."""

    rows: int
    agreeing: int
    usual: float


@dataclass(frozen=True, eq=False)
class SparseDependency(JointRule):
    """A key with so many values that the sample has few rows of each. All the rows of a key are brought together."""

    kind = FaultKind.DEPENDENCY
    mends_training = False

    key: Column
    column: Column

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        found = []
        for key in training.columns:
            levels = training.levels(key)
            is_thin = levels.counts[levels.counts >= 10].sum() < 0.5 * levels.counts.sum()
            if (is_thin and not training.complete and not key.is_quantity) or len(levels.values) > 2 * _MOST_KEYS:
                partners = [each for each in partners_of(key, training) if each.strength >= 0.9]
                found += [(key, each) for each in partners if not each.column.is_group]
        found.sort(key=lambda pair: pair[1].chance)
        return (cls(key, partner.column) for key, partner in found[:_MOST_SPARSE] if not training.complete)

    def records(self, rows: Rows) -> np.ndarray:
        both = np.flatnonzero(np.isfinite(rows.x[self.key.index]) & np.isfinite(rows.x[self.column.index]))
        both = both[~rows.faulty[self.key.index, both] & ~rows.faulty[self.column.index, both]]
        records = np.empty(len(both), [("key", "u8"), ("value", "f8"), ("position", "i8")])
        records["key"] = combined([rows.digests(self.key.index)[both]], len(both))
        records["value"], records["position"] = rows.x[self.column.index, both], rows.positions[both]
        return records

    def judge(self, records: np.ndarray) -> Judged:
        keys, values = np.unique(records["key"], return_inverse=True)[1], Levels.of(records["value"])
        crossing, breaks = Crossing.of(keys, values.codes), []
        if _holds(crossing, values.chance, is_dirty=False):
            _, odds = learn_rates(crossing, 0.0)
            odd = np.flatnonzero((values.codes != crossing.usual[keys]) & crossing.is_settled[keys])
            width = len(values.values)
            pairs = np.searchsorted(crossing.keys * width + crossing.values, keys[odd] * width + values.codes[odd])
            for row, pair in zip(odd.tolist(), pairs.tolist(), strict=True):
                key, usual = keys[row], float(values.values[crossing.usual[keys[row]]])
                is_far = abs(records["value"][row] - usual) > _slack(self.column)
                if is_far and (confidence := confidence_of(odds[pair])) >= SURE:
                    group = Group(int(crossing.key_rows[key]), int(crossing.usual_rows[key]), usual)
                    position = records["position"][[row]]
                    breaks.append(Break(position, self.column.index, confidence, group, _written(self.column, usual)))
        return Judged(breaks, np.zeros(0, np.int64))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        group: Group = found.evidence
        start = f"At least {group.rows:,} rows have this row's {self.key.name}."
        return f"{start} {_agreement(self.column, group.agreeing, group.usual, value)}"

    @property
    def watched(self) -> list[Column]:
        return [self.column]
