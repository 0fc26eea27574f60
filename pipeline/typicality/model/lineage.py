"""Which rows of a table with a log a model has not seen, when compaction and deletes have changed its files.

The ledger names files. Until an absorbed file leaves the table or has rows deleted, every other file is new. After
that, the commits since then are replayed to learn where its rows went.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from typicality.errors import InputError, listing
from typicality.model.ledger import AFRESH
from typicality.model.masking import NEVER_SIGHTED, first_sightings, trace_masking
from typicality.model.model import Absorbed, Model, Sighting
from typicality.tables.discover import Listing, logged_file
from typicality.tables.found import Found
from typicality.tables.lakes.log import Commit, Entry, Log
from typicality.tables.lakes.selection import Selection, reading_log
from typicality.tables.lakes.urls import place_of


@dataclass
class Followed:
    new: list[Found] = field(default_factory=list)
    #: Every ledger entry of the tables as it will be once the new files are absorbed, except those files' own.
    ledger: dict[str, Absorbed] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class _Content(NamedTuple):
    """What a file holds, if some of its rows were seen before. A file without one is wholly new."""

    seen: frozenset[str]  # the files in which they were seen
    unseen: Mapping[str, Entry]  # the files that hold its other rows, and only those
    doubt: str = ""  # why the two cannot be told apart


def follow(inputs: Listing, ledger: Mapping[str, Absorbed], written: Collection[str]) -> Followed:
    """`written` names the files whose rows the output holds. After a kill, the model may lack some of them."""
    followed, by_log = Followed(), defaultdict(list)
    for selection in inputs.selections:
        by_log[selection.log].append(selection)
    if not by_log:
        return followed
    plain = {file.identity for file in inputs.files if not file.logged}
    ahead = [name for name in written if name not in ledger and name not in plain]
    for log, selections in by_log.items():
        twins = tuple(f"{other.root}/" for other in by_log if other.id == log.id and other.root != log.root)
        names, top, mark = {}, f"{log.root}/", log.stamp("")
        for name, entry in ledger.items():
            if entry.stamp.startswith(mark) and not name.startswith(twins):
                names[entry.stamp.removeprefix(mark)] = name
            elif name in log.live or (name.startswith(top) and name not in plain and not _is_nested(name, log, by_log)):
                names[name.removeprefix(top)] = name  # It was read as a plain file, or from an earlier table here.
        pinned = {name.removeprefix(top) for name in ahead if name.startswith(top)}
        with reading_log(log.root):
            _follow(log, selections, names, ledger, pinned, followed)
    followed.new = list({file.identity: file for file in followed.new}.values())
    return followed


def column_names(files: Iterable[Found]) -> dict[str, str]:
    tables = {file.logged.table: file.logged for file in files if file.logged}
    return {key: name for logged in tables.values() for key, name in logged.names().items()}


def require_same_names(model: Model, files: Iterable[Found], *, all_matter: bool) -> None:
    """A model and an output know columns by name, so after a rename they would mix two columns or split one."""
    variables = model.definition.variables
    used = {*variables.features, *variables.groups}
    renamed = [
        f'"{was}" is now "{name}"'
        for key, name in column_names(files).items()
        if (was := model.named.get(key, name)) != name and (all_matter or {was, name} & used)
    ]
    if renamed:
        raise InputError(f"the table has renamed columns since the last update: {listing(renamed, 5)}. {AFRESH}")


def _is_nested(name: str, log: Log, others: Collection[Log]) -> bool:
    return any(name.startswith(f"{other.root}/") and not other.root.holds(log.root) for other in others)


def _follow(
    log: Log,
    selections: list[Selection],
    names: dict[str, str],
    ledger: Mapping[str, Absorbed],
    pinned: set[str],
    followed: Followed,
) -> None:
    """`names` gives the ledger's name for each file of the table that the model has seen."""
    vanished = {key for key in [*pinned, *(k for k in names if not ledger[names[k]].gone)] if key not in log.live}
    departed, depth = _departures(log, vanished)
    lost = vanished - departed.keys()
    sightings = {key: ledger[name].sighting or NEVER_SIGHTED for key, name in names.items()}
    latest = {key: entry for key in names if (entry := log.live.get(key) or departed.get(key))}
    masking = trace_masking(log, latest, sightings)
    replay = _Replay(names.keys(), pinned, masking.since)
    for commit in reversed(list(islice(log.commits(), max(depth, masking.depth)))):
        replay.apply(commit)
    chosen = {key: selection for selection in selections for key in selection.keys if key not in names}
    if lost and chosen:
        raise _unexplained(f"{listing(sorted(lost), 3)} left {log} after it was read", chosen)
    has_lost_files = bool(vanished) or any(ledger[name].gone for name in names.values())
    if has_lost_files and (back := _brought_back(log, chosen.keys() - replay.contents.keys())):
        raise InputError(
            f"{log} was restored or rolled back, which brought back {listing(back, 3)}. The rows there may have been "
            f"read from other files before. {AFRESH}"
        )
    # Files outside the inputs wait for a later call, which must replay the same commits.
    waiting = {
        id(c): c for k, c in replay.contents.items() if k in log.live and k not in chosen and (c.unseen or c.doubt)
    }
    new = list(_new_files(chosen, replay, {key for content in waiting.values() for key in content.unseen}))
    if masking.unexplained and new:
        change = f"rows of {listing(masking.unexplained, 3)} were deleted from {log} after they were read"
        raise _unexplained(change, [file.place.name for file in new])
    followed.new += new
    derived = [
        key
        for key, content in replay.contents.items()
        if key in log.live and key not in names and (key in chosen or id(content) not in waiting)
    ]
    for key, sighting in first_sightings(log, derived).items():
        followed.ledger[str(place_of(log.root, key))] = Absorbed("", log.stamp(key), 0, sighting=sighting)
    held = {key for content in waiting.values() for key in content.seen}
    for key, name in names.items():
        sighting_now = Sighting(log.version, masking.deleted.get(key, 0), sightings[key].unread)
        followed.ledger[name] = ledger[name]._replace(
            stamp=log.stamp(key),
            gone=key not in log.live and key not in held,
            sighting=sighting_now if key in log.live and key not in held else ledger[name].sighting,
        )
    unknown = ["a change that its log no longer shows"] if lost or masking.unexplained else []
    followed.warnings += _warnings(log, [*replay.deletes, *unknown], masking.revived)


