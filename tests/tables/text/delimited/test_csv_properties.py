"""Seeded random files. For any bytes, the CSV reader gives every row or else an InputError."""

import csv
import io
import pickle
import random
import re
from typing import NamedTuple

import pyarrow as pa
import pytest

from typicality.errors import InputError
from typicality.tables.text.csv_options import CsvOptions
from typicality.tables.text.delimited import splitting
from typicality.tables.text.delimited.csv_batches import batches
from typicality.tables.text.delimited.csv_reader import scan
from typicality.tables.text.malformed import MARKS, marked_rows

SEEDS, FILES_PER_SEED = range(3), 50
PIECES = ["ab", "Köln", "x y", " ", ",", ";", "\t", "|", '"', '""', "\n", "\n# ", "#", "---", "'", "(2 rows)", "日本"]
DAMAGE = [
    *(b'"', b'""', b'\\"', b' "', b",", b",,", b";", b"\t", b"\n", b"\r", b"\n\n", b"#", b"\n# ", b" ", b"\0", b"\x1a"),
    *(b"\xe9", b"\x81", b"\xff\xfe", b"\xef\xbb\xbf", b"\xef\xb7\x90", b"\xc2\xa0", b"\xe2\x80\xa8", b"\x1c", b"sep="),
    *(b"\n---\n", b"\n(3 rows)\n", b"1e999", b"-", b"9" * 30, b"\xd9\xa3", b"2024-02-30", b"$", b"Total"),
]


class Read(NamedTuple):
    names: list
    rows: list  # Each a list of texts, or else a malformed row's line and text.
    notes: str


def read(data, **options):
    layout = pickle.loads(pickle.dumps(scan(lambda: io.BytesIO(data), "t.csv", CsvOptions(**options))))
    names = layout.schema.names
    parts = list(batches(lambda: io.BytesIO(data), "t.csv", layout, [*names, MARKS.name]))
    table = pa.Table.from_batches(parts, layout.schema.append(MARKS))
    table.validate(full=True)
    alone = sum(len(batch) for batch in batches(lambda: io.BytesIO(data), "t.csv", layout, names[-1:]))
    malformed = marked_rows(table.column(len(names)))
    assert (len(table), alone, len(malformed)) == (layout.rows, layout.rows, layout.malformed)
    columns = [column.cast(pa.string()).fill_null("").to_pylist() for column in table.columns[:-1]]
    rows = [[column[k] for column in columns] for k in range(len(table))]
    for k, row in malformed.items():
        rows[k] = (row.line, row.text)
    return Read(names, rows, " ".join(layout.notes))


def random_rows(rng, pieces):
    """A header, and rows that each have a number, a word that no other has, and some awkward text."""
    others = rng.randint(0, 3)
    rows = [["n", "key", *(f"text{k}" for k in range(others))]]
    for k in range(rng.randint(8, 30)):
        texts = ("v" + "".join(rng.choices(pieces, k=rng.randint(0, 4))) for _ in range(others))
        rows.append([str(k + 1), f"key{k}z", *(text if rng.random() < 0.9 else "" for text in texts)])
    return rows


def written(rows, rng):
    """Each row as Python's csv module writes it, in one of its dialects."""
    dialect = {"delimiter": rng.choice(",;\t|"), "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])}
    records = []
    for row in rows:
        csv.writer(text := io.StringIO(), lineterminator="\n", **dialect).writerow(row)
        records.append(text.getvalue())
    return records


def encoded(records, rng):
    text = "".join(records).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at, kind = rng.randrange(len(data) + 1), rng.random()
        if kind < 0.6:
            data[at:at] = rng.choice(DAMAGE)
        elif kind < 0.8:
            del data[at : at + rng.choice([1, 1, 5, 40])]
        elif kind < 0.95:
            data[at : at + 1] = rng.randbytes(1)
        else:
            del data[at:]
    return bytes(data)


def check_sound_file(rng):
    rows = random_rows(rng, PIECES)
    data = encoded(written(rows, rng), rng)
    expected = Read(rows[0], [[text.strip() for text in row] for row in rows[1:]], "")
    assert read(data, keep_bad_lines=rng.random() < 0.5) == expected, data


def check_planted_defects(rng):
    rows = random_rows(rng, PIECES)
    broken = rng.sample(range(1, len(rows)), 2)
    for k in broken:
        rows[k] = rows[k][:-1] if rng.random() < 0.5 else [*rows[k], "more"]
    records, expected = written(rows, rng), []
    for k in rng.sample(range(len(rows)), 2):
        records[k] += rng.choice(["\n", "# checked\n"])
    for k in range(1, len(rows)):
        line, text = 1 + "".join(records[:k]).count("\n"), re.sub(r"\n(\n|# checked\n)?\Z", "", records[k])
        expected.append((line, text) if k in broken else [text.strip() for text in rows[k]])
    data = encoded(records, rng)
    assert read(data, keep_bad_lines=True)[:2] == (rows[0], expected), data
    with pytest.raises(InputError, match="--keep-bad-lines"):
        read(data)


def check_damaged_bytes(rng):
    pieces = rng.choice([PIECES, ["ab", " ", "é"]])
    data = damaged("".join(written(random_rows(rng, pieces), rng)).encode(), rng)
    try:
        found = read(data, keep_bad_lines=rng.random() < 0.8)
    except InputError as error:
        assert str(error).startswith("t.csv"), data
        return
    if not data.startswith(b"\xff\xfe") and not re.search("skipped|left out", found.notes):
        shown = repr(found[:2])
        assert [key for key in re.findall(rb"key[0-9]+z", data) if key.decode() not in shown] == [], data


@pytest.mark.parametrize("check", [check_sound_file, check_planted_defects, check_damaged_bytes])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_row_is_read_or_the_file_is_refused(check, seed, monkeypatch):
    rng = random.Random(seed)
    for _ in range(FILES_PER_SEED):
        monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", rng.choice([60, 200, 1 << 20]))
        check(rng)
