"""A footer that is wrong gives every row, or a refusal that names the file."""

import io
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import cloud, table_of, write
from tests.tables.mutating import mutated, outcome
from typicality.errors import InputError
from typicality.tables.parquet.structures import MAGIC, decode, encode, footer_length
from typicality.tables.tasks import plan_tasks, read_task

ROWS = 60
TABLE = table_of(
    cloud(ROWS),
    n=range(ROWS),
    text=[f"t{k % 7}" for k in range(ROWS)],
    lists=[[k] * (k % 3) for k in range(ROWS)],
    pair=[{"p": k, "q": k % 2 == 0} for k in range(ROWS)],
    time=pa.array(range(ROWS), pa.timestamp("ms")),
)


def sound(**options):
    pq.write_table(TABLE, file := io.BytesIO(), row_group_size=20, **options)
    return file.getvalue()


def rewritten(change, data=None):
    data = data or sound()
    start = len(data) - footer_length(data)
    change(footer := decode(data[start:]))
    return with_footer(data[:start], encode(footer))


def with_footer(pages, footer):
    return pages + footer + len(footer).to_bytes(4, "little") + MAGIC


def run_on(folder, content, **options):
    (folder / "t.parquet").write_bytes(content)
    return typicality.run(folder, features=["a", "b"], degree=1, out=folder / "_out", **options)


@pytest.mark.parametrize("total", [0, -1, 59, 61, 2**40])
def test_the_row_groups_count_and_not_the_total(tmp_path, total):
    result = run_on(tmp_path, rewritten(lambda footer: setattr(footer, "num_rows", total)))
    assert pq.read_table(tmp_path / "_out")["n"].to_pylist() == list(range(ROWS))
    assert any("list only 60" in warning for warning in result.warnings) == (total > ROWS)


@pytest.mark.parametrize("group", range(3))
def test_a_row_group_that_the_footer_has_lost_is_missed(tmp_path, group):
    content = rewritten(lambda footer: footer.row_groups.pop(group))
    assert "rows that none of its row groups lists" in outcome(tmp_path / "t.parquet", content).refusal


def test_a_row_group_that_is_listed_twice_is_refused(tmp_path):
    content = rewritten(lambda footer: footer.row_groups.append(footer.row_groups[0]))
    assert "the same rows twice" in outcome(tmp_path / "t.parquet", content).refusal


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("with_chunks", [False, True])
@pytest.mark.parametrize("rows", [-1, 0, 19, 21, 2**50])
def test_a_row_group_that_disagrees_with_its_pages_is_a_bad_shard(tmp_path, rows, with_chunks, version):
    def change(footer):
        footer.row_groups[1].num_rows, footer.num_rows = rows, rows + 40
        for chunk in footer.row_groups[1].columns if with_chunks else ():
            chunk.meta_data.num_values = rows

    write(tmp_path / "sound.parquet", TABLE)
    result = run_on(tmp_path, rewritten(change, sound(data_page_version=version)), skip_bad_shards=True)
    assert result.rows_read == ROWS
    assert any("t.parquet is truncated, damaged" in each and "row group" in each for each in result.warnings)


def count_rows(table):
    schema = table.schema(list(table.columns))
    return sum(part.num_rows for task in plan_tasks(table.shards, 1, 1) for _, part in read_task(task, schema, 7))


def fields_of(struct):
    for name, value in vars(struct).items():
        yield struct, name
        for inner in value if isinstance(value, list) else [value]:
            if hasattr(inner, "thrift_spec"):
                yield from fields_of(inner)


def change_a_field(footer, rng):
    by_name = {}
    for struct, name in fields_of(footer):
        by_name.setdefault(name, []).append(struct)
    name = rng.choice(sorted(by_name))
    struct = rng.choice(by_name[name])
    match value := getattr(struct, name):
        case bool():
            choices = [not value]
        case int():
            choices = [0, -1, value - 1, value + 1, rng.randrange(12), 100 if name == "bit_width" else 2**15 - 1]
        case bytes():
            choices = [b"", b"\xff", b"a", value[:-1], value * 2]
        case list():
            choices = [[], value[1:], value[:-1], value[::-1], value + value[-1:]]
        case _:
            choices = []
    setattr(struct, name, rng.choice([None, *choices]))


def damaged(seed):
    rng = random.Random(seed)
    data = sound(store_schema=rng.random() < 0.3, use_dictionary=rng.random() < 0.5)
    if seed % 2:
        return rewritten(lambda footer: change_a_field(footer, rng), data)
    start = len(data) - footer_length(data)
    return with_footer(data[:start], mutated(data[start:-8], rng))


def test_a_damaged_footer_gives_every_row_or_is_refused(tmp_path, seeds=range(600)):
    for seed in seeds:
        found = outcome(tmp_path / "t.parquet", damaged(seed), count_rows)
        assert found.refusal or found.rows == found.columns == ROWS, seed


@pytest.mark.parametrize("options", [{}, {"write_page_index": True}])
@pytest.mark.parametrize("last_rows", [ROWS, 7, 0])
def test_files_that_cat_has_joined_are_refused(tmp_path, options, last_rows):
    pq.write_table(TABLE[:last_rows], last := io.BytesIO(), row_group_size=20, **options)
    with pytest.raises(InputError, match=r"t\.parquet .*several Parquet files joined"):
        run_on(tmp_path, sound(**options) + last.getvalue())