def _unexplained(change: str, unknown: Iterable[str]) -> InputError:
    return InputError(
        f"{change}, and the log does not say how: that history has expired, or the table was rolled back or replaced. "
        f"So {listing(unknown, 3)} may hold the same rows again. {AFRESH}"
    )


def _warnings(log: Log, causes: list[str], revived: list[str]) -> Iterator[str]:
    if causes:
        yield (
            f"rows that were read before have been deleted from {log}, by {listing(dict.fromkeys(causes), 5)}. "
            f"They stay in the model and in any output. {AFRESH}"
        )
    if revived:
        yield (
            f"{log} was restored or rolled back, so rows that were deleted when the model read {listing(revived, 3)} "
            f"may be back. They are neither absorbed nor scored. {AFRESH}"
        )


def _brought_back(log: Log, unknown: set[str]) -> list[str]:
    """Those of some files that are not new, but back from an earlier state of the table."""
    back: list[str] = []
    for commit in log.commits() if unknown else ():
        found = unknown.intersection(entry.key for entry in commit.added)
        back += sorted(found) if commit.restored else []
        if not (unknown := unknown - found):
            break
    return back


def _departures(log: Log, vanished: set[str]) -> tuple[dict[str, Entry], int]:
    """Those of some files that a commit removed, as they were then, and how many commits back the first of them is."""
    departed: dict[str, Entry] = {}
    depth = 0
    for count, commit in enumerate(log.commits() if vanished else (), start=1):
        for entry in commit.removed:
            if entry.key in vanished and entry.key not in departed:
                departed[entry.key], depth = entry, count
        if len(departed) == len(vanished):
            break
    return departed, depth


