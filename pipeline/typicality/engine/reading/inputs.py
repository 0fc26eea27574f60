"""The input as one table: its footers read, and every shard checked against the features."""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain

import pyarrow as pa

from typicality.engine.job import Job
from typicality.engine.reading.large_text import files_to_share, with_crews
from typicality.engine.reading.limits import demand_of
from typicality.errors import InputError, listing
from typicality.model.definition import Variables
from typicality.settings import Settings
from typicality.tables.found import Found
from typicality.tables.names import Fields
from typicality.tables.schema import can_be_feature, no_such_column, shard_fields
from typicality.tables.shards import (
    Shard,
    Unreadable,
    encryption_refusal,
    inspect_file,
    is_text,
    plain_type,
    sharing_schemas,
)
from typicality.tables.table import Table
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited.csv_reader import Helpers
from typicality.tables.text.delimited.scratch import Scratch
from typicality.tables.text.demand import TooWideError
from typicality.tables.text.packing.signatures import is_table_name

#: Reading a local footer is mostly Python, which threads would only take turns at.
_FOOTERS_PER_TASK, _LOCAL_FOOTERS_PER_TASK = 250, 10_000
_MOST_NOTES = 20


class _TooWide(Unreadable):
    """A text file that was read no further than its header."""


def _inspect(files: Sequence[Found], shared: tuple[CsvOptions, Helpers, bool]) -> list[Shard | Unreadable]:
    found = list[Shard | Unreadable]()
    for file in files:
        try:
            found.append(inspect_file(file, *shared))
        except TooWideError as error:
            found.append(_TooWide(file, str(error)))
    return sharing_schemas(found)


def _join(parts: list[list[Shard | Unreadable]]) -> list[Shard | Unreadable]:
    return sharing_schemas(list(chain.from_iterable(parts)))


def _csv_options(settings: Settings) -> CsvOptions:
    reading, keep = settings.reading, settings.reading.keep_bad_lines
    if keep is None:
        keep = settings.command in ("scan", "repair") and not reading.strict
    csv = reading.csv_encoding, reading.csv_delimiter, reading.csv_decimal, reading.csv_missing
    return CsvOptions(*csv, keep_bad_lines=keep, sheet=reading.sheet)


def _inspect_all(job: Job, files: Sequence[Found], options: CsvOptions) -> list[Shard | Unreadable]:
    if not (positions := files_to_share(job.runner, files, options)):
        return _inspect_in_tasks(job, files, options)
    with job.timing("plan"):
        large = [files[k] for k in positions]
        found = with_crews(job.runner, lambda file, crew: _inspect([file], (options, crew, False))[0], large)
    shared = dict(zip(positions, found, strict=True))
    others = iter(_inspect_in_tasks(job, [file for k, file in enumerate(files) if k not in shared], options))
    return sharing_schemas([shared[k] if k in shared else next(others) for k in range(len(files))])


