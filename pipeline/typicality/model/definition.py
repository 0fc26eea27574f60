"""What a model is of, which never changes."""

from dataclasses import dataclass, field

from typicality.columns.feature import Feature
from typicality.detection.method import Method


@dataclass(frozen=True)
class Variables:
    """The columns that a model looks at."""

    features: tuple[str, ...]
    transforms: tuple[str, ...]
    groups: tuple[str, ...] = ()  # the columns of --by
    missing: tuple[str, ...] = ()  # values that mean missing
    raw: tuple[Feature, ...] = ()  # what each feature holds, for a method that reads raw tables
    #: Whether the day or the month came first in a feature's text, for later shards that do not show it.
    date_orders: dict[str, str] = field(default_factory=dict, compare=False)
    #: Features that need not be there, and those among them that need not even be read.
    optional: frozenset[str] = field(default=frozenset(), compare=False)
    unread: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def by(self) -> str | None:
        return ",".join(self.groups) or None

    @property
    def names(self) -> list[str]:
        """Of the columns that every shard must have."""
        return [*(name for name in self.features if name not in self.optional), *self.groups]


@dataclass(frozen=True)
class Definition:
    """What two models must share if their summaries are to merge."""

    variables: Variables
    method: Method
    window: str | None = None
    window_by: tuple[str, ...] | None = None
