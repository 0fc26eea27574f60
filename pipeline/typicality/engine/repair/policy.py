"""What is to be done about one fault."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from typicality.engine.faults.dismissal import is_dismissed
from typicality.records import FaultKind
from typicality.settings import Dismissal, Repairing

#: scan never gives these confidences, so they are the owner's word.
APPROVED, _REJECTED = 1, 0


class Fault(NamedTuple):
    """A row of the faults table, without its place."""

    column: str | None
    value: str | None
    expected: str | None
    kind: str  # blank if its owner added it
    note: str | None
    confidence: float | None

    @property
    def is_estimate(self) -> bool:
        return self.kind == FaultKind.RANGE and self.confidence != APPROVED


class Action(Enum):
    DISMISS = auto()
    REPLACE = auto()  # the cell, by `expected` or by null
    DROP = auto()  # the row
    SET_ASIDE = auto()  # the row
    LEAVE = auto()


@dataclass(frozen=True)
class Policy:
    options: Repairing
    dismissals: tuple[Dismissal, ...]

    def action(self, fault: Fault) -> Action:
        if fault.confidence == _REJECTED or is_dismissed(self.dismissals, fault.column, fault.kind, fault.value):
            return Action.DISMISS
        is_approved = fault.confidence == APPROVED
        if fault.column is None and fault.kind == FaultKind.DUPLICATE:
            return Action.DROP if is_approved or self.options.drop_duplicates else Action.LEAVE
        if fault.column is None:
            return Action.SET_ASIDE if is_approved else Action.LEAVE
        if not fault.expected:
            return Action.REPLACE if is_approved or fault.kind == FaultKind.MISSING_CODE else Action.LEAVE
        if fault.expected == fault.value:
            return Action.DISMISS
        return Action.LEAVE if fault.is_estimate and not self.options.estimates else Action.REPLACE


def why_left(fault: Fault) -> str:
    """For a fault that the policy leaves."""
    if fault.column is None:
        return "copy" if fault.kind == FaultKind.DUPLICATE else "unknown"
    return "estimate" if fault.expected else "unknown"
