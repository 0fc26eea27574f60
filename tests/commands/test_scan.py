"""`scan`: raw tables as they come, with no options."""

import html
import json
import os
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import typicality
from tests.detection.local.making import sales
from tests.making import cloud, column, table_of, textbook_scores, write
from typicality import ChristoffelDetector, InputError

N = 5000


@pytest.fixture
def normal():
    random = np.random.default_rng(5)
    return lambda mean, spread: random.normal(mean, spread, N).round(2)


@pytest.fixture
def scan(tmp_path):
    def call(frame, name="in.csv", writing=None, **options):
        frame.to_csv(tmp_path / name, index=False, **(writing or {}))
        result = typicality.scan(tmp_path / name, out=tmp_path / "out", overwrite=True, **options)
        return result, pd.read_parquet(tmp_path / "out")

    return call


def test_a_sparse_column_leaves_no_row_unscored(scan, normal):
    frame = pd.DataFrame({"temp": normal(55, 15), "wind": normal(12, 3), "gust": normal(25, 5)})
    frame.loc[frame.index % 5 > 0, "gust"], frame.loc[1, "wind"] = np.nan, 900
    result, _ = scan(frame)
    assert result.rows_scored == N and tuple(result.suspects.loc[0, ["row", "reason"]]) == (1, "wind")


def test_ids_and_codes_are_left_out_and_that_is_said(tmp_path, normal, cli):
    random = np.random.default_rng(0)
    ids = {
        "InvoiceNo": [f"{'C' * (k % 50 == 9)}{700_000 + k}" for k in range(N)],
        "StockCode": [f"{40_000 + k % 999}{'A' * (k % 8 == 0)}" for k in range(N)],
        "id": np.resize(random.choice(10**9, N - 40, replace=False), N),
        "AccountID": random.integers(12_000, 18_000, N),
    }
    pd.DataFrame({**ids, "qty": normal(10, 2)}).to_csv(tmp_path / "in.csv", index=False)
    done = cli("scan", "in.csv")
    left_out = " ".join(line for line in done.stdout.splitlines() if line.startswith("left out"))
    assert done.returncode == 0 and "warning" not in done.stderr and all(name in left_out for name in ids)
    assert "quantity   qty" in done.stdout and os.listdir(tmp_path) == ["in.csv"]


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("pool", [lambda rare: rare * 1, lambda rare: rare, lambda rare: np.where(rare, "yes", "no")])
def test_a_small_regular_category_is_not_flagged_for_its_size(scan, normal, robust, pool):
    frame = pd.DataFrame({"price": normal(500, 90), "area": normal(200, 30), "pool": pool(np.arange(N) < 40)})
    result, out = scan(frame, robust=robust)
    assert out.is_outlier[:40].sum() <= 4 and result.warnings == []


def dead(normal):
    frame = pd.DataFrame({name: normal(20, 5) for name in ["s1", "s2", "s3", "s4", "healthy"]})
    frame.iloc[:200, :4] = -200
    return frame


def test_dead_sensors_are_named_and_the_healthy_one_is_not_blamed_for_them(scan, normal):
    frame = dead(normal)
    result, out = scan(frame)
    codes = result.findings[:4]
    assert list(codes.column) == ["s1", "s2", "s3", "s4"] and (codes.rows == 200).all()
    assert codes.finding.str.contains("-200, which looks like a code for a missing value").all()
    flagged = out[:200][out.is_outlier[:200]]
    assert len(flagged) <= 5 and ((flagged.healthy - 20).abs() > 12).all() and result.rows_scored == N


@pytest.mark.parametrize("option", ["csv_missing", "missing"])
def test_a_declared_code_is_matched_by_value(scan, normal, option):
    result, _ = scan(dead(normal), writing={"sep": ";", "decimal": ","}, **{option: "-200"})
    assert result.invalid == {f"s{k}": {"null": 200} for k in (1, 2, 3, 4)} and result.findings.note.notna().all()


def test_a_declared_code_holds_for_any_type_and_method_and_stays_with_the_model(tmp_path):
    x = cloud(400).astype(np.float32)
    x[:50, 0] = -999.9
    write(tmp_path / "in", table_of(x, word=["n/k"] * 10 + ["u", "v"] * 195))
    typicality.fit(tmp_path / "in", model=tmp_path / "model", degree=2, missing=[-999.9, "n/k"])
    typicality.score(tmp_path / "in", model=tmp_path / "model", out=tmp_path / "out")
    np.testing.assert_allclose(column(tmp_path / "out")[50:], textbook_scores(x[50:].astype(float), 2))
    assert column(tmp_path / "out", "a")[0] == x[0, 0]
    assert typicality.scan(tmp_path / "in", missing="-999.9,n/k").invalid == {"a": {"null": 50}, "word": {"null": 10}}


