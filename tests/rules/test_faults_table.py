"""Faults go through the whole pipeline: any workers, a stored model, updates, and each form of output."""

import csv
import json
import tomllib
from html import unescape

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import typicality
from tests.conftest import ROOT
from tests.rules.conftest import cells, shop
from tests.rules.test_kinds import sensors
from typicality import InputError
from typicality.engine.faults import fault_pass
from typicality.engine.reading import source
from typicality.tables import tasks


def spoilt(seed=0, rows=3000):
    frame = shop(rows, seed)
    frame.loc[frame.index[frame.city == "Boston"][0], "city"] = "Bostno"
    frame.loc[100, "height_cm"], frame.loc[150, "total"] = 1700, frame.total[150] + 50
    frame.loc[rows - 1] = frame.loc[50]
    return frame


@pytest.fixture
def shards(tmp_path):
    (tmp_path / "in").mkdir()
    frame = spoilt()
    for k in range(3):
        frame[1000 * k : 1000 * (k + 1)].to_parquet(tmp_path / f"in/part-{k}.parquet", index=False, row_group_size=250)
    return tmp_path / "in"


def test_a_scans_folder_holds_its_faults_and_still_reads_as_one_table(shards, tmp_path):
    result = typicality.scan(shards, out=tmp_path / "out")
    assert sorted(result.faults.kind) == ["arithmetic", "duplicate", "range", "spelling"]
    for read in (pd.read_parquet, lambda path: dd.read_parquet(path).compute().reset_index(drop=True)):
        assert cells(read(tmp_path / "out/_faults")) == cells(result.faults)
    assert duckdb.sql(f"select count(*) from '{tmp_path}/out/**/*.parquet'").fetchall() == [(3000,)]
    copy = result.faults.iloc[-1]
    assert (copy.source_shard, copy.source_row) == (f"{shards}/part-2.parquet", 999)
    assert copy.note.endswith(f"The first is row 50 of {shards}/part-0.parquet.")
    typicality.run(shards, out=tmp_path / "out", overwrite=True)
    assert not (tmp_path / "out/_faults").exists()


def test_the_faults_depend_on_neither_the_workers_nor_the_blocks(tmp_path, monkeypatch):
    frame = sensors()
    frame.loc[frame.index[frame.sensor == "B"][330:350], "temp"] = 11.11
    frame = frame.join(spoilt(rows=4500).drop(columns=["order_id", "placed", "shipped"]))
    frame.loc[4400] = frame.loc[9]
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=512)
    whole = typicality.scan(tmp_path / "in.parquet", workers=1)
    assert {"stuck", "duplicate", "spelling", "range"} <= set(whole.faults.kind)
    monkeypatch.setattr(tasks, "_LEAST_TASK_VALUES", 1)
    monkeypatch.setattr(source, "_BLOCK_ROWS", 1024)
    monkeypatch.setattr(fault_pass, "_BUCKET_ROWS", 1000)
    monkeypatch.setattr(fault_pass, "_LEAST_SPILLED_ROWS", 0)
    results = [typicality.scan(tmp_path / "in.parquet", workers=3)]
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as cluster,
        Client(cluster),
    ):
        results.append(typicality.scan(tmp_path / "in.parquet", faults=tmp_path / "faults"))
    for result in results:
        pd.testing.assert_frame_equal(result.faults, whole.faults)
        assert (result.fault_groups, result.rules, result.reads) == (whole.fault_groups, whole.rules, 2)
    assert cells(pd.read_parquet(tmp_path / "faults")) == cells(whole.faults)


def test_counts_are_of_the_whole_table_where_the_model_has_only_a_sample(tmp_path):
    random, rows = np.random.default_rng(0), 300_000
    customer = random.integers(0, 30_000, rows)
    frame = pd.DataFrame(
        {"customer_id": [f"C{k:06}" for k in customer], "branch": [f"Branch {k % 500}" for k in customer]}
    )
    frame = frame.assign(size=random.choice(["small", "large"], rows), amount=random.lognormal(3, 1, rows).round(4))
    frame.loc[17, "size"], wrong = "smal", np.arange(1000, rows, 1000)
    frame.loc[wrong, "branch"] = [f"Branch {(k + 1 + j) % 500}" for j, k in enumerate(customer[wrong])]
    faults = typicality.scan(frame).faults
    assert faults.note[0].startswith(f'{(frame["size"] == "small").sum():,} rows have size "small".')
    links = faults[faults.kind == "dependency"]
    assert set(links.source_row) <= set(wrong) and len(links) >= 0.95 * len(wrong)
    named = links.dropna(subset="expected")  # It is not where the sample had only two rows that agree.
    assert named.expected.tolist() == [f"Branch {k % 500}" for k in customer[named.source_row]]
    assert len(named) >= 0.95 * len(links)


