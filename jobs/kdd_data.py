"""Fetch the KDD Cup 1999 connections and prepare them as Appendix C of the paper does."""

import gzip
import hashlib
import zlib
from collections.abc import Iterable, Iterator
from http.client import HTTPException
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import urlopen

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from typicality import InputError, RunError

#: The mirror of kddcup.data.gz that scikit-learn uses, and the checksum that it lists. Neither is verified here.
URL = "https://ndownloader.figshare.com/files/5976045"
SHA256 = "3b6c942aa0356c0ca35b7b595a26c89d343652c9db428893e7494f837b274292"

FEATURES = ["duration", "src_bytes", "dst_bytes"]
SERVICES = ["http", "smtp", "ftp_data", "ftp"]
OTHERS = "others"
SCHEMA = pa.schema([*((name, pa.int64()) for name in FEATURES), ("attack", pa.bool_()), ("service", pa.string())])
FIELDS = 42
SHARD_ROWS = 100_000
#: The full file is said to have one line with extra fields. Many of them mean that it is another file.
MOST_OVERLONG = 10

Row = tuple[int, int, int, bool, str]


def download(url: str, sha256: str, target: Path) -> Path:
    """Fetch `url` unless `target` already has this checksum. Only a file that has it is kept."""
    sha256 = sha256.lower()
    if target.is_file() and _checksum(target) == sha256:
        return target
    target.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=target.parent, prefix=".download-") as staging:
        partial = Path(staging, target.name)
        try:
            with urlopen(url, timeout=60) as response, partial.open("wb") as file:
                while block := response.read(1 << 20):
                    file.write(block)
                if missing := getattr(response, "length", None):
                    raise HTTPException(f"the connection closed {missing:,} bytes early")
        except (OSError, HTTPException, ValueError) as error:
            raise RunError(f"cannot download {url} ({error}). Try again, or fetch the file and name it.") from None
        if (found := _checksum(partial)) != sha256:
            raise RunError(f"{url} has sha256 {found}, not {sha256}, and was discarded. Check --url and --sha256.")
        return partial.replace(target)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def shard_file(path: Path, shards: Path) -> list[int]:
    """Stream kddcup.data, gzipped or not, into `shards`. Return the numbers of the lines skipped for extra fields."""
    overlong: list[int] = []
    rows = _logged_in(path, overlong)
    chunks = iter(lambda: list(islice(rows, SHARD_ROWS)), [])
    _publish((pa.table(list(zip(*chunk, strict=True)), schema=SCHEMA) for chunk in chunks), shards)
    return overlong


def shard_sets(sets: Iterable[Path], shards: Path) -> None:
    """Copy prepared Parquet sets into `shards`. Each is named after its file or folder."""
    paths: dict[str, Path] = {}
    for path in sets:
        if (other := paths.setdefault(path.resolve().stem, path)) is not path:
            raise InputError(f"{other} and {path} would be sets of the same name. Rename or drop one.")
    _publish((table for name, path in paths.items() for table in _prepared(name, path)), shards)


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        try:
            yield from gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from None


def _logged_in(path: Path, overlong: list[int]) -> Iterator[Row]:
    sets = {name.encode(): name for name in SERVICES}
    for number, line in enumerate(_lines(path), 1):
        fields = line.split(b",")
        if len(fields) == FIELDS:
            counts, label = (fields[0], fields[4], fields[5], fields[11]), fields[-1].strip().rstrip(b".")
            if not all(map(bytes.isdigit, counts)) or max(map(len, counts)) > 18 or not label[:1].isalpha():
                shown = b", ".join([*counts, label]).decode(errors="replace")
                raise InputError(
                    f"line {number:,} of {path} should have counts for duration, src_bytes, dst_bytes and logged_in, "
                    f"and a label, but has {shown:.100}. Fix or remove the line."
                )
            duration, sent, received, logged_in = map(int, counts)
            if logged_in:
                yield duration, sent, received, label != b"normal", sets.get(fields[2], OTHERS)
        elif len(fields) > FIELDS and len(overlong) < MOST_OVERLONG:
            overlong.append(number)
        elif line.strip():
            earlier = f", and {len(overlong)} earlier lines have too many" if len(overlong) == MOST_OVERLONG else ""
            raise InputError(
                f"line {number:,} of {path} has {len(fields)} fields, not {FIELDS}{earlier}. "
                "Give kddcup.data or its 10% file, with labels and no header."
            )


def _prepared(name: str, path: Path) -> Iterator[pa.Table]:
    columns = [*FEATURES, "attack"]
    try:
        dataset = ds.dataset(path, format="parquet")
        if missing := [column for column in columns if column not in dataset.schema.names]:
            raise InputError(f"{path} lacks {', '.join(missing)}. A prepared set has {', '.join(columns)}.")
        for batch in dataset.to_batches(columns=columns, batch_size=SHARD_ROWS):
            table = pa.table(batch).append_column("service", pa.repeat(name, len(batch))).cast(SCHEMA)
            if table.drop_null().num_rows < table.num_rows:
                raise InputError(f"{path} has missing values. Remove those rows.")
            yield table
    except pa.ArrowException as error:
        raise InputError(f"{path} is not a Parquet set of raw counts ({error}).") from None


def _publish(tables: Iterable[pa.Table], shards: Path) -> None:
    """Replace the shards of an earlier run, but only once all the input has been read."""
    shards.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=shards.parent, prefix=".shards-") as staging:
        for k, table in enumerate(filter(len, tables)):
            pq.write_table(table, Path(staging, f"part-{k:04}.parquet"))
        if not (parts := list(Path(staging).iterdir())):
            raise InputError("the input has no logged-in connections. Give kddcup.data or its 10% file.")
        shards.mkdir(exist_ok=True)
        for stale in shards.glob("part-*.parquet"):
            stale.unlink()
        for part in parts:
            part.replace(shards / part.name)
