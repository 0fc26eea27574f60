"""Refuse a table with too many features before any long work on its columns."""

from typicality.detection.method import MOST_FEATURES
from typicality.detection.methods import method_named
from typicality.settings import Settings
from typicality.tables.schema import examples_of
from typicality.tables.table import Table
from typicality.tables.text.demand import Demand, too_wide


def demand_of(settings: Settings) -> Demand:
    """What a job that fits a new model wants of its input's columns."""
    fitting, keep = settings.fitting, settings.writing.keep
    groups = [part.strip() for part in fitting.by.split(",")] if isinstance(fitting.by, str) else fitting.by or ()
    if fitting.features is None:
        takes_text = method_named(fitting.method, fitting.degree).reads_raw_tables
        spared = frozenset(map(str.casefold, [*fitting.exclude, *groups]))
        return Demand(MOST_FEATURES, spared, takes_numbers=True, takes_text=takes_text)
    named = [*fitting.features, *fitting.exclude, *groups, *(fitting.roles or ()), *(keep or ())]
    writes_others = bool(settings.paths.out) and keep is None
    return Demand(MOST_FEATURES, frozenset(map(str.casefold, named)), writes_others=writes_others)


def refuse_many_columns(settings: Settings, table: Table) -> None:
    """For a method that would look into every column. One that takes only numbers counts them quickly by itself."""
    demand = demand_of(settings)
    if demand.takes_text:
        names = [set(map(str.casefold, shard.schema.names)) for shard in examples_of(table.shards)]
        refuse_many_features(len(set.intersection(*names) - demand.named))


def refuse_many_features(count: int) -> None:
    if count > MOST_FEATURES:
        raise too_wide("the input", count, MOST_FEATURES)
