"""What a file's name suggests that it is, and what its first bytes show."""

import re

#: Enough of a file for every signature below.
SIGNATURE_BYTES = 512

_PACKING_SUFFIXES = re.compile(r"(\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip|tar|tgz|tbz2?|txz|tzst))+$", re.I)
PARQUET_NAME = re.compile(r"\.(parquet|parq|pq|pqt)$", re.I)
DELIMITED_NAME = re.compile(r"\.(csv|tsv|tab)$", re.I)
JSON_LINES_NAME = re.compile(r"\.(jsonl|ndjson)$", re.I)
JSON_NAME = re.compile(r"\.json$", re.I)
WORKBOOK_NAME = re.compile(r"\.(xls[xmb]?|ods)$", re.I)
ARROW_NAME = re.compile(r"\.(arrows?|feather|ipc)$", re.I)
JSON_ARRAY_START = re.compile(r"\s*\[\s*\{")
#: Excel keeps `~$a.xlsx` beside `a.xlsx` while that is open.
NOT_DATA_NAME = re.compile(
    r"(\.(crc|tmp|temp|partial|inprogress|lock|md|log|html|toml|typicality)|\._COPYING_|\$folder\$|~|^~\$.*)$", re.I
)

_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "lz4": rb"\x04\x22\x4d\x18",
}
_ARCHIVES = {"zip": rb"PK(\x03\x04|\x05\x06)", "tar": rb"(?s).{257}ustar(\x00|  \x00)"}


def unpacked_name(name: str) -> str:
    """`a.csv.tar.gz` as `a.csv`."""
    return _PACKING_SUFFIXES.sub("", name)


def is_plain_csv_name(name: str) -> bool:
    """Whether a file is CSV by a name that makes it a shard in any company, even that of Parquet files."""
    return bool(DELIMITED_NAME.search(name.lower().removesuffix(".gz")))


def is_text_table_name(name: str) -> bool:
    name = unpacked_name(name)
    return bool(DELIMITED_NAME.search(name) or JSON_LINES_NAME.search(name))


def is_table_name(name: str) -> bool:
    """As any table but Parquet is named."""
    return is_text_table_name(name) or bool(WORKBOOK_NAME.search(name) or ARROW_NAME.search(name))


def is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def compression_of(head: bytes) -> str | None:
    return next((kind for kind, signature in _COMPRESSIONS.items() if re.match(signature, head)), None)


def archive_of(head: bytes) -> str | None:
    return next((kind for kind, signature in _ARCHIVES.items() if re.match(signature, head)), None)
