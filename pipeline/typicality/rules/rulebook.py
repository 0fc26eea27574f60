"""All the rules of a table: learning them from a fit, and checking rows against them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from typicality.christoffel.arrays import Floats, Ints
from typicality.detection.local.fit import LocalFit
from typicality.detection.method import Fit
from typicality.progress import checkpoint
from typicality.records import FaultKind, RuleRecord
from typicality.rules.column import Column
from typicality.rules.kinds import (
    arithmetic,
    dependency,
    dependency_sparse,
    duplicate,
    far_time,
    format,
    malformed_row,
    missing_code,
    order,
    range,
    range_in_row,
    spelling,
    spelling_of_word,
    stuck,
)
from typicality.rules.rows import Rows
from typicality.rules.rule import Break, Counted, Rule, Witnesses
from typicality.rules.training import DIRTY, Training, columns_of, witnesses

#: The order in which rules are learnt and checked. Each sees the table as those before it have mended it, so a
#: misspelt city does not also break its zip's rule, and -999 does not hide -5. The plainest evidence comes first.
RULES: tuple[type[Rule], ...] = (
    malformed_row.RepeatedHeader,
    malformed_row.ShiftedCells,
    malformed_row.Subtotal,
    malformed_row.NearlyEmpty,
    missing_code.CodeLabel,
    missing_code.CodeWord,
    missing_code.CodeNumber,
    far_time.PlaceholderTime,
    spelling.Spelling,
    spelling.Garbled,
    spelling_of_word.UsualWord,
    format.StrayWord,
    format.Shape,
    format.DigitCount,
    dependency.Dependencies,
    arithmetic.Arithmetic,
    far_time.FarTime,
    range.Limits,
    order.Order,
    range_in_row.RuledOut,
    dependency_sparse.SparseDependency,
    stuck.Stuck,
    duplicate.RepeatedRow,
    duplicate.RepeatedKey,
)
#: So many different faults of format in one column are slips of the hand, and no habit.
_LEAST_GARBLED = 5


class RuleBreak(NamedTuple):
    rule: int  # its place in the rulebook
    found: Break


@dataclass(frozen=True, eq=False)
class Rulebook:
    columns: list[Column]
    rules: list[Rule]
    counts: list[Ints]  # of each rule, over the rows that it was learnt from
    complete: bool  # whether those were all the training rows, and not a sample of them
    sample: Floats  # some of those rows. A model does not store them twice.

    @classmethod
    def learn(cls, fit: Fit, by: str | None) -> "Rulebook":
        assert isinstance(fit, LocalFit)
        columns = columns_of(fit, by)
        with np.errstate(all="ignore"):
            rules = _learn(training := Training.of(fit, columns))
            if not training.is_dirty and (rate := training.garbled_cells / training.raw.size) >= DIRTY:
                training = Training.of(fit, columns)  # Its dirt was not in its labels, so it showed too late.
                training.slip_rate = rate
                rules = _learn(training)
            return cls(columns, rules, [rule.count(training) for rule in rules], training.complete, witnesses(fit))

    def check(self, rows: Rows) -> list[RuleBreak]:
        """A cell has one fault at most, and a malformed row has no other. This mends `rows.x` as it goes."""
        with np.errstate(all="ignore"):
            return [RuleBreak(k, found) for k, rule in enumerate(self.rules) for found in _mending(rule, rows)]

    def check_training(self, fit: Fit) -> tuple[list[RuleBreak], int]:
        """The faults of the sampled training rows, and how many rows those are."""
        assert isinstance(fit, LocalFit)
        return self.check(training := Training.of(fit, self.columns)), len(training)

    def count(self, rows: Rows) -> list[Ints]:
        with np.errstate(all="ignore"):
            return [rule.count(rows) for rule in self.rules]

    def training_counts(self, rule: int) -> Counted:
        adjective = "training" if self.complete else "sampled training"
        return Counted(self.counts[rule], adjective, Witnesses(self.sample, adjective))

    def own_counts(self, counts: Ints) -> Counted:
        """For counts over all the training rows."""
        return Counted(counts, "", Witnesses(self.sample, "" if self.complete else "sampled"))

    def records(self, counted: Callable[[int], Counted]) -> list[RuleRecord]:
        """What the rules say of the table. `counted` gives the counts of a rule, by its place."""
        return [
            RuleRecord(kind=rule.kind.value, rule=statement)
            for k, rule in enumerate(self.rules)
            for statement in rule.statements(counted(k))
        ]


def _learn(training: Training) -> list[Rule]:
    rules = list[Rule]()
    for kind in RULES:
        checkpoint()
        rules += (learnt := list(kind.learn(training)))
        for rule in learnt if kind.mends_training else ():
            breaks = list(_mending(rule, training))
            for column in {found.column for found in breaks}:
                training.forget_levels(column)
            if rule.kind == FaultKind.FORMAT and len(breaks) >= _LEAST_GARBLED:
                training.garbled_cells += sum(len(found.rows) == 1 and found.confidence > 0.9 for found in breaks)
            if rule.kind in (FaultKind.RANGE, FaultKind.ORDER, FaultKind.ARITHMETIC, FaultKind.DEPENDENCY):
                training.lone_faults += [(found.column or 0, training.positions[found.rows[0]]) for found in breaks]
    return rules


def _mending(rule: Rule, rows: Rows) -> Iterator[Break]:
    """A rule's breaks in the cells that have no fault yet, which are then mended for the rules that follow."""
    for found in list(rule.check(rows)):
        taken = rows.malformed[found.rows]
        if found.column is not None:
            taken = taken | rows.faulty[found.column, found.rows]
        if not len(fresh := found.rows[~taken]):
            continue
        if found.column is None:
            rows.malformed[fresh], rows.x[:, fresh] = True, np.nan
        else:
            rows.faulty[found.column, fresh], rows.x[found.column, fresh] = True, found.mended
        yield found._replace(rows=fresh)
