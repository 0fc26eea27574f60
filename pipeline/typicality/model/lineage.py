"""Which rows of a table with a log a model has not seen, when compaction and deletes have changed its files.

The ledger names files, and needs no version: until an absorbed file leaves the table, every other file is new.
Once one has left, the commits since then are replayed to learn where its rows went.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from typicality.errors import InputError, listing
from typicality.model.ledger import AFRESH
from typicality.model.model import Absorbed, Model
from typicality.tables.discover import Listing, logged_file
from typicality.tables.found import Found
from typicality.tables.lakes.log import Commit, Entry, Log, place_of
from typicality.tables.lakes.selection import Selection, reading_log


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
    commits, lost = _commits_since(log, vanished)
    replay = _Replay(names.keys(), pinned)
    for commit in commits:
        replay.apply(commit)
    chosen = {key: selection for selection in selections for key in selection.keys if key not in names}
    if lost and chosen:
        raise InputError(
            f"{listing(sorted(lost), 3)} left {log} after it was read, and the log does not say how: that history "
            f"has expired, or the table was rolled back or replaced. So {listing(chosen, 3)} may hold the same rows "
            f"again. {AFRESH}"
        )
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
    shared = {key for content in waiting.values() for key in content.unseen}
    done: set[int] = set()
    for key, selection in chosen.items():
        if (content := replay.contents.get(key)) is None:
            followed.new.append(logged_file(selection, log.live[key]))
        elif id(content) not in done:
            done.add(id(content))
            followed.new += _unseen_files(selection, key, content, replay.spoiled, shared)
    for key, content in replay.contents.items():
        if key in log.live and key not in names and (key in chosen or id(content) not in waiting):
            followed.ledger[str(place_of(log.root, key))] = Absorbed("", log.stamp(key), 0)
    held = {key for content in waiting.values() for key in content.seen}
    for key, name in names.items():
        followed.ledger[name] = ledger[name]._replace(
            stamp=log.stamp(key), gone=key not in log.live and key not in held
        )
    causes = [*replay.deletes, "a change that its log no longer shows"] if lost else list(replay.deletes)
    if causes:
        followed.warnings.append(
            f"rows that were read before have been deleted from {log}, by {listing(dict.fromkeys(causes), 5)}. "
            f"They stay in the model and in any output. {AFRESH}"
        )


def _brought_back(log: Log, unknown: set[str]) -> list[str]:
    """Those of some files that are not new, but back from an earlier state of the table."""
    back: list[str] = []
    for commit in log.history() if unknown else ():
        found = unknown.intersection(entry.key for entry in commit.added)
        back += sorted(found) if commit.restored else []
        if not (unknown := unknown - found):
            break
    return back


def _commits_since(log: Log, vanished: set[str]) -> tuple[list[Commit], set[str]]:
    """The commits from the first that removed one of some files, and the files that no commit removed."""
    commits, lost, needed = [], set(vanished), 0
    for commit in log.history() if vanished else ():
        commits.append(commit)
        if found := lost.intersection(entry.key for entry in commit.removed):
            lost, needed = lost - found, len(commits)
        if not lost:
            break
    return commits[:needed][::-1], lost


class _Replay:
    def __init__(self, absorbed: Collection[str], pinned: Collection[str]) -> None:
        self._absorbed, self._pinned = absorbed, pinned
        self.contents: dict[str, _Content] = {}
        self.spoiled: dict[str, str] = {}  # unseen files that have lost rows since, and to which commit
        self.deletes: list[str] = []

    def apply(self, commit: Commit) -> None:
        for added, removed in _by_partition(commit):
            sources = [self._content(entry) for entry in removed]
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
                doubt = f"{commit.name} applied deletion vectors or delete files to rows that were read before"
            elif any(e.values is None for e in unseen.values()) and len({e.partition for e in added + removed}) > 1:
                doubt = f"{commit.name} mixed old and new rows without recording their partitions"
            content = _Content(seen, unseen, doubt)
            self.contents |= {entry.key: content for entry in added if entry.key not in self._absorbed}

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


def _unseen_files(
    selection: Selection, key: str, content: _Content, spoiled: Mapping[str, str], shared: Collection[str]
) -> Iterator[Found]:
    """The new rows of a compacted file are read from the files that it was made of, which no commit has changed."""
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
        values = log.live[key].values if entry.values is None else entry.values
        yield logged_file(selection, entry._replace(size=info["size"], values=values))
