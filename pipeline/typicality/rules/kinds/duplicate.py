"""`duplicate`: a repeated row or key, where chance would not repeat it. The first of the copies is no fault."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.christoffel.arrays import Floats, Ints, Mask
from typicality.columns.phrases import joined
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.pairing import partners_of
from typicality.rules.rows import Digests, Rows, combined, mixed
from typicality.rules.rule import SURE, Break, Counted, JointRule, Judged, alike
from typicality.rules.training import Training

#: A key has this share of distinct values, and so many rows.
_DISTINCT, _LEAST_ROWS, _MOST_KEYS = 0.97, 30, 2
#: A key may have many repeats, if this share of its values are in one row, and this few for each of those are in two.
_MOST_REPEATS_IF_SPOILT, _SPOILT, _SPOILT_IF_DIRTY = 0.6, (0.8, 0.05), (0.7, 0.15)
#: Where more of the rows than this repeat, that is how the table counts. A delivery that came twice has half.
_MOST_REPEATS, _MOST_BUT_FOR_IDS, _MOST_REPEATED_KEYS = 0.55, 0.1, 0.01
#: A row is too plain to be judged if, by its cells alone, the table would be expected to have this many more of it.
_PLAIN = 0.003
#: Rows that agree in all the other columns agree in the last one more often than any two rows do.
_ALIKE_BY_NATURE = 2.0
_FIXED = 0.9
_STUDIED_ROWS, _STUDIED_COLUMNS = 50_000, 40
_RECORD = [("key", "u8"), ("rest", "u8"), ("position", "i8")]


class Commonest(NamedTuple):
    """A value that makes a row much likelier to have a twin, as a null or a zero may."""

    column: int
    value: float
    surprise_lost: float  # in nats, beside any other value


class Copies(NamedTuple):
    rows: int
    is_exact: bool


@dataclass(frozen=True, eq=False)
class RepeatedRow(JointRule):
    """Its counts are the rows, the exact copies among them, the other copies, and the pairs of like rows."""

    kind = FaultKind.DUPLICATE
    mends_training = False

    columns: list[Column]
    ids: list[Column]  # in which a copy may differ
    chance: float  # that two different rows agree in all the `columns`
    surprise: float  # of a row that has none of the commonest values
    commonest: list[Commonest]
    least_surprise: float

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        ids = _keys(training)
        columns = [column for column in training.columns if column not in ids]
        surprise, commonest = 0.0, list[Commonest]()
        for column in columns:
            of_others, common = _surprises(column, training)
            surprise, commonest = surprise + of_others, commonest + common
        chance = _chance_of_twins(columns, training)
        yield cls(columns, ids, chance, surprise, commonest, float(np.log(training.table_rows / _PLAIN)))

    def records(self, rows: Rows) -> np.ndarray:
        surprise = np.full(len(rows), self.surprise)
        if self.surprise - sum(each.surprise_lost for each in self.commonest) < self.least_surprise:
            for j, value, lost in self.commonest:
                surprise -= lost * (np.isnan(rows.raw[j]) if np.isnan(value) else rows.raw[j] == value)
        ids = combined([rows.digests(column.index) for column in self.ids], len(rows))
        keys = combined(
            [*(rows.digests(column.index) for column in self.columns), rows.digests_of_the_rest()], len(rows)
        )
        is_plain = surprise < self.least_surprise
        keys[is_plain] ^= ids[is_plain]  # Such a row can still be an exact copy, if it has an id.
        has_id = np.logical_or.reduce([~np.isnan(rows.raw[column.index]) for column in self.ids], axis=0)
        return _records(keys, ids, rows.positions, ~rows.malformed & (has_id | ~is_plain))

    def judge(self, records: np.ndarray) -> Judged:
        twins = _Twins.among(records)
        exact, others = np.flatnonzero(twins.is_exact), np.flatnonzero(twins.is_later & ~twins.is_exact)
        breaks = [
            Break(twins.positions[some], None, 0.95, Copies(int(sizes[some[0]]), is_exact), originals=originals[some])
            for copies, sizes, originals, is_exact in (
                (exact, twins.exact_sizes, twins.exact_originals, True),
                (others, twins.sizes, twins.originals, False),
            )
            for some in alike(copies, sizes[copies])
        ]
        return Judged(breaks, np.array([0, len(exact), len(others), (twins.sizes - 1).sum() // 2]))

    def count(self, rows: Rows) -> Ints:
        return np.array([len(rows), 0, 0, 0])

    def settle(self, found: Break, counts: Ints) -> Break | None:
        rows, exact, others, pairs = counts.tolist()
        if found.evidence.is_exact and self.ids:
            return found
        is_few = exact <= _MOST_REPEATS * rows if found.evidence.is_exact else others <= _MOST_BUT_FOR_IDS * rows
        confidence = min(
            1 - _ALIKE_BY_NATURE * self.chance * rows * (rows - 1) / 2 / pairs,
            0.92 if found.evidence.is_exact else 0.85,
        )
        return found._replace(confidence=confidence) if is_few and confidence >= SURE else None

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        copies: Copies = found.evidence
        but = "" if copies.is_exact else f" but {joined([column.name for column in self.ids])}"
        return f"{copies.rows:,} rows are the same in every column{but}."

    @property
    def watched(self) -> list[Column]:
        return []


@dataclass(frozen=True, eq=False)
class RepeatedKey(JointRule):
    """Rows that share an id and differ elsewhere. Its counts are the rows with an id, and those that repeat one."""

    kind = FaultKind.DUPLICATE
    mends_training = False

    column: Column
    columns: list[Column]
    most_repeats: float  # as a share of the rows

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        spoilt = [column for column in training.columns if _is_a_spoilt_key(column, training)]
        for column in list(dict.fromkeys([*_keys(training), *spoilt]))[:_MOST_KEYS]:
            yield cls(
                column, list(training.columns), _MOST_REPEATS_IF_SPOILT if column in spoilt else _MOST_REPEATED_KEYS
            )

    def records(self, rows: Rows) -> np.ndarray:
        j = self.column.index
        whole = combined([rows.digests(column.index) for column in self.columns], len(rows))
        return _records(mixed(rows.digests(j)), whole, rows.positions, ~np.isnan(rows.x[j]) & ~rows.faulty[j])

    def judge(self, records: np.ndarray) -> Judged:
        twins = _Twins.among(records)
        later = np.flatnonzero(twins.is_later & ~twins.is_exact)
        breaks = [
            Break(
                twins.positions[some],
                self.column.index,
                0.85,
                int(twins.sizes[some[0]]),
                originals=twins.originals[some],
            )
            for some in alike(later, twins.sizes[later])
        ]
        return Judged(breaks, np.array([len(records), len(later)]))

    def count(self, rows: Rows) -> Ints:
        return np.zeros(2, np.int64)

    def settle(self, found: Break, counts: Ints) -> Break | None:
        return found if counts[1] <= max(self.most_repeats * counts[0], 1) else None

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        return (
            f"{found.evidence:,} rows have {self.column.name} {self.column.cited(value)}, and they differ elsewhere. "
            f"Most values of {self.column.name} are in one row only."
        )

    def statements(self, counted: Counted) -> list[str]:
        rows, repeats = counted.counts
        is_key = rows and repeats <= max(self.most_repeats * rows, 1)
        repeated = f"{repeats:,} of them repeat" if repeats else "no two different rows share"
        return [f"{counted.have(rows)} {self.column.name}, and {repeated} one."] if is_key else []


def _records(keys: Digests, rest: Digests, positions: Ints, chosen: Mask) -> np.ndarray:
    records = np.empty(len(keys), _RECORD)
    records["key"], records["rest"], records["position"] = keys, rest, positions
    return records if chosen.all() else records[chosen]


class _Twins(NamedTuple):
    """The records that share their key with another. Those that share the rest too are exact copies."""

    positions: Ints
    sizes: Ints  # how many have the key
    originals: Ints  # the position of the first of them
    exact_sizes: Ints
    exact_originals: Ints

    @classmethod
    def among(cls, records: np.ndarray) -> "_Twins":
        keys = np.sort(records["key"])
        repeated = np.unique(keys[1:][keys[1:] == keys[:-1]])
        if len(repeated):
            records = records[repeated.take(repeated.searchsorted(records["key"]), mode="clip") == records["key"]]
        records = np.sort(records[: len(records) if len(repeated) else 0], order="position")
        found = [records["position"]]
        for digests in (records["key"], combined([records["key"], records["rest"]], len(records))):
            _, first, which, sizes = np.unique(digests, return_index=True, return_inverse=True, return_counts=True)
            found += [sizes[which], records["position"][first[which]]]
        return cls(*found)

    @property
    def is_later(self) -> Mask:
        return self.positions != self.originals

    @property
    def is_exact(self) -> Mask:
        return self.positions != self.exact_originals


def _keys(training: Training) -> list[Column]:
    """The ids that tell nearly all the different rows apart."""
    keys = [column for column in training.columns if column.is_identifier and _is_a_code(column)]
    keys += [column for column in training.columns[:1] if column not in keys and _numbers_the_rows(column, training)]
    if not keys:
        return []
    rows = len(np.unique(combined([training.digests(column.index) for column in training.columns], len(training))))
    return [key for key in keys if len(training.levels(key).values) >= max(_DISTINCT * rows, _LEAST_ROWS)]


def _numbers_the_rows(column: Column, training: Training) -> bool:
    """Out of order, a counter looks like a quantity. But a quantity so closely packed would often repeat itself."""
    values = training.levels(column).values
    is_whole = column.is_quantity and column.profile.decimals == 0 and len(values) >= 10 * _LEAST_ROWS
    return bool(is_whole and training.complete and np.ptp(values) <= 3 * len(training))


def _is_a_spoilt_key(column: Column, training: Training) -> bool:
    """Its values are in one row each, but for a few that are in many. A column of customers has more in two rows."""
    counts, values = training.levels(column).counts, training.levels(column).values
    singles, doubles = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    least_singles, most_doubles = _SPOILT_IF_DIRTY if training.is_dirty and not column.is_moment else _SPOILT
    is_spoilt = singles >= max(least_singles * len(counts), _LEAST_ROWS) and doubles <= most_doubles * singles
    if not (is_spoilt and training.complete and (training.is_dirty or np.count_nonzero(counts >= 3) >= 3)):
        return False
    # Repeats make an id look like a quantity. It still comes first, and is long and no rounder than chance has it.
    is_long = column.profile.decimals == 0 and values[len(values) // 5] >= 1e4
    may_be_id = column.feature.kind == "date" or (
        is_long and 2 * np.count_nonzero(values[counts > 1] % 1000) > np.count_nonzero(counts > 1)
    )
    is_first = column.index == 0 and (may_be_id or column.is_identifier)
    return bool((is_first or (column.is_identifier and training.is_dirty)) and _is_a_code(column))


def _is_a_code(column: Column) -> bool:
    """Two people may have one name, and two books one title."""
    texts = list(column.texts.values())[:200] if column.is_text else []
    return sum(any(map(str.isdigit, text)) and text.count(" ") <= 1 for text in texts) >= 0.9 * len(texts)


def _surprises(column: Column, training: Training) -> tuple[float, list[Commonest]]:
    """Minus the log of the chance that another row has a cell's value: for most values, and less for the commonest."""
    values, counts = np.unique(training.raw[column.index], return_counts=True)
    shares = counts / len(training)
    is_common = shares >= 0.2
    others: Floats = shares[~is_common]
    of_others = -np.log(others @ others / others.sum()) if len(others) else -np.log(shares.min())
    lost = of_others + np.log(shares[is_common])
    return float(of_others), [
        Commonest(column.index, *each) for each in zip(values[is_common].tolist(), lost.tolist(), strict=True)
    ]


