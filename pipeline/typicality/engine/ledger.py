"""Tell the shards that a model has not seen from those that were moved, rewritten or removed."""

import posixpath
from collections import defaultdict
from fnmatch import fnmatchcase

from typicality.engine.job import Job
from typicality.engine.model import Absorbed
from typicality.engine.table import Table, open_table
from typicality.errors import InputError, listing
from typicality.tables.discover import Found, root_of
from typicality.tables.shards import Shard

_AFRESH = "To start afresh from the shards as they are now, use run --overwrite, or fit if there is no output."


def unseen_shards(job: Job, files: list[Found], ledger: dict[str, Absorbed]) -> Table:
    """The new shards among some files. Brings the ledger up to date, and opens no file that is unchanged."""
    listed = {file.identity for file in files}
    table = open_table(job, [f for f in files if f.identity not in ledger or ledger[f.identity].stamp != f.stamp])
    replaced = {s.file.identity for s in table.shards if s.file.identity in ledger and not _is_known(s, ledger)}
    vacated = defaultdict(list)
    for name, entry in ledger.items():
        if entry.rows and (name not in listed or name in replaced):
            vacated[entry.digest].append(name)
    # Moves come first, because a file that is rotated away frees its name for a new one.
    moves, others, copies = [], [], []
    for shard in table.shards:
        name, candidates = shard.file.identity, vacated[shard.digest]
        left = (
            name
            if _is_known(shard, ledger)
            else next((n for n in candidates if n in replaced or _has_left(shard, n)), None)
        )
        if left:
            moves.append((name, ledger[left]._replace(stamp=shard.file.stamp, gone=False), left))
            vacated[shard.digest] = [n for n in candidates if n != left]
        elif original := next((n for n in candidates if _is_copy(shard, n)), None):
            copies.append(name)
            moves.append((name, ledger[original]._replace(stamp=shard.file.stamp), ""))
        else:
            others.append(shard)
    for _, _, left in moves:
        ledger.pop(left, None)
    ledger |= {name: entry for name, entry, _ in moves}
    rewritten = {s.file.identity for s in others if s.file.identity in ledger and ledger[s.file.identity].rows}
    new = [shard for shard in others if shard.file.identity not in rewritten]
    if copies:
        job.warn(f"{listing(copies, 5)} is a copy of a shard that the model has absorbed, and is not counted again.")
    if rewritten:
        job.warn(
            f"{listing(sorted(rewritten), 5)} changed after the model absorbed it. The model keeps the old rows, and "
            f"the new ones are neither absorbed nor scored. {_AFRESH}"
        )
    patterns = _patterns(job)
    missing = {name for name in ledger if name not in listed and any(fnmatchcase(name, p) for p in patterns)}
    _refuse_compaction(new, ledger, missing)
    if removed := sorted(name for name in missing if not ledger[name].gone):
        job.warn(f"{listing(removed, 5)} was removed after the model absorbed it. Its rows stay in the model.")
        ledger |= {name: ledger[name]._replace(gone=True) for name in removed}
    return Table(new, table.skipped)


def _is_known(shard: Shard, ledger: dict[str, Absorbed]) -> bool:
    return shard.file.identity in ledger and ledger[shard.file.identity].digest == shard.digest


def _has_left(shard: Shard, old_name: str) -> bool:
    """Whether a file with the same contents is no longer at its old name."""
    place = shard.file.place
    return ("://" in old_name) == place.is_local or not place.attempt(place.fs.exists, old_name)


def _is_copy(shard: Shard, old_name: str) -> bool:
    """Equal contents alone may be two equal days. With the same name and partition, it is the same shard."""
    depth = 1 + len(shard.file.partition)
    return old_name.split("/")[-depth:] == shard.file.identity.split("/")[-depth:]


def _patterns(job: Job) -> list[str]:
    """What the inputs cover: a shard outside them has not been removed, only left unmentioned."""
    patterns = []
    for place in map(job.place, job.settings.paths.input):
        root = root_of(place)
        start = "".join(f"[{c}]" if c in "*?[" else c for c in str(root.resolved())) + place.path[len(root.path) :]
        patterns += [start, f"{start}/*"]
    return patterns


def _refuse_compaction(new: list[Shard], ledger: dict[str, Absorbed], missing: set[str]) -> None:
    """Old rows under new names cannot be told from new rows, so stop where that looks likely."""
    folders = defaultdict(list)
    for name in ledger:
        folders[posixpath.dirname(name)].append(name)
    for shard in new:
        folder = posixpath.dirname(shard.file.identity)
        names = folders[folder]
        emptied = names and "=" in posixpath.basename(folder) and missing.issuperset(names)
        lost = [ledger[name].rows for name in names if name in missing and not ledger[name].gone]
        if emptied or (len(lost) > 1 and sum(lost) == shard.rows):
            raise InputError(
                f"{shard} appeared where absorbed shards vanished, so it may hold the same rows again. If its rows "
                f"are new, update once with that file as the only input. {_AFRESH}"
            )