def trips():
    random = np.random.default_rng(0)
    start, miles = pd.date_range("2025-01-01", periods=N, freq="97min"), random.lognormal(0.7, 0.6, N).round(2)
    minutes = miles * random.uniform(3, 6, N)
    miles[3], minutes[2], minutes[3] = 2, -15, 1430
    times = {"start": start, "end": start + pd.to_timedelta(minutes, "min")}
    return pd.DataFrame(
        {name: each.strftime("%m/%d/%Y %I:%M:%S %p") for name, each in times.items()} | {"miles": miles}
    )


def test_a_trip_that_ends_before_it_starts_or_takes_a_day_is_flagged_in_any_container(scan):
    result, out = scan(trips())
    assert set(result.suspects.row[:2]) == {2, 3} and list(out.outlier_reason[2:4]) == ["end", "end"]
    assert out.outlier_note[2].startswith("end is 15 min before start") and list(out.end) == list(trips().end)
    taken = pd.Timestamp(out.outlier_expected[3]) - pd.Timestamp(out.start[3])
    assert pd.Timedelta(minutes=6) < taken < pd.Timedelta(minutes=12)
    pd.testing.assert_frame_equal(scan(trips(), "in.csv.zip")[1], out)
    assert list(typicality.scan(trips()).suspects.note) == list(result.suspects.note)


def test_spelt_times_are_features_of_any_method_and_their_order_stays_with_the_model(tmp_path):
    frame = trips()
    frame.to_csv(tmp_path / "old.csv", index=False)
    frame[1400:1405].to_csv(tmp_path / "new.csv", index=False)  # all on 5 April
    typicality.fit(tmp_path / "old.csv", model=tmp_path / "model", features="start,miles", degree=2)
    typicality.score(tmp_path / "new.csv", model=tmp_path / "model", out=tmp_path / "out")
    x = np.c_[np.arange(N), frame.miles]
    np.testing.assert_allclose(column(tmp_path / "out"), textbook_scores(x, 2)[1400:1405])


def test_a_file_with_no_header_and_a_total_row_are_understood(scan, normal):
    result, _ = scan(pd.DataFrame({"a": normal(10, 2), "b": normal(2, 0.4)}), writing={"header": False})
    assert (result.features, result.rows_read) == (["column_1", "column_2"], N) and "column_1" in result.warnings[0]
    frame = pd.DataFrame({"item": [f"A{k}" for k in range(N)], "net": normal(80, 9), "tax": normal(16, 2)})[:200]
    frame.loc[200] = ["Total", frame.net.sum().round(2), frame.tax.sum().round(2)]
    result, _ = scan(frame)
    assert result.rows_fitted == 200 and "sum" in result.warnings[0]


def test_a_doubtful_column_never_stops_a_scan(scan):
    frame = sales(600).astype({"weight": object})
    frame.loc[9, "weight"] = "heavy"
    frame = frame.assign(
        cost=frame.price.map("${:.0f}".format), when="01/02/2026", zip=[f"0{k % 7}12" for k in range(600)]
    )
    result, out = scan(frame)
    roles = result.columns.set_index("column").role
    assert [roles[name] for name in ("weight", "cost", "when", "zip")] == ["quantity", "quantity", "time", "category"]
    assert out.weight[9] == "heavy" and any("heavy" in warning for warning in result.warnings)


def faulty():
    frame = sales()
    frame.loc[[100, 2900], ["price", "tax"]] *= -1
    frame.loc[200, "price"] *= -1
    frame.loc[1700, "depot"] = "\x1b[31m<script>alert(1)</script>"
    return frame