def _inspect_in_tasks(job: Job, files: Sequence[Found], options: CsvOptions) -> list[Shard | Unreadable]:
    slow = any(is_table_name(file.place.name) or file.may_be_text or not file.place.is_local for file in files)
    size = max(min(len(files) // (4 * job.runner.threads), _FOOTERS_PER_TASK), 1) if slow else _LOCAL_FOOTERS_PER_TASK
    tasks = [files[k : k + size] for k in range(0, len(files), size)]
    scratch = job.resources.enter_context(closing(Scratch(job.runner.threads))) if job.runner.is_local else None
    to_write = bool(job.settings.paths.out) and job.settings.command != "report"
    with job.timing("plan"):
        shared = options, scratch, to_write
        return job.runner.reduce("plan", _inspect, tasks, shared, _join, minor=True) if files else []


def open_table(job: Job, files: Sequence[Found], *, to_fit: bool = False) -> Table:
    """Read the footers on the workers. `to_fit` says that the call's options choose the features, and no model does."""
    shards, damaged = open_each(job, files, to_fit=to_fit)
    return _skipping(job, Table(shards), [each.reason for each in damaged], [])


def open_each(job: Job, files: Sequence[Found], *, to_fit: bool = False) -> tuple[list[Shard], list[Unreadable]]:
    """The shards, and the files that are meant as shards but cannot be read."""
    options = _csv_options(job.settings)
    found = _inspect_all(job, files, replace(options, demand=demand_of(job.settings)) if to_fit else options)
    if wide := [each for each in found if isinstance(each, _TooWide)]:
        if not any(isinstance(each, Shard) and each.rows for each in found):
            raise InputError(wide[0].reason)
        found = _inspect_all(job, files, options)  # Only the columns that all the shards have are features.
    bad = [each for each in found if isinstance(each, Unreadable)]
    if stray := [each.file.place for each in bad if each.stray]:
        job.warn(f"ignored files that are not taken for shards: {listing(stray, 5)}. To read one, name it as an input.")
    shards = [each for each in found if isinstance(each, Shard)]
    if stranded := next((shard for shard in {id(s.schema): s for s in shards}.values() if _lacks_its_log(shard)), None):
        job.warn(
            f"{stranded} was written for an Iceberg or Hudi table, but no log was found above it. Every file is "
            "taken, so deleted rows may be among them. If so, name the table itself."
        )
    _pass_on_notes(job, shards)
    return shards, [each for each in bad if not each.stray]


def _pass_on_notes(job: Job, shards: Sequence[Shard]) -> None:
    """The first few warnings about how files were read, and a count of what the others say."""
    notes = [note for shard in shards for note in shard.notes]
    job.warn(*notes[:_MOST_NOTES])
    if unsaid := len(notes[_MOST_NOTES:]):
        job.warn(f"{unsaid:,} more warnings about how files were read are not shown.")
    broken = {shard: shard.csv.malformed for shard in shards if shard.csv and shard.csv.malformed}
    if broken and unsaid:
        counts = listing((f"{count:,} in {shard}" for shard, count in broken.items()), 5)
        job.warn(f"the malformed rows are {sum(broken.values()):,} in all: {counts}.")


def _lacks_its_log(shard: Shard) -> bool:
    """The log may be closed to this job, or the table may keep its data elsewhere."""
    is_marked = b"iceberg.schema" in (shard.schema.metadata or {}) or shard.schema.names[:1] == ["_hoodie_commit_time"]
    return is_marked and not shard.file.logged


def _skipping(job: Job, table: Table, reasons: list[str], unfit: list[Shard]) -> Table:
    if not reasons:
        return table
    if not job.settings.reading.skip_bad_shards:
        others = f" {len(reasons) - 1:,} more shards are unusable." if len(reasons) > 1 else ""
        hint = " --skip-bad-shards would go on without it." if len(table.shards) > len(unfit) else ""
        raise InputError(reasons[0] + others + hint)
    job.warn(f"skipped {len(reasons):,} bad shards: {listing(reasons, 5)}")
    dropped = set(unfit)
    return Table([shard for shard in table.shards if shard not in dropped], table.skipped + reasons)


def require_rows(table: Table) -> None:
    if not table.rows:
        raise InputError("the input has no rows." + (f" {table.skipped[0]}" if table.skipped else ""))


def check_shards(job: Job, table: Table, variables: Variables) -> Table:
    """Refuse or skip, before any long work, each shard that cannot give the features and the group."""
    is_unfit: dict[object, bool] = {}
    unfit, names = [], variables.names
    for shard in table.shards:
        if shard.encrypted and (reason := encryption_refusal(shard, names)):
            raise InputError(reason)
        layout = shard if shard.csv else (id(shard.schema), shard.blank, tuple(dict(shard.file.partition)))
        if shard.rows and layout not in is_unfit:
            is_unfit[layout] = why_unfit(shard, variables) is not None
        if shard.rows and is_unfit[layout]:
            unfit.append(shard)
    checked = _skipping(job, table, [why_unfit(shard, variables) or "" for shard in unfit], unfit)
    for name in variables.features if checked.rows and not variables.raw else ():
        column = checked.column(name, "")
        if column.partition_values and not can_be_feature(column.type()):
            raise InputError(f'the partition key "{name}" holds text, so it cannot be a feature.')
    _warn_of_widths(job, checked, variables.features)
    return checked


def _warn_of_widths(job: Job, table: Table, features: Sequence[str]) -> None:
    """0.19 in 32 bits is not 0.19 in 64, which is all the difference there is if the column is otherwise constant."""
    mixed: dict[str, list[str]] = {}
    for name in features if table.shards[1:] else ():
        kinds: dict[pa.DataType, Shard] = {}
        with suppress(InputError):  # The model may do without the column.
            column = table.column(name, "")
            for kind, shard in column.types.items():
                if path := Fields([pa.field(column.name, kind)]).find(name):
                    kinds.setdefault(plain_type(path[-1].type), shard)
        fractional = [kind for kind in kinds if pa.types.is_floating(kind) or pa.types.is_decimal(kind)]
        if fractional[1:] and {pa.float16(), pa.float32()}.intersection(fractional):
            where = " but ".join(f"{kind} in {kinds[kind]}" for kind in fractional[:3])
            mixed.setdefault(where, []).append(f'"{name}"')
    for where, names in mixed.items():
        job.warn(
            f"the width of {listing(names)} differs between shards: {where}. Equal values are rounded differently, "
            "which can flag a whole shard if a column is nearly constant. Store one width, or use --exclude."
        )


def why_unfit(shard: Shard, variables: Variables) -> str | None:
    fields = shard_fields(shard)
    for name in variables.names:
        is_group = name in variables.groups
        if not (path := fields.find(name)):
            remedy = "Fix the shard or " + ("group by another." if is_group else "leave the column out of --features.")
            return no_such_column(shard, name, fields.names, remedy)
        kind, top = path[-1].type, path[0].name
        if is_group:
            if pa.types.is_nested(kind):
                return f'column "{name}" of {shard} is {kind}, which cannot name groups. Give --by a plain column.'
        elif variables.raw and is_text(kind):
            continue  # A method that reads raw tables parses what it can, and takes the rest as missing.
        elif shard.csv and top in shard.csv.doubts:
            return shard.csv.doubts[top]
        elif shard.csv and (meaning := shard.csv.meanings.get(top)) and (meaning.dtype or meaning.doubt):
            continue  # Times in some spelling. Only the whole table can say whether they are ambiguous.
        elif not can_be_feature(kind) and top not in shard.blank:
            return f'column "{name}" of {shard} is {kind}, which cannot be a feature. Leave it out, or fix the shard.'
    return None
