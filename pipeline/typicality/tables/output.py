"""An output folder that is replaced or extended all at once.

Parts are staged out of readers' sight, and stay there until they are published, so a rerun can reuse
them. Publishing swaps the whole folder in one step where the file system can. Elsewhere `_run.json`
serves as a journal: it always lists one whole run, and the next run finishes what a killed one began.
"""

import ctypes
import json
import os
import posixpath
import re
import shutil
from collections.abc import Iterator, Sequence, Set
from contextlib import contextmanager
from functools import partial

from typicality.errors import InputError, listing
from typicality.records import Manifest
from typicality.tables.discover import MANIFEST
from typicality.tables.storage.locks import lock
from typicality.tables.storage.place import Place, in_parallel

FORMAT = 1
_STAGING, _LOCK = "_typicality_staging", "_typicality_lock"


def read_manifest(folder: Place) -> Manifest | None:
    try:
        manifest = json.loads((folder / MANIFEST).read())
        newer, names = manifest["format"] > FORMAT, [*manifest["files"], *manifest["extras"]]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{folder / MANIFEST} is damaged or not typicality's. Choose another folder.") from None
    if newer:
        raise InputError(f"{folder} was written by a newer typicality ({manifest.get('version')}). Upgrade.")
    if "publishing" not in manifest and not all(map(_is_inside, names)):
        raise InputError(f"{folder / MANIFEST} lists files outside its folder. Choose another folder.")
    return manifest


def _is_inside(name: str) -> bool:
    """A file of the folder, or of a hidden folder in it."""
    return bool(re.fullmatch(r"((?!\.\.?/)[_.][^/]*/)?[^/]*", name))


def staged(workspace: Place, name: str) -> Place:
    """Where a file waits. Its suffix keeps it out of every `**/*.parquet`."""
    return workspace / f"{name}.staged"


