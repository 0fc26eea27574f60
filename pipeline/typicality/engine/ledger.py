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


def unseen_shards(job: Job, files: list[Found], ledger: dict[str, Absorbed]) -> Table:
    """The new shards among some files. Brings the ledger up to date, and opens no file that is unchanged."""
    listed = {file.identity for file in files}
    table = open_table(job, [f for f in files if f.identity not in ledger or ledger[f.identity].stamp != f.stamp])
    absent = defaultdict(list)
    for name, entry in ledger.items():
        if name not in listed:
            absent[entry.digest].append(name)
    new, rewritten = [], []
    for shard in table.shards:
        name = shard.file.identity
        old_name = (
            name
            if name in ledger
            else next((n for n in absent[shard.digest] if n in ledger and _has_left(shard, n)), None)
        )
        if old_name is None or not ledger[old_name].rows:
            new.append(shard)
        elif ledger[old_name].digest == shard.digest:  # touched, copied back or moved
            ledger[name] = ledger.pop(old_name)._replace(stamp=shard.file.stamp, gone=False)
        else:
            rewritten.append(name)
    if rewritten:
        job.warn(
            f"{listing(rewritten, 5)} changed after the model absorbed it. The model keeps the old rows, and the "
            "new ones are neither absorbed nor scored. Fit again to take them in."
        )
    patterns = _patterns(job)
    removed = [
        n
        for n, entry in ledger.items()
        if n not in listed and not entry.gone and any(fnmatchcase(n, p) for p in patterns)
    ]
    if removed:
        _refuse_compaction(new, {name: ledger[name] for name in removed})
        job.warn(f"{listing(removed, 5)} was removed after the model absorbed it. Its rows stay in the model.")
        ledger |= {name: ledger[name]._replace(gone=True) for name in removed}
    return Table(new, table.skipped)


def _has_left(shard: Shard, old_name: str) -> bool:
    """Whether a file with the same contents is no longer at its old name. If it is, this one is a twin."""
    place = shard.file.place
    return ("://" in old_name) == place.is_local or not place.attempt(place.fs.exists, old_name)


def _patterns(job: Job) -> list[str]:
    """What the inputs cover: a shard outside them has not been removed, only left unmentioned."""
    patterns = []
    for place in map(job.place, job.settings.paths.input):
        root = root_of(place)
        start = "".join(f"[{c}]" if c in "*?[" else c for c in str(root.resolved())) + place.path[len(root.path) :]
        patterns += [start, f"{start}/*"]
    return patterns


def _refuse_compaction(new: list[Shard], removed: dict[str, Absorbed]) -> None:
    """Old rows under new names cannot be told from new rows, so stop where that looks likely."""
    lost: dict[str, list[int]] = defaultdict(list)
    for name, entry in removed.items():
        lost[posixpath.dirname(name)].append(entry.rows)
    for shard in new:
        folder = posixpath.dirname(shard.file.identity)
        rows = lost.get(folder, [])
        if rows and ("=" in posixpath.basename(folder) or (len(rows) > 1 and sum(rows) == shard.rows)):
            raise InputError(
                f"{shard} appeared where absorbed shards vanished, so it may hold the same rows again. If it "
                "does, fit again. If its rows are new, update with that file as the only input."
            )