def test_a_stored_model_holds_new_rows_to_its_rules(tmp_path, cli):
    shop().to_parquet(tmp_path / "old.parquet")
    new = spoilt(seed=1, rows=200)
    new.to_parquet(tmp_path / "new.parquet")
    typicality.scan(tmp_path / "old.parquet", model=tmp_path / "model")
    described = typicality.inspect(tmp_path / "model")
    assert described["format"] == 3 and "price × quantity" in cli("inspect", "model").stdout
    assert any("in 3,000 of 3,000 training rows" in rule["rule"] for rule in described["rules"])
    result = typicality.score(tmp_path / "new.parquet", model=tmp_path / "model", faults=tmp_path / "stored")
    faults = pd.read_parquet(tmp_path / "stored")
    assert faults.kind.tolist() == ["spelling", "range", "arithmetic", "duplicate"] and result.fault_count == 4
    assert faults.note[0].startswith(f'{(shop().city == "Boston").sum()} training rows have city "Boston".')
    typicality.fit(tmp_path / "old.parquet", model=tmp_path / "plain", method="local", robust=True)
    typicality.score(tmp_path / "new.parquet", model=tmp_path / "plain", faults=tmp_path / "learnt")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "learnt"), faults)


@pytest.mark.parametrize(
    ("name", "out"), [("faults", None), ("faults.csv", "out"), ("out/_faults", "out"), ("out/_faults.csv", "out")]
)
def test_each_update_adds_its_own_faults_once(name, out, tmp_path):
    (tmp_path / "in").mkdir()
    options = {"model": tmp_path / "model", "faults": tmp_path / name, "out": out and tmp_path / out}
    for day in range(2):
        spoilt(day, 1000).to_parquet(tmp_path / f"in/{day}.parquet")
        assert typicality.update(tmp_path / "in", **options).fault_count == 4
        saved = (tmp_path / "model").read_bytes() if day == 0 else saved  # noqa: F821
    (tmp_path / "model").write_bytes(saved)  # as if it had been killed before it saved the model
    typicality.update(tmp_path / "in", **options)
    faults = (pd.read_csv if name.endswith(".csv") else pd.read_parquet)(tmp_path / name)
    assert faults.groupby("source_shard").size().tolist() == [4, 4]
    assert typicality.inspect(tmp_path / "model")["rows_fitted"] == 2000


def test_groups_have_faults_too(shards, faults_of):
    assert cells(faults_of(shards, by="state")) == cells(faults_of(shards))


def test_a_table_with_no_fault_writes_the_columns_and_says_so(tmp_path, cli):
    shop().to_parquet(tmp_path / "in.parquet")
    printed = cli("scan", "in.parquet", "--faults", "faults.csv", "--out", "out").stdout
    assert printed.startswith("No fault was found in 3,000 rows.\n10 columns were checked")
    assert (
        tmp_path / "faults.csv"
    ).read_text() == "source_shard,source_row,column,value,expected,kind,note,confidence\n"
    assert "No fault was found in 3,000 rows" in (tmp_path / "out/_report.html").read_text()
    typicality.scan(tmp_path / "in.parquet", faults=tmp_path / "folder")
    assert pd.read_parquet(tmp_path / "folder").shape == (0, 8)