@pytest.mark.parametrize(
    "make", [lambda f: f.set_index(f.index * 2), pl.from_pandas, pa.Table.from_pandas, lambda f: dd.from_pandas(f, 3)]
)
def test_a_table_in_memory_gives_its_findings_as_a_dataframe_and_leaves_nothing(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result = typicality.scan(make(faulty()))
    findings = result.findings.set_index("finding")
    assert findings.rows["price is negative"] == 3 and findings.row["price is negative"] in (100, 200, 2900)
    assert {100, 200, 2900, 1700} <= set(result.suspects.row) and findings.rows.sum() == result.rows_flagged
    assert os.listdir(tmp_path) == []


def test_the_terminal_gives_findings_with_their_place_and_keeps_text_as_text(tmp_path, cli):
    for k in (0, 1):
        (tmp_path / f"in/day={k}").mkdir(parents=True)
        faulty()[1500 * k : 1500 * (k + 1)].to_parquet(tmp_path / f"in/day={k}/part.parquet")
    printed = " ".join(cli("scan", "in", "--no-robust").stdout.split())
    assert "1 range in price row 200 of day=0/part.parquet" in printed and "row 200 of day=1/part.parquet" in printed
    assert "\x1b" not in printed and "\\x1b[31m" in printed and "day (partition key" in printed
    record = json.loads(cli("scan", "in", "--json", "--no-robust").stdout)
    assert (record["method"], record["robust"], record["out"]) == ("local", False, None)
    assert cli("scan", "in", "--degree", 2).returncode == 2


def text_of(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


def test_scan_is_run_with_a_report_that_marks_the_wrong_cell(tmp_path):
    faulty().to_parquet(tmp_path / "in")
    typicality.scan(tmp_path / "in", out=tmp_path / "out")
    page = (tmp_path / "out/_report.html").read_text()
    assert page.index('id="findings"') < page.index('id="rows"') < page.index('id="columns"')
    assert "3 rows price is negative" in text_of(page) and "<script" not in page
    assert re.search(
        rf'<mark><bdi>{faulty().price[100]:.0f}</bdi></mark>\s*<span class="expected">expected <bdi>1\d\d\d<', page
    )
    scanned = pd.read_parquet(tmp_path / "out")
    typicality.run(tmp_path / "in", out=tmp_path / "out", method="local", robust=True, explain=True, overwrite=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), scanned)
    assert not (tmp_path / "out/_report.html").exists()


@pytest.mark.parametrize(
    "options", [{}, {"only_outliers": True, "explain": True}, {"by": "grade,country", "false_alarm": 0.01}]
)
def test_the_report_has_findings_over_all_updates_and_without_explain(tmp_path, options):
    (tmp_path / "in").mkdir()
    for name, frame in (("1", sales(3000, 7)), ("2", faulty())):
        frame.assign(bad=frame.price < 0).to_parquet(tmp_path / "in" / name)
        typicality.update(
            tmp_path / "in", model=tmp_path / "m", out=tmp_path / "out", method="local", exclude="bad", **options
        )
    typicality.report(tmp_path / "out", out=tmp_path / "page.html", label="bad")
    text = text_of((tmp_path / "page.html").read_text())
    assert "3 rows price is negative" in text and "row 2,900 of 2" in text


def test_groups_by_several_columns_are_those_of_their_combinations(tmp_path):
    x, first, second = cloud(1200), np.resize(["u", "u, 1", None], 1200), np.resize([1, 1, 1, 2, 2, 2], 1200)
    write(tmp_path / "in", table_of(x, g=first, h=second, label=x[:, 0] > 1))
    result = typicality.run(tmp_path / "in", out=tmp_path / "out", by="g,h", degree=2)
    assert [each["group"] for each in result.groups] == ['"u, 1", 1', '"u, 1", 2', "null, 1", "null, 2", "u, 1", "u, 2"]
    np.testing.assert_allclose(column(tmp_path / "out")[3::6], textbook_scores(x[3::6], 2))
    loaded = ChristoffelDetector.load(result.model, group=("u", 2))
    np.testing.assert_allclose(loaded.transform(table_of(x[3::6]))[:, 0], textbook_scores(x[3::6], 2))
    assert len(typicality.evaluate(tmp_path / "out", label="label")["groups"]) == 6
    assert typicality.report(tmp_path / "out", out=tmp_path / "page.html")["rows_scored"] == 1200
    assert typicality.update(tmp_path / "in", model=result.model, by=["g", "h"]).rows_read == 0


def test_a_name_that_holds_a_comma_can_be_given_in_any_list(tmp_path):
    names = ["('a', 'mean')", "('a', 'max')", "b,c"]
    write(tmp_path / "in", pa.table([*cloud(300).T, np.arange(300) % 2], [*names, "x, y"]))

    def run(**options):
        return typicality.run(tmp_path / "in", out=tmp_path / "out", overwrite=True, **options)

    assert run(exclude="('a', 'max')", by="x, y").features == [names[0], names[2]]
    assert run(features="('a', 'max'),b,c,('a', 'mean')", keep="b,c").features == [names[1], names[2], names[0]]
    assert pd.read_parquet(tmp_path / "out").columns[0] == "b,c"
    assert run(method="local", roles="('a', 'max')=identifier,b,c=identifier").left_out == names[1:]
    with pytest.raises(InputError, match='no column "c"'):
        run(exclude="c")


def test_constants_and_binary_columns_are_no_warning_for_any_method(tmp_path):
    x = cloud(2000)
    write(tmp_path / "in", table_of(x, flag=(x[:, 0] > 1) * 1, other=(x[:, 0] < 0) * 1, one=np.ones(2000)))
    for options in ({}, {"robust": True}, {"degree": 2}, {"method": "local"}):
        assert typicality.run(tmp_path / "in", out=tmp_path / "out", overwrite=True, **options).warnings == []


@pytest.fixture
def raw(shared, tmp_path):
    def call(name):
        result = typicality.scan(shared / f"data/raw/{name}.csv", out=tmp_path / "out")
        return result, pd.read_parquet(tmp_path / "out")

    return call


def test_taxi_trips(raw):
    result, out = raw("taxi")
    start, end = (pd.to_datetime(out[f"tpep_{name}_datetime"], format="mixed") for name in ("pickup", "dropoff"))
    hours = (end - start).dt.total_seconds() / 3600
    assert out.is_outlier[out.fare_amount < 0].sum() == 14 and list(out.is_outlier[hours < 0]) == [True]
    assert out.is_outlier[hours > 12].sum() >= 40 and result.left_out == ["column_1"]
    assert result.findings.set_index("finding").rows["fare_amount is negative"] == 14
    ordinary_flat = (out.fare_amount == 52) & (out.RatecodeID == 2) & (out.trip_distance > 10) & hours.between(0.2, 3)
    assert not ordinary_flat[result.suspects.row[:50]].any()


def test_loans(raw):
    result, out = raw("loans")
    wrong = {row: name for name in ("person_age", "person_emp_length") for row in out.index[out[name] > 100]}
    assert (
        len(wrong) == 7
        and wrong.items() <= dict(zip(result.suspects.row[:20], result.suspects.reason, strict=False)).items()
    )


def test_air_quality(raw):
    result, out = raw("air")
    codes = result.findings[result.findings.finding.str.contains("is -200, ")]
    assert dict(zip(codes.column, codes.rows, strict=True)) == (out[result.features[2:]] == -200).sum().to_dict()
    assert len(codes) == 13 and result.rows_scored == len(out) == 9357


@pytest.mark.parametrize("options", [{}, {"keep": "grade"}, {"only_outliers": True}])
def test_the_report_keeps_the_reason_of_a_fault_that_the_model_has_since_absorbed(tmp_path, options):
    job = {"model": tmp_path / "m", "out": tmp_path / "out", "method": "local", "explain": True, **options}
    (tmp_path / "in").mkdir()
    for night, blanks in enumerate([0, 20, 0]):
        frame = sales(300 if night else 3000, night)
        frame.loc[frame.index < blanks, "weight"], frame.loc[50 + night, "price"] = np.nan, -1000.0
        frame.to_parquet(tmp_path / "in" / f"{night}.parquet")
        typicality.update(tmp_path / "in", **job)
    typicality.report(tmp_path / "out", out=tmp_path / "page.html")
    text = text_of((tmp_path / "page.html").read_text())
    assert "20 rows weight is missing" in text and "3 rows price is negative" in text
    assert all(f"row {50 + night} of {night}.parquet" in text for night in range(3))


def test_the_caution_about_empty_rows_names_only_the_columns_that_are_judged(normal):
    frame = pd.DataFrame({"a": normal(0, 1), "b": normal(5, 1), "site": np.resize(["x", "y"], N)})
    frame.loc[:499, ["a", "b"]] = np.nan
    assert "no value in any of a, b. Check" in " ".join(typicality.scan(frame, by="site").cautions)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, r"above about \d.* ≈ [\d.]+ this run"),
        ({"threshold": 7.5}, r"above 7\.5\..* 7\.5 this run"),
        ({"top": 9}, "by rank this run 9 "),
    ],
)
def test_the_report_does_not_pass_off_a_rounded_threshold_as_exact(tmp_path, options, said):
    typicality.scan(sales(1000), out=tmp_path, **options)
    assert re.search(said, text_of((tmp_path / "_report.html").read_text()))
