"""What to fit to a table: the columns, and the method."""

from collections.abc import Callable, Collection, Iterable, Sequence

from typicality.columns.feature import Feature
from typicality.detection.methods import method_named
from typicality.engine.job import Job
from typicality.engine.reading.kinds import ColumnKinds
from typicality.errors import InputError, listing
from typicality.model.definition import Definition, Variables
from typicality.settings import Fitting
from typicality.tables.names import Fields, Names, rejoined
from typicality.tables.schema import Column, is_number, pandas_index
from typicality.tables.shards import Shard
from typicality.tables.table import Table

#: For each column that is not even a candidate: its role, and why.
LeftOut = dict[str, tuple[str, str]]
_LACKING = "has no such column"


def define(job: Job, table: Table) -> tuple[Definition, LeftOut]:
    """What to fit to a table, and the columns that the default features leave out."""
    fitting = job.settings.fitting
    if fitting.window_by and not fitting.window:
        raise InputError("--window-by needs --window.")
    method = method_named(fitting.method, fitting.degree)
    groups = tuple(table.spelling(name, "Check --by.") for name in group_names(fitting.by, table.columns))
    kinds, columns = ColumnKinds(table, job.settings), list[Feature]()
    if method.reads_raw_tables:
        roles = {table.spelling(name, "Check --roles."): role for name, role in (fitting.roles or {}).items()}
        features, left_out = _choose(
            job, table, groups, lambda column: kinds.refusal(column, roles.get(column.name)), members=True
        )
        columns = kinds.features(features, roles, named=fitting.features is not None)
        job.warn(*kinds.warnings)
        if fitting.transform:
            job.warn("--transform is not used, as the local method finds each column's scale by itself.")
    elif fitting.roles:
        raise InputError("--roles is for --method local. The other methods take every feature as a quantity.")
    else:
        features, left_out = _choose(job, table, groups, _unless_numeric, members=False)
    transforms = ("none",) * len(features) if columns else transforms_for(features, fitting)
    orders = {name: order for name in features if (order := kinds.date_order(name))}
    variables = Variables(features, transforms, groups, fitting.missing or (), tuple(columns), orders)
    fitted = method(len(features), fitting.degree, bool(fitting.robust), tuple(columns))
    return Definition(variables, fitted, fitting.window, fitting.window_by), left_out


def group_names(by: str | Sequence[str] | None, columns: Iterable[str]) -> list[str]:
    """Text that is exactly a column's name is taken whole."""
    if isinstance(by, str):
        columns = list(columns)
        return [by] if Names(columns).match(by) else rejoined([part.strip() for part in by.split(",")], columns)
    return list(dict.fromkeys(by or ()))


def _unless_numeric(column: Column) -> tuple[str, str] | None:
    if column.partition_values is not None or column.extension:
        return "", ""
    return None if column.doubt or any(map(is_number, column.types)) else ("", "")


def _choose(
    job: Job, table: Table, groups: Sequence[str], refusal: Callable[[Column], tuple[str, str] | None], *, members: bool
) -> tuple[tuple[str, ...], LeftOut]:
    """`members` says that the members of a struct are candidates."""
    fitting = job.settings.fitting
    excluded = {table.spelling(name, "Check --exclude.") for name in rejoined(fitting.exclude, table.columns)}
    if fitting.features is not None:
        named = [table.spelling(name, "Check --features.") for name in rejoined(fitting.features, table.columns)]
        if both := next((name for name in groups if name in named), None):
            raise InputError(f'"{both}" cannot be both a feature and the --by column.')
        if features := tuple(dict.fromkeys(name for name in named if name not in excluded)):
            return features, {}
        raise InputError("--features and --exclude leave no column to use.")
    layouts = {(id(shard.schema), shard.absent): shard for shard in table.shards if shard.rows}.values()
    index = {"", *(name for shard in layouts for name in pandas_index(shard))}
    fields = {shard: Fields(each for each in shard.schema if each.name not in shard.absent) for shard in layouts}
    encrypted = {name for shard in table.shards for name in shard.encrypted}
    chosen, left_out, unused = [], LeftOut(), dict[str, list[str]]()
    for name, column in (_with_members(table, excluded, encrypted) if members else table.columns).items():
        if name in groups:
            continue
        if name in excluded or name in index:
            left_out[name] = ("excluded", "by --exclude") if name in excluded else ("identifier", "it is the index")
        elif refused := refusal(column):
            left_out[name] = refused
        elif name in encrypted or (lacking := next((s for s in layouts if not fields[s].find(name)), None)):
            why = "the column is encrypted" if name in encrypted else f"{lacking} {_LACKING}"
            left_out[name] = "unusable", why
            unused.setdefault(why, []).append(f'"{name}"')
        else:
            chosen.append(name)
    if not chosen and (related := _without_strays(table, left_out)):
        # The others are then named or skipped, as any shard is that lacks a feature.
        return _choose(job, related, groups, refusal, members=members)
    for why, some in unused.items():
        job.warn(
            f"{listing(some)} {'are not used as features' if some[1:] else 'is not used as a feature'}, because {why}."
        )
    if not chosen:
        kind = "numeric" if refusal is _unless_numeric else "usable"
        raise InputError(f"no {kind} column is left among {listing(table.columns)}. Name some with --features.")
    return tuple(chosen), left_out


def _with_members(table: Table, *whole: Collection[str]) -> dict[str, Column]:
    """The columns, with each struct replaced by its members such as `parcel.weight`, but for those to keep `whole`."""
    found: dict[str, Column] = {}
    pending = list(table.columns.values())[::-1]
    while pending:
        column = pending.pop()
        members = [] if any(column.name in names for names in whole) else column.members()
        if members:
            pending += [member for member in members[::-1] if member.name not in table.columns]
        else:
            found[column.name] = column
    return found


def _without_strays(table: Table, left_out: LeftOut) -> Table | None:
    """The table less the shards that have none of the features of its main shards, if there are such."""
    alike: dict[int, list[Shard]] = {}
    for shard in (shard for shard in table.shards if shard.rows):
        alike.setdefault(id(shard.schema), []).append(shard)
    wanted = Names(name for name, (_, why) in left_out.items() if why.endswith(_LACKING))
    offered = {key: set(filter(None, map(wanted.match, some[0].schema.names))) for key, some in alike.items()}

    def weight(key: int) -> tuple[bool, int]:
        return bool(offered[key]), sum(shard.rows for shard in alike[key])

    main = offered[max(alike, key=weight)]
    related = [shard for shard in table.shards if shard.rows and offered[id(shard.schema)] & main]
    return Table(related) if related and not all(names & main for names in offered.values()) else None


def transforms_for(features: Sequence[str], fitting: Fitting) -> tuple[str, ...]:
    if not isinstance(fitting.transform, dict):
        return (fitting.transform or "none",) * len(features)
    match = Names(features).match
    chosen = {match(name) or name: transform for name, transform in fitting.transform.items()}
    if unknown := [name for name in chosen if match(name) is None]:
        raise InputError(f'transform names "{unknown[0]}", which is not among the features ({listing(features)}).')
    return tuple(chosen.get(name, "none") for name in features)
