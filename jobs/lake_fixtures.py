"""Have a real engine write the tests' tables with deleted rows: `python -m jobs.lake_fixtures`.

It needs Sail (`pip install pysail==0.7.2 "pyspark-client==4.1.*" "pandas<3"`), which the tests do not. Each table
becomes one archive in `tests/fixtures/lakes`. Its `steps.json` gives, for each statement, the files that it added and
the rows that the engine then read.
"""

import json
import shutil
from pathlib import Path
from typing import Any

#: Iceberg's metadata holds absolute paths, so this one ends up in the archives.
WAREHOUSE = Path("/tmp/warehouse")
FIXTURES = Path(__file__).parent.parent / "tests/fixtures/lakes"
COLUMNS = "n bigint, a double, b double, c double, day int"
_MERGE_ON_READ = ", ".join(f"'write.{verb}.mode' = 'merge-on-read'" for verb in ("delete", "update", "merge"))


def insert(start: int, stop: int, cells: str = "sin(id), cos(id * 3), sin(id * id), int(id % 2)") -> str:
    return f"insert into t select id, {cells} from range({start}, {stop}, 1, 1)"


def merge(start: int, stop: int, step: int, action: str) -> str:
    source = f"(select id from range({start}, {stop}, {step})) s"
    return f"merge into t using {source} on t.n = s.id when matched then {action}"


def story(delete_early: str, delete_late: str) -> dict[str, str]:
    return {
        "insert": insert(0, 200),
        "delete": delete_early,
        "append": insert(200, 300),
        "delete again": delete_late,
        "update": merge(101, 104, 1, "update set a = 40"),
    }


_DELETES = story("delete from t where n < 60 and n % 3 = 0", "delete from t where n >= 50 and n % 5 = 0")
#: For each table: its columns, the rest of its definition, and its statements.
TABLES = {
    "delta-vectors": (
        COLUMNS,
        "using delta partitioned by (day) tblproperties ('delta.enableDeletionVectors' = 'true')",
        _DELETES,
    ),
    "iceberg-vectors": (
        COLUMNS,
        f"using iceberg partitioned by (day) tblproperties ('format-version' = '3', {_MERGE_ON_READ})",
        _DELETES,
    ),
    # In format 2, this engine writes position deletes for a merge, and equality deletes for a delete.
    "iceberg-positions": (
        COLUMNS,
        f"using iceberg partitioned by (day) tblproperties ('format-version' = '2', {_MERGE_ON_READ})",
        story(merge(0, 60, 3, "delete"), merge(50, 300, 5, "delete")),
    ),
    "iceberg-equalities": (
        "n bigint, a bigint, b bigint, c bigint",
        f"using iceberg tblproperties ('format-version' = '2', {_MERGE_ON_READ})",
        {
            "insert": insert(0, 200, "id * id % 101, id * 7 % 31, id * id * id % 53"),
            "delete": "delete from t where n < 10",
            "overwrite": "insert overwrite t select * from t",
        },
    ),
    "iceberg-variant": (
        "n bigint, v variant",
        "using iceberg tblproperties ('format-version' = '3')",
        {"insert": insert(0, 3, "parse_json('[1]')")},
    ),
}


def write_table(spark: Any, name: str) -> None:
    (columns, definition, statements), folder = TABLES[name], WAREHOUSE / name
    shutil.rmtree(folder, ignore_errors=True)
    spark.sql(f"create table t ({columns}) {definition} location '{(folder / 'table').as_uri()}'").collect()
    steps, known = {}, set[str]()
    for step, statement in statements.items():
        spark.sql(statement).collect()
        files = {str(file.relative_to(folder)) for file in folder.rglob("*") if file.is_file()}
        live = [row.n for row in spark.sql("select n from t order by n").collect()]
        steps[step], known = {"statement": statement, "files": sorted(files - known), "live": live}, files
    spark.sql("drop table t").collect()
    (folder / "steps.json").write_text(json.dumps(steps))
    shutil.make_archive(str(FIXTURES / name), "xztar", folder)


def main() -> None:
    from pysail.spark import SparkConnectServer
    from pyspark.sql import SparkSession

    server = SparkConnectServer("127.0.0.1", 0)
    server.start()
    spark = SparkSession.builder.remote(f"sc://127.0.0.1:{server.listening_address[1]}").getOrCreate()
    try:
        for name in TABLES:
            write_table(spark, name)
    finally:
        spark.stop()
        server.stop()


if __name__ == "__main__":
    main()