class _Replay:
    def __init__(self, absorbed: Collection[str], pinned: Collection[str], since: Mapping[str, int]) -> None:
        """`since` gives, for the absorbed files with deleted rows, the version in which each was last seen."""
        self._absorbed, self._pinned, self._since = absorbed, pinned, since
        self.contents: dict[str, _Content] = {}
        self.spoiled: dict[str, str] = {}  # unseen files that have lost rows since, and to which commit
        self.deletes: list[str] = []

    def apply(self, commit: Commit) -> None:
        masked = [self._content(Entry(key)) for key in commit.masked if self._loses_seen_rows(key, commit)]
        for content in masked:
            self.spoiled |= dict.fromkeys(content.unseen, commit.name)
            self.deletes.append(commit.name)
        for added, removed in _by_partition(commit):
            # An update or a merge may put the rows that it masks into the files that it adds.
            sources = [*map(self._content, removed), *(masked if commit.kind == "rewrite" else ())]
            if not any(source.seen for source in sources):
                continue
            distinct = {id(source): source for source in sources}.values()
            seen = frozenset(key for source in distinct for key in source.seen)
            unseen = {key: entry for source in distinct for key, entry in source.unseen.items()}
            doubt = next((source.doubt for source in distinct if source.doubt), "")
            if commit.kind != "compaction" and not (commit.restored and seen <= {e.key for e in added} and not unseen):
                self.spoiled |= dict.fromkeys(unseen, commit.name)
                self.deletes.append(commit.name)
            if commit.kind == "rewrite":
                doubt = f"{commit.name} replaced or changed rows that were read before"
            elif any(entry.obstacle for entry in removed):
                doubt = f"{commit.name} applied equality deletes, or others that cannot be read, to its files"
            elif any(e.values is None for e in unseen.values()) and len({e.partition for e in added + removed}) > 1:
                doubt = f"{commit.name} mixed old and new rows without recording their partitions"
            content = _Content(seen, unseen, doubt)
            self.contents |= {entry.key: content for entry in added if entry.key not in self._absorbed}

    def _loses_seen_rows(self, key: str, commit: Commit) -> bool:
        if key in self._absorbed:
            return key in self._since and commit.version > self._since[key]
        return key in self.contents

    def _content(self, entry: Entry) -> _Content:
        if entry.key in self._absorbed:
            return _Content(frozenset([entry.key]), {})
        # A file that only the output holds must be absorbed as itself, or its rows would be written again.
        seen = frozenset([entry.key] if entry.key in self._pinned else [])
        return self.contents.get(entry.key) or _Content(seen, {entry.key: entry})


def _by_partition(commit: Commit) -> Iterator[tuple[list[Entry], list[Entry]]]:
    """A commit's added and removed files, in groups between which no row can have moved."""
    groups: dict[object, tuple[list[Entry], list[Entry]]] = defaultdict(lambda: ([], []))
    for side, entries in enumerate((commit.added, commit.removed)):
        for entry in entries:
            groups[entry.partition][side].append(entry)
    is_split = all(removed and (added or commit.kind == "delete") for added, removed in groups.values())
    if commit.kind != "rewrite" and is_split and None not in groups:
        yield from groups.values()
    else:
        yield commit.added, commit.removed


def _new_files(chosen: Mapping[str, Selection], replay: _Replay, shared: Collection[str]) -> Iterator[Found]:
    """The files that hold the new rows of some live files that the ledger lacks."""
    done: set[int] = set()
    for key, selection in chosen.items():
        if (content := replay.contents.get(key)) is None:
            yield logged_file(selection, selection.log.live[key])
        elif id(content) not in done:
            done.add(id(content))
            yield from _unseen_files(selection, key, content, replay.spoiled, shared)


def _unseen_files(
    selection: Selection, key: str, content: _Content, spoiled: Mapping[str, str], shared: Collection[str]
) -> Iterator[Found]:
    """The new rows of a compacted file are read from the files that it was made of, less the rows deleted by then."""
    log = selection.log

    def refusal(reason: str) -> InputError:
        return InputError(
            f"cannot update from {log}: {reason}. A model cannot give rows back, and the new rows of {key} cannot be "
            f"told from the old. {AFRESH}"
        )

    if content.doubt:
        raise refusal(content.doubt)
    for source, entry in content.unseen.items():
        if source in spoiled:
            raise refusal(f"{spoiled[source]} deleted from old and new rows together")
        if source in shared:
            raise InputError(f"{log} has compacted new rows into {key} and files outside the input. Name the table.")
        if (info := place_of(log.root, source).info()) is None:
            raise refusal(f"{source} was compacted with rows that were read before, and has since been vacuumed")
        if entry.deletes and (gone := [each.place for each in entry.deletes.sources if not each.place.exists()]):
            raise refusal(f"{gone[0].name} listed the deleted rows of {source}, and has since been vacuumed")
        values = log.live[key].values if entry.values is None else entry.values
        yield logged_file(selection, entry._replace(size=info["size"], values=values))
