"""`dependency`, by a key that has too many values for the sample to know them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.linking import MOST_KEYS, holds_as_a_rule, slack_of
from typicality.rules.evidence.links import Crossing, learn_rates
from typicality.rules.evidence.pairing import partners_of
from typicality.rules.kinds.dependency import agreement, written_if_known
from typicality.rules.rows import Rows, combined
from typicality.rules.rule import SURE, Break, Counted, JointRule, Judged, confidence_of
from typicality.rules.training import Levels, Training

_MOST_SPARSE = 2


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
            if (is_thin and not training.complete and not key.is_quantity) or len(levels.values) > 2 * MOST_KEYS:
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
        if holds_as_a_rule(crossing, values.chance, is_dirty=False):
            _, odds = learn_rates(crossing, 0.0)
            odd = np.flatnonzero((values.codes != crossing.usual[keys]) & crossing.is_settled[keys])
            width = len(values.values)
            pairs = np.searchsorted(crossing.keys * width + crossing.values, keys[odd] * width + values.codes[odd])
            for row, pair in zip(odd.tolist(), pairs.tolist(), strict=True):
                key, usual = keys[row], float(values.values[crossing.usual[keys[row]]])
                is_far = abs(records["value"][row] - usual) > slack_of(self.column)
                if is_far and (confidence := confidence_of(odds[pair])) >= SURE:
                    group = Group(int(crossing.key_rows[key]), int(crossing.usual_rows[key]), usual)
                    position = records["position"][[row]]
                    breaks.append(
                        Break(position, self.column.index, confidence, group, written_if_known(self.column, usual))
                    )
        return Judged(breaks, np.zeros(0, np.int64))

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        group: Group = found.evidence
        start = f"At least {group.rows:,} rows have this row's {self.key.name}."
        return f"{start} {agreement(self.column, group.agreeing, group.usual, value)}"

    @property
    def watched(self) -> list[Column]:
        return [self.column]
