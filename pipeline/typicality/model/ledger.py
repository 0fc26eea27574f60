"""Tell the shards that a model has not seen from those that were moved, rewritten or removed."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from typicality.errors import InputError, listing
from typicality.model.model import Absorbed
from typicality.tables.digest import shortened
from typicality.tables.discover import root_of
from typicality.tables.found import Found
from typicality.tables.shards import Shard
from typicality.tables.storage.place import Place

AFRESH = "To start afresh from the shards as they are now, use run --overwrite, or fit if there is no output."


class Changes(NamedTuple):
    new: list[Shard]
    moved: dict[str, str]  # the earlier path of each old shard that was moved or copied
    warnings: list[str]


def is_unchanged(file: Found, ledger: dict[str, Absorbed]) -> bool:
    """Whether a file need not even be opened."""
    return bool(file.stamp) and file.identity in ledger and ledger[file.identity].stamp == file.stamp


def reconcile(
    ledger: dict[str, Absorbed],
    inputs: Sequence[Place],
    files: list[Found],
    opened: list[Shard],
    *,
    is_checked: bool = False,
) -> Changes:
    """Bring a ledger up to date with the files of some inputs, of which those that have changed were opened.

    If the new shards are to be checked, old contents under a new name and date are left for the check to judge.
    """
    listed, warnings = {file.identity for file in files}, []
    unchanged = {file.identity for file in files if is_unchanged(file, ledger)}
    if unsure := _complete_digests(opened, ledger, unchanged):
        warnings.append(f"the model is from release 0.1.0, whose digests cannot tell {listing(unsure, 5)}. {AFRESH}")
    standing = {entry.digest: name for name, entry in ledger.items() if entry.rows and name in unchanged}
    replaced = {s.file.identity for s in opened if s.file.identity in ledger and not _is_known(s, ledger)}
    vacated = defaultdict(list)
    for name, entry in ledger.items():
        if entry.rows and (name not in listed or name in replaced):
            vacated[entry.digest].append(name)
    # Moves come first, because a file that is rotated away frees its name for a new one.
    moves, others, copies, origins, restamped, twins = [], [], [], {}, [], []
    for shard in opened:
        name, candidates = shard.file.identity, vacated[shard.digest]
        left = (
            name
            if _is_known(shard, ledger)
            else next((n for n in candidates if n in replaced or _has_left(shard, n)), None)
        )
        if left and is_checked and not _is_copy(shard, left) and ledger[left].stamp != shard.file.stamp:
            left = left if _numbered_alike(shard, left) else None
        if left:
            moves.append((name, ledger[left]._replace(stamp=shard.file.stamp, gone=False), left))
            vacated[shard.digest] = [n for n in candidates if n != left]
            if left != name:
                origins[name] = left
            if not _is_copy(shard, left) and ledger[left].stamp != shard.file.stamp:
                restamped.append(f"{name} (was {left})")
        elif original := next((n for n in candidates if _is_copy(shard, n)), None) or _original(shard, standing):
            copies.append(name)
            origins[name] = original
            moves.append((name, ledger[original]._replace(stamp=shard.file.stamp), ""))
        else:
            others.append(shard)
            twins += [f"{name} (as {standing[shard.digest]})"] if shard.digest in standing else []
    for _, _, left in moves:
        ledger.pop(left, None)
    ledger |= {name: entry for name, entry, _ in moves}
    rewritten = {s.file.identity for s in others if s.file.identity in ledger and ledger[s.file.identity].rows}
    new = [shard for shard in others if shard.file.identity not in rewritten]
    if copies:
        warnings.append(
            f"{listing(copies, 5)} is a copy of a shard that the model has absorbed, and is not counted again."
        )
    if twins and not is_checked:
        warnings.append(
            f"{listing(twins, 5)} has the same contents as an absorbed shard that is still there, and is counted as "
            "new. If it is only a copy, take it out of the input and fit again."
        )
    if restamped:
        warnings.append(
            f"{listing(restamped, 5)} has a new name and date, but the contents of an absorbed shard that has gone. "
            "It is taken for that shard, and is not counted again."
        )
    if rewritten:
        warnings.append(
            f"{listing(sorted(rewritten), 5)} changed after the model absorbed it. The model keeps the old rows, and "
            f"the new ones are neither absorbed nor scored. To replace them, update with --take-back and its path. "
            + AFRESH
        )
    patterns = _patterns(inputs)
    missing = {name for name in ledger if name not in listed and any(fnmatchcase(name, p) for p in patterns)}
    _refuse_compaction(new, ledger, missing)
    if removed := sorted(name for name in missing if not ledger[name].gone):
        warnings.append(f"{listing(removed, 5)} was removed after the model absorbed it. Its rows stay in the model.")
        ledger |= {name: ledger[name]._replace(gone=True) for name in removed}
    return Changes(new, origins, warnings)


def _complete_digests(shards: list[Shard], ledger: dict[str, Absorbed], unchanged: set[str]) -> list[str]:
    """Release 0.1.0 stored short digests. Give such an entry the whole digest of the shard that it stands for.

    Where the short one is shared by shards that differ, the stamp or else the name must agree as well.
    Returns what is left in doubt.
    """
    alike = defaultdict(list)
    for shard in shards:
        if shortened(shard.digest) != shard.digest:
            alike[shortened(shard.digest)].append(shard)
    unsure = []
    stamped = {(shortened(shard.digest), shard.file.stamp): shard for shard in shards}
    for name, entry in ledger.items():
        if name in unchanged or not (candidates := alike.get(entry.digest)):
            continue
        named = next((shard for shard in candidates if _may_be_relocated(shard, name)), None)
        same = stamped.get((entry.digest, entry.stamp)) or named or next((s for s in candidates if s.tail_tells), None)
        if same:
            ledger[name] = entry._replace(digest=same.digest)
            if same.file.identity == name and not same.tail_tells and same.file.stamp != entry.stamp:
                unsure.append(f"whether {name} was rewritten or only touched (it is not read again)")
        elif not entry.gone and all(shard.file.identity != name for shard in shards):
            unsure.append(f"whether {name} has become {candidates[0]} (which is read as new)")
    return unsure


def _may_be_relocated(shard: Shard, old_name: str) -> bool:
    """The same path below the input, wherever that is now."""
    below = f"/{shard.file.folder}/{shard.file.place.name}".replace("//", "/")
    return _is_copy(shard, old_name) and old_name.endswith(below) and _numbered_alike(shard, old_name)


def _numbered_alike(shard: Shard, old_name: str) -> bool:
    """`2026-01-02/part` is another day than `2026-01-01/part`, where `backup/part` is not."""
    depth = 1 + max(len(shard.file.folder.split("/")), len(shard.file.partition))
    old, new = ("/".join(name.split("/")[-depth:]) for name in (old_name, shard.file.identity))
    return re.findall("[0-9]+", old) == re.findall("[0-9]+", new)


def _original(shard: Shard, standing: dict[str, str]) -> str | None:
    """The absorbed shard, still in the input, of which this is a copy under the same name."""
    name = standing.get(shard.digest)
    return name if name and _is_copy(shard, name) and _numbered_alike(shard, name) else None


def _is_known(shard: Shard, ledger: dict[str, Absorbed]) -> bool:
    return shard.file.identity in ledger and ledger[shard.file.identity].digest == shard.digest


def _has_left(shard: Shard, old_name: str) -> bool:
    """Whether a file with the same contents is no longer at its old name."""
    place = shard.file.place
    return ("://" in old_name) == place.is_local or not Place(place.fs, old_name).exists()


def _is_copy(shard: Shard, old_name: str) -> bool:
    """Equal contents alone may be two equal days. With the same name and partition, it is the same shard."""
    depth = 1 + len(shard.file.partition)
    return old_name.split("/")[-depth:] == shard.file.identity.split("/")[-depth:]


def _patterns(inputs: Sequence[Place]) -> list[str]:
    """What the inputs cover: a shard outside them has not been removed, only left unmentioned."""
    patterns = []
    for place in inputs:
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
                f"are new, update once with that file as the only input. {AFRESH}"
            )
