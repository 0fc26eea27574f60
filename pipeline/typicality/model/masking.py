"""What has become of the rows in absorbed files, where a table deletes rows without rewriting their file.

Such a file is *masked*, and keeps its name. So the ledger has a `Sighting` of it, which is held against the log.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from typicality.model.model import Sighting
from typicality.tables.lakes.deletes import MissingDeletesError
from typicality.tables.lakes.log import Entry, Log
from typicality.tables.storage.place import in_parallel

#: For a file that was absorbed by an earlier release, or before it was part of a table. Neither had deleted rows.
NEVER_SIGHTED = Sighting(version=-1, deleted=0, unread=0)


@dataclass
class Masking:
    deleted: dict[str, int] = field(default_factory=dict)  # how many rows of each masked file are deleted now
    since: dict[str, int] = field(default_factory=dict)  # for each, the version after which a commit is news
    depth: int = 0  # how many of the latest commits must be replayed
    unexplained: list[str] = field(default_factory=list)  # files that have lost rows, and the log does not say how
    revived: list[str] = field(default_factory=list)  # files in which rows that were never read may be back


@dataclass
class _Trail:
    """What the commits since a file's sighting show."""

    is_whole: bool = False  # none of them has expired
    is_masked: bool = False
    is_taken_back: bool = False  # by a restore or a rollback


def trace_masking(log: Log, latest: Mapping[str, Entry], sightings: Mapping[str, Sighting]) -> Masking:
    """`latest` has each absorbed file as it is now, or as it was when it left the table."""
    traced = {key: sightings[key] for key, entry in latest.items() if entry.deletes or sightings[key].deleted}
    counts = _counts(log, {key: latest[key] for key in traced}, traced)
    trails, depth = _trails(log, traced)
    masking = Masking(since={key: sighting.version for key, sighting in traced.items()}, depth=depth)
    for key, sighting in traced.items():
        trail = trails[key]
        if key not in counts:
            masking.unexplained += [] if trail.is_whole else [key]
            continue
        now = masking.deleted[key] = counts[key]
        if now > sighting.deleted and not (trail.is_whole and trail.is_masked):
            masking.unexplained.append(key)
        has_fewer = now < min(sighting.unread, sighting.deleted)
        if has_fewer or (sighting.unread and trail.is_taken_back and trail.is_masked):
            masking.revived.append(key)
    return masking


def first_sightings(log: Log, keys: Iterable[str]) -> dict[str, Sighting]:
    """For live files whose rows were all read from other files."""
    entries = {key: log.live[key] for key in keys}
    counts = _counts(log, {key: entry for key, entry in entries.items() if entry.deletes}, {})
    return {key: Sighting(log.version, counts.get(key, 0), unread=0) for key in entries}


def _counts(log: Log, entries: Mapping[str, Entry], sightings: Mapping[str, Sighting]) -> dict[str, int]:
    """How many rows of each file are deleted. A dead file is left out if its delete files have been vacuumed."""
    counts = {}

    def count(key: str) -> None:
        deletes = entries[key].deletes
        try:
            counts[key] = deletes.count(likely=sightings.get(key, NEVER_SIGHTED).deleted) if deletes else 0
        except MissingDeletesError:
            if key in log.live:
                raise

    in_parallel(partial(count, key) for key in entries)
    return counts


def _trails(log: Log, traced: Mapping[str, Sighting]) -> tuple[dict[str, _Trail], int]:
    """Go back through the log until each file's sighting. Also returns how many commits that took."""
    trails = {key: _Trail(is_whole=sighting == NEVER_SIGHTED) for key, sighting in traced.items()}
    waiting: dict[int, set[str]] = {}
    for key, sighting in traced.items():
        waiting.setdefault(sighting.version, set()).add(key)
    depth = 0
    for commit in log.commits() if waiting else ():
        for version, keys in list(waiting.items()):
            if commit.version <= version + 1:
                for key in keys:
                    trails[key].is_whole = True
                    # After a rollback, the version that was seen is no ancestor of the current one.
                    trails[key].is_taken_back |= commit.version < version
            if commit.version > version:
                for key in commit.masked & keys:
                    trails[key].is_masked = True
                for key in commit.reset & keys:
                    trails[key].is_taken_back = True
            if version == NEVER_SIGHTED.version:
                keys -= {entry.key for entry in commit.added}
            if commit.version <= version or not keys:
                del waiting[version]
        depth += 1
        if not waiting:
            break
    return trails, depth