def test_a_place_that_would_lose_something_is_refused(shards, tmp_path):
    (tmp_path / "mine.csv").write_text("a,b\n1,2\n")
    typicality.run(shards, out=tmp_path / "scores", faults=tmp_path / "faults")
    refusals = {
        "overlap the input": {"faults": shards / "faults.csv"},
        "not a table of faults": {"faults": tmp_path / "mine.csv", "overwrite": True},
        "scores is not a table of faults": {"faults": tmp_path / "scores", "overwrite": True},
        "is a table of faults": {"out": tmp_path / "faults", "overwrite": True},
        "already exist": {"faults": tmp_path / "faults"},
        "Start its name with _": {"out": tmp_path / "new", "faults": tmp_path / "new/faults.csv"},
    }
    for message, options in refusals.items():
        with pytest.raises(InputError, match=message):
            typicality.scan(shards, **options)
    with pytest.raises(InputError, match="needs a model of the local method"):
        typicality.run(shards, out=tmp_path / "new", faults=tmp_path / "f.csv", degree=2)
    assert (tmp_path / "mine.csv").read_text() == "a,b\n1,2\n" and len(pd.read_parquet(tmp_path / "faults")) == 4


def test_the_report_keeps_text_as_text_and_its_lines_dismiss_the_fault(tmp_path, cli):
    frame, name = spoilt(), '<b>"state"</b>'
    frame.loc[7, "state"] = '$HOME <script>"\\\x1b'
    frame.rename(columns={"state": name}).to_parquet(tmp_path / "in.parquet")
    before = typicality.scan(tmp_path / "in.parquet", out=tmp_path / "out")
    page = (tmp_path / "out/_report.html").read_text()
    assert "<script>" not in page and "\x1b" not in page and 'class="strip"' in page and 'id="fault-map"' in page
    entries = [unescape(each.partition("</pre>")[0]) for each in page.split("<pre>") if each.startswith("[[dismiss]]")]
    (tmp_path / "job.toml").write_text("".join(entries[:-1]))
    assert len(entries) == before.fault_count == 5 and tomllib.loads(entries[0])["dismiss"][0]["kind"]
    after = json.loads(cli("scan", "in.parquet", "--config", "job.toml", "--json", "--faults", "left.csv").stdout)
    assert (after["fault_count"], after["faults_dismissed"]) == (1, 4)
    with open(tmp_path / "left.csv", newline="") as file:
        assert len(list(csv.DictReader(file))) == 1


def test_a_dismissal_matches_on_all_its_keys_and_a_wrong_one_is_named(shards):
    def kinds(*dismiss):
        return set(typicality.scan(shards, dismiss=dismiss).faults.kind)

    assert kinds({"column": ["CITY", "total"]}, {"value": 1700.0}) == {"duplicate"}
    assert kinds({"kind": "duplicate"}, {"column": "city", "kind": "range"}) == {"spelling", "range", "arithmetic"}
    assert 'Did you mean "city"' in " ".join(typicality.scan(shards, dismiss={"column": "citty"}).warnings)
    for wrong in ({"kind": "typo"}, {"colum": "city"}, {}, "city"):
        with pytest.raises(InputError, match="dismiss"):
            typicality.scan(shards, dismiss=wrong)


def test_a_fault_in_a_workbook_names_its_cell(tmp_path):
    with pd.ExcelWriter(tmp_path / "in.xlsx", engine="xlsxwriter") as writer:
        spoilt(rows=300).to_excel(writer, sheet_name="Sales", index=False, startrow=2, startcol=1)
    notes = typicality.scan(tmp_path / "in.xlsx").faults.set_index("kind").note
    assert notes["range"].endswith("This is Sales!I104.")
    assert notes["duplicate"].endswith("This is Sales!303:303. The first is Sales!54:54.")


@pytest.mark.parametrize("name", ["nightly", "deep", "groups"])
def test_a_model_of_an_earlier_release_finds_faults_and_gives_its_old_scores(name, tmp_path):
    folder = ROOT / "tests/fixtures/format-2"
    call = {"model": folder / f"{name}.typicality", "keep": ["id"], "overwrite": True}
    typicality.score(folder / "probe.parquet", out=tmp_path / "plain", **call)
    result = typicality.score(folder / "probe.parquet", out=tmp_path / "out", faults=tmp_path / "faults", **call)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), pd.read_parquet(tmp_path / "plain"))
    assert result.fault_count == len(pd.read_parquet(tmp_path / "faults")) > 0