class Output:
    def __init__(self, place: Place) -> None:
        self.place = place = place.resolved()
        info = place.info()
        if info and info["type"] != "directory":
            raise InputError(f"the output {place} is a file. --out names a folder.")
        self._beside = place.is_local and (info is None or _can_swap(place.path))
        self._staging = place.parent / f".{place.name}{_STAGING}" if self._beside else place / _STAGING
        # The lock's place must not depend on the caller's working folder, as `_beside` does.
        outside = place.is_local and (info is None or _has_usable_parent(place.path))
        self._lock = place.parent / f".{place.name}{_LOCK}" if outside else place / _LOCK
        self.manifest: Manifest | None = None

    @contextmanager
    def locked(self) -> Iterator["Output"]:
        with lock(self._lock, self.place) as self._confirm_lock:
            self.manifest = read_manifest(self.place)
            if self.manifest and "publishing" in self.manifest:
                self._finish(self.manifest)
            self.place.sweep()
            foreign = [name for name in self.place.children() if name not in (_STAGING, _LOCK, "lost+found")]
            if foreign and not self.manifest:
                raise InputError(
                    f"{self.place} holds files that typicality did not write ({listing(foreign, 3)}), "
                    "which not even --overwrite deletes. Choose a new or empty folder."
                )
            try:
                yield self
            except InputError:
                self.tidy()  # The same call would fail again, so nothing staged is worth keeping.
                raise

    def unfinished(self) -> list[str]:
        """The plans that earlier runs began and did not see through."""
        return self._staging.children()

    def workspace(self, plan: str) -> Place:
        """The staging folder of a plan, with whatever an earlier attempt at that plan left in it."""
        for other in set(self.unfinished()) - {plan}:
            (self._staging / other).remove_tree()
        (self._staging / plan).make_folder()
        return self._staging / plan

    def publish(
        self,
        workspace: Place,
        record: Manifest,
        parts: Sequence[str],
        extras: Sequence[str],
        staying: Set[str],
        in_order: Sequence[str] = (),
    ) -> None:
        """Put staged files in place of all the old ones that are not staying. Extras are not part of the table.

        The new parts come last, unless `in_order` lists them all.
        """
        self._confirm_lock()
        old: Manifest = self.manifest or {"files": [], "extras": []}
        manifest: Manifest = {"format": FORMAT, **record}
        manifest["files"] = list(dict.fromkeys([*in_order, *filter(staying.__contains__, old["files"]), *parts]))
        manifest["extras"] = list(dict.fromkeys([*filter(staying.__contains__, old["extras"]), *extras]))
        remove = [name for name in [*old["files"], *old["extras"]] if name not in staying]
        add = {name: staged(workspace, name) for name in [*parts, *extras]}
        if not (self._beside and self._swap(workspace / "next", manifest, add, remove)):
            self.place.make_folder()
            waiting = {name: posixpath.relpath(source.path, self.place.path) for name, source in add.items()}
            journal = _renamed(manifest, waiting)
            journal["publishing"] = {"remove": remove, "add": waiting}
            (self.place / MANIFEST).write(_encoded(journal))
            self._finish(journal)
        for folder in {self.place / posixpath.dirname(name) for name in remove if "/" in name}:
            if not folder.children():
                folder.remove_tree()
        self.manifest = manifest

    def add_extra(self, name: str, data: bytes) -> None:
        assert self.manifest is not None
        self._confirm_lock()
        (self.place / name).write(data)
        self.manifest["extras"] = list(dict.fromkeys([*self.manifest["extras"], name]))
        (self.place / MANIFEST).write(_encoded(self.manifest))

    def tidy(self) -> None:
        self._staging.remove_tree()
        if self._beside:
            (self.place / _STAGING).remove_tree()  # from an attempt that was made inside the folder

    def _swap(self, fresh: Place, manifest: Manifest, add: dict[str, Place], remove: list[str]) -> bool:
        """Build the next folder from hard links, the user's own files included, and exchange the two."""
        fresh.remove_tree()
        here, gone = self.place.path, {MANIFEST, _STAGING, *remove, *add}
        existed = os.path.exists(here)
        try:
            if existed:
                shutil.copytree(
                    here, fresh.path, symlinks=True, copy_function=os.link,
                    ignore=lambda folder, names: [n for n in names if os.path.relpath(f"{folder}/{n}", here) in gone],
                )  # fmt: skip
            fresh.make_folder()
            for name, source in add.items():
                (fresh / name).parent.make_folder()
                os.link(source.path, (fresh / name).path)
        except OSError:
            return False
        (fresh / MANIFEST).write(_encoded(manifest))
        if existed:
            return _exchange(fresh.path, here)
        os.rename(fresh.path, here)
        return True

    def _finish(self, journal: Manifest) -> None:
        """Carry out a journal. The old parts go before the new come, so no listing shows both."""
        steps = journal.pop("publishing")
        targets = {name: self._within(name) for name in steps["add"]}
        in_parallel(self._within(name).remove for name in steps["remove"])
        for folder in {target.parent for name, target in targets.items() if "/" in name}:
            folder.make_folder()
        in_parallel(partial((self.place / source).copy_to, targets[name]) for name, source in steps["add"].items())
        final = {source: name for name, source in steps["add"].items()}
        journal.update(_renamed(journal, final))
        (self.place / MANIFEST).write(_encoded(journal))

    def _within(self, name: str) -> Place:
        return self.place / (name if _is_inside(name) else posixpath.basename(name))


def _renamed(manifest: Manifest, names: dict[str, str]) -> Manifest:
    return {
        **manifest,
        "files": [names.get(name, name) for name in manifest["files"]],
        "extras": [names.get(name, name) for name in manifest["extras"]],
    }


def _encoded(manifest: Manifest) -> bytes:
    return json.dumps(manifest, indent=1, allow_nan=False).encode()


def _has_usable_parent(folder: str) -> bool:
    return not os.path.ismount(folder) and os.access(os.path.dirname(folder), os.W_OK)


def _can_swap(folder: str) -> bool:
    """Swapping the working folder away would leave the user's shell in a deleted one."""
    return _has_usable_parent(folder) and not f"{os.getcwd()}/".startswith(f"{folder}/")


def _exchange(a: str, b: str) -> bool:
    """Swap two folders atomically, if the system and the file system can."""
    libc, paths = ctypes.CDLL(None), (os.fsencode(a), os.fsencode(b))
    at_cwd, swap = -100, 2  # AT_FDCWD; RENAME_EXCHANGE on Linux and RENAME_SWAP on macOS
    if hasattr(libc, "renameat2"):
        return libc.renameat2(at_cwd, paths[0], at_cwd, paths[1], swap) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(*paths, swap) == 0
