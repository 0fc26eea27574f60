"""Which shard a `source_shard` means, even if the input has moved since the scan."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import islice, product

from typicality.errors import InputError, listing
from typicality.tables.shards import Shard

_Parts = tuple[str, ...]


def match_shards(names: Collection[str], shards: Sequence[Shard]) -> dict[str, int]:
    """For each name, the index of its shard. A name that is of no shard is left out."""
    exact = {path: k for k, shard in enumerate(shards) for path in (shard.file.identity, str(shard))}
    matched = {name: exact[name] for name in names if name in exact}
    if matched:  # The input is where it was, so a file of the same name in another folder is another file.
        return matched
    paths = {name: _parts(name) for name in names}
    own = {k: _parts(str(shard)) for k, shard in enumerate(shards)}
    if len(paths) == len(own) == 1 and not _keys_differ(paths[min(paths)], own[0]):
        return dict.fromkeys(names, 0)
    for length in range(max(map(len, paths.values()), default=0), 0, -1):
        shards_by_end, names_by_end = defaultdict(list), defaultdict(list)
        for k, parts in own.items():
            shards_by_end[parts[-length:]].append(k)
        for name, parts in paths.items():
            names_by_end[parts[-length:]].append(name)
        for end in names_by_end.keys() & shards_by_end.keys():
            pairs = product(names_by_end[end], shards_by_end[end])
            found = list(islice(((name, k) for name, k in pairs if not _keys_differ(paths[name], own[k])), 2))
            if found[1:]:
                raise InputError(
                    f"the faults name {listing(names_by_end[end], 3)}, and the input has "
                    f"{listing((shards[k] for k in shards_by_end[end]), 3)}, so it is not clear which is which. "
                    "Correct source_shard, or scan the input where it is now."
                )
            matched.update(found)
        if matched:  # A table moves as a whole, so what has less of its path in common is another file.
            break
    return matched


def _parts(path: str) -> _Parts:
    return tuple(path.replace("\\", "/").split("/"))


def _keys_differ(a: _Parts, b: _Parts) -> bool:
    """day=1/part.parquet is not day=2/part.parquet."""
    keys = dict(part.split("=", 1) for part in a[:-1] if "=" in part)
    return any(keys.get(key, value) != value for key, value in (part.split("=", 1) for part in b[:-1] if "=" in part))