def _chance_of_twins(columns: list[Column], training: Training) -> float:
    """Rows that differ in just one column show how many would agree in it too, though they are different rows."""
    rows = training.shuffled[:_STUDIED_ROWS]
    cells = [mixed(training.digests(column.index)[rows] + np.uint64(column.index + 1)) for column in columns]
    whole = np.sum(cells, axis=0, dtype=np.uint64) if cells else np.zeros(len(rows), np.uint64)
    _, distinct = np.unique(whole, return_index=True)
    chances = [_pairs(cell) / max(len(rows) * (len(rows) - 1) / 2, 1) for cell in cells]
    expected = [
        _pairs((whole - cell)[distinct]) * chance / (1 - chance)
        for chance, cell in sorted(zip(chances, cells, strict=True), key=lambda pair: -pair[0])[:_STUDIED_COLUMNS]
        if chance <= 0.7
    ]
    for k in np.argsort(chances)[:2].tolist():
        expected.append(_twins_within(columns[k], cells[k][distinct], dict(zip(columns, cells, strict=True)), training))
    return max(max(expected, default=0) / max(len(distinct) * (len(distinct) - 1) / 2, 1), float(np.prod(chances)))


def _twins_within(key: Column, of_the_key: Digests, cells: dict[Column, Digests], training: Training) -> float:
    """The lines of one order share its time and its buyer, and now and then two of them are for the same thing."""
    free = [each.column for each in partners_of(key, training) if each.strength < _FIXED and each.column in cells]
    if not free:
        return 0.0
    rest = combined([cells[column] for column in free], len(cells[key]))
    return _pairs(of_the_key) * _pairs(rest) / (len(rest) * (len(rest) - 1) / 2)


def _pairs(digests: Digests) -> float:
    counts = np.unique(digests, return_counts=True)[1]
    return float(counts @ (counts - 1.0)) / 2
