"""Which table with a log, if any, a folder belongs to."""

import os
import re
from collections.abc import Collection
from typing import NamedTuple

from typicality.tables.storage.place import Place

ICEBERG_METADATA = re.compile(r"(?:.*\.)?metadata\.json(?:\.gz)?")
NUMBERED_METADATA = re.compile(
    r"(?:v([0-9]+)|([0-9]{5}|[0-9]+(?=-[-0-9a-f]{36}\.))-.+?)(?:\.gz)?\.metadata\.json(?:\.gz)?"
)
#: The first that is there decides, as a Delta or Hudi table may carry Iceberg metadata as well.
_MARKERS = {
    "_delta_log": "Delta",
    ".hoodie": "Hudi",
    "_spark_metadata": "Spark",
    "metadata": "Iceberg",
    "snapshot": "Paimon",
}
_PAIMON_CONTENTS = {"snapshot": re.compile(r"snapshot-[0-9]+"), "schema": re.compile(r"schema-[0-9]+")}
#: Signs of logs that cannot be read here, or that lie in a database.
_SIGNS = {
    "a Hive transactional table": re.compile(r"base_[0-9]{7}(_v[0-9]+)?|(delete_)?delta_[0-9]{7}_[0-9]{7}[_v0-9]*"),
    "a DuckLake table": re.compile(r"ducklake-[-0-9a-f]{36}(-delete)?\.parquet"),
    "a folder with Databricks commit markers": re.compile(r"_started_[0-9]+"),
}
_SIGN_STARTS = ("base_", "delta_", "delete_delta_", "ducklake-", "_started_")


class Root(NamedTuple):
    place: Place
    format: str


class Roots:
    """Listings that were made anyway are noted here, and only the folders above them are asked about."""

    def __init__(self) -> None:
        self._formats: dict[str, str | None] = {}
        self._above: dict[str, Root | None] = {}
        self.noted: list[Root] = []
        self.suspects: dict[str, Place] = {}

    def note(self, folder: Place, names: Collection[str]) -> None:
        """`names` is everything in the folder."""
        if found := self._format(folder, names):
            self.noted.append(Root(folder, found))
        self._formats[str(folder)] = found
        self.suspect(folder, names)

    def suspect(self, folder: Place, names: Collection[str]) -> None:
        for name in names:
            if name.startswith(_SIGN_STARTS):
                self.suspects |= {what: folder for what, sign in _SIGNS.items() if sign.fullmatch(name)}

    def above(self, folder: Place) -> Root | None:
        """The nearest table at or above a folder."""
        if (name := str(folder)) not in self._above:
            if name not in self._formats:
                self._formats[name] = self._format(folder, _markers_in(folder))
            found, parent = self._formats[name], folder.parent
            is_top = parent.path in ("", folder.path)
            self._above[name] = Root(folder, found) if found else None if is_top else self.above(parent)
        return self._above[name]

    def _format(self, folder: Place, names: Collection[str]) -> str | None:
        for marker, found in _MARKERS.items():
            if marker in names and _is_confirmed(folder, found):
                return found
        return None


def _is_confirmed(folder: Place, kind: str) -> bool:
    """Folders with everyday names count only by what they hold."""
    if kind == "Iceberg":
        return _is_iceberg_metadata(folder / "metadata")
    if kind == "Paimon":
        return all(any(map(sign.fullmatch, _names_in(folder / name))) for name, sign in _PAIMON_CONTENTS.items())
    return True


def _is_iceberg_metadata(folder: Place) -> bool:
    """Other tools also write `x.metadata.json`, so one without a version's number counts only beside a manifest."""
    names = _names_in(folder)
    if any(map(NUMBERED_METADATA.fullmatch, names)):
        return True
    return any(map(ICEBERG_METADATA.fullmatch, names)) and any(name.endswith(".avro") for name in names)


def _names_in(folder: Place) -> list[str]:
    try:
        return folder.children()
    except PermissionError:
        return []


def names_iceberg_table(file: Place) -> bool:
    """Whether a file that is given as an input is the metadata of such a table."""
    if file.parent.name != "metadata" or not ICEBERG_METADATA.fullmatch(file.name):
        return False
    return bool(NUMBERED_METADATA.fullmatch(file.name)) or _is_iceberg_metadata(file.parent)


def _markers_in(folder: Place) -> Collection[str]:
    """The folder was not named, so it may be huge, or closed to this job."""
    if folder.is_local:
        return [marker for marker in _MARKERS if os.path.isdir(f"{folder.path}/{marker}")]
    if "http" in folder.protocols:  # A web server may answer for any path.
        return []
    try:
        if "s3" not in folder.protocols:
            return [marker for marker in _MARKERS if (folder / marker).exists()]
        names, is_whole = _first_folders(folder, "")
        return names if is_whole else [marker for marker in _MARKERS if marker in _first_folders(folder, marker)[0]]
    except (FileNotFoundError, PermissionError):
        return []


def _first_folders(folder: Place, start: str) -> tuple[list[str], bool]:
    """The folders in one page of an S3 listing, and whether it is the only page."""
    bucket, _, prefix = f"{folder.path}/{start}".partition("/")
    page = folder.attempt(
        folder.fs.call_s3, "list_objects_v2", Bucket=bucket, Prefix=prefix, Delimiter="/", **folder.fs.req_kw
    )
    return [each["Prefix"].split("/")[-2] for each in page.get("CommonPrefixes", [])], not page.get("IsTruncated")
