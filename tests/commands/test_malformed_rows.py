"""What each command does with a row that cannot be split into cells."""

import json

import numpy as np
import pandas as pd
import pytest

import typicality
from typicality import InputError
from typicality.tables import shards
from typicality.tables.text.delimited import splitting

ROWS = 600
LONG, SHORT, OPEN = "9001,north, east,5000.5,7", "9002,8000.25,-3", '9003,"south,3.5,7.0'
#: By row. The header is line 1, so row k is on line k + 2.
BAD = {10: LONG, 11: SHORT, 300: OPEN, ROWS + 3: LONG}


def sound_lines(seed=0):
    random = np.random.default_rng(seed)
    weights = random.uniform(2, 40, ROWS)
    prices, zones = 2 * weights + random.normal(size=ROWS), random.choice(["north", "south"], ROWS)
    return [f"{seed * ROWS + k},{zones[k]},{weights[k]:.1f},{prices[k]:.2f}" for k in range(ROWS)]


def save(path, bad=BAD, seed=0, header="id,zone,weight,price"):
    lines = sound_lines(seed)
    for row, text in bad.items():
        lines.insert(row, text)
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([header, *lines, ""]))
    return path


def counts_of(findings):
    return {each["finding"]: each["rows"] for each in findings if each["column"].startswith("malformed_text")}


@pytest.fixture(params=["streamed", "parsed once"])
def any_path(request, monkeypatch):
    if request.param == "parsed once":
        monkeypatch.setattr(shards, "_LEAST_KEPT_BYTES", 0)
        monkeypatch.setattr(splitting, "BLOCK_CHARACTERS", 3000)
        monkeypatch.setattr("typicality.tables.tasks._LEAST_TASK_VALUES", 500)


def test_a_scan_keeps_flags_and_explains_each_malformed_row(tmp_path, any_path):
    result = typicality.scan(save(tmp_path / "t.csv"), out=tmp_path / "out")
    out = pd.read_parquet(tmp_path / "out")
    assert out.malformed_text.dropna().to_dict() == BAD and len(out) == result.rows_read == result.rows_scored
    assert out.id.dropna().tolist() == list(range(ROWS)) and out.weight.dtype == float
    assert out.is_outlier[list(BAD)].all() and out.is_outlier.sum() == result.rows_flagged
    assert out.outlier_note[list(BAD)].tolist() == [
        "line 12 has 5 fields, where the header has 4",
        "line 13 has 3 fields, where the header has 4",
        "line 302 has a quote that does not close a value",
        "line 605 has 5 fields, where the header has 4",
    ]
    assert counts_of(result.findings.to_dict("records")) == {
        "the line has too many fields": 2,
        "the line has too few fields": 1,
        "the line has a quote that does not close a value": 1,
    }
    assert result.findings.rows.sum() == result.rows_flagged and result.suspects.row[:4].tolist() == list(BAD)
    assert "4 rows are malformed" in result.warnings[0] and "lines 12, 13, 302 and 605" in result.warnings[0]
    assert (result.invalid, result.rows_fitted, result.rows_partly_scored) == ({}, ROWS, 0)
    assert LONG in (tmp_path / "out/_report.html").read_text()


@pytest.mark.parametrize("options", [{}, {"by": "zone"}, {"score_missing": True}, {"strict": True}])
def test_the_polynomial_scores_the_other_rows_as_if_the_malformed_ones_were_not_there(tmp_path, options):
    options = {"degree": 2, "exclude": "id", "keep_bad_lines": True, **options}
    result = typicality.run(save(tmp_path / "t.csv"), out=tmp_path / "out", **options)
    typicality.run(save(tmp_path / "clean.csv", {}), out=tmp_path / "clean", **options)
    out, clean = pd.read_parquet(tmp_path / "out"), pd.read_parquet(tmp_path / "clean")
    np.testing.assert_allclose(out.outlier_score.drop(list(BAD)), clean.outlier_score, rtol=1e-9)
    assert out.outlier_score[list(BAD)].isna().all() and not out.is_outlier[list(BAD)].any()
    assert (result.rows_skipped, result.invalid, len(result.warnings)) == (4, {}, 1)
    assert out.malformed_text.dropna().to_dict() == BAD and "malformed_text" not in clean


def test_a_malformed_row_is_in_no_group_and_makes_no_value_optional(tmp_path):
    typicality.fit(save(tmp_path / "t.csv"), model=tmp_path / "m", method="local", by="zone", keep_bad_lines=True)
    later = save(tmp_path / "later.csv", {0: "7,north,10.0,", 1: LONG}, seed=1)
    result = typicality.score(later, model=tmp_path / "m", out=tmp_path / "out", explain=True, keep_bad_lines=True)
    assert [group["group"] for group in result.drift] == ["north", "south"] and len(result.warnings) == 1
    assert pd.read_parquet(tmp_path / "out").outlier_reason[:2].tolist() == ["price", "malformed_text"]


def test_the_other_commands_refuse_and_name_the_option(tmp_path, cli):
    path = save(tmp_path / "t.csv")
    refusal = "line 12: expected 4 fields, found 5.*--keep-bad-lines"
    for command in (typicality.fit, typicality.update):
        with pytest.raises(InputError, match=refusal):
            command(path, model=tmp_path / "m")
    with pytest.raises(InputError, match=refusal):
        typicality.scan(path, strict=True)
    assert cli("scan", path, "--no-keep-bad-lines").returncode == 2
    (tmp_path / "job.toml").write_text("keep-bad-lines = true")
    assert typicality.fit(path, model=tmp_path / "m", config=tmp_path / "job.toml").rows_fitted == ROWS


def test_the_text_is_written_whichever_rows_and_columns_are_kept(tmp_path):
    save(tmp_path / "in/a.csv", {}), save(tmp_path / "in/b.csv", seed=1), save(tmp_path / "in/c.csv", {}, seed=2)
    typicality.scan(tmp_path / "in", out=tmp_path / "out", keep="id", only_outliers=True, pvalues=True, threshold=1e99)
    out = pd.read_parquet(tmp_path / "out")
    assert dict(zip(out.source_row, out.malformed_text, strict=True)) == BAD
    assert set(out.source_shard) == {str(tmp_path / "in/b.csv")} and out.outlier_pvalue.isna().all()


@pytest.mark.parametrize("top", [3, 9])
def test_a_top_n_is_still_exact_and_so_is_the_count_of_malformed_rows(tmp_path, top):
    result = typicality.scan(save(tmp_path / "t.csv"), top=top)
    assert result.rows_flagged == top and sum(counts_of(result.findings.to_dict("records")).values()) == 4


def test_an_input_column_of_that_name_is_left_alone(tmp_path):
    typicality.scan(save(tmp_path / "t.csv", header="id,Malformed_Text,weight,price"), out=tmp_path / "out")
    out = pd.read_parquet(tmp_path / "out")
    assert out.malformed_text_.dropna().to_dict() == BAD and set(out.Malformed_Text.dropna()) == {"north", "south"}


@pytest.mark.parametrize("explain", [True, False])
def test_an_update_adds_the_column_with_the_first_malformed_row_and_a_report_finds_it(tmp_path, explain):
    options = {"model": tmp_path / "m", "out": tmp_path / "out", "method": "local", "keep_bad_lines": True}
    for day, bad in enumerate([{}, {5: LONG}, {}, {7: LONG}]):
        save(tmp_path / f"in/day{day}.csv", bad, seed=day)
        typicality.update(tmp_path / "in", explain=explain, **options)
    out = pd.read_parquet(tmp_path / "out")
    assert out.malformed_text.dropna().to_dict() == {ROWS + 5: LONG, 3 * ROWS + 8: LONG}
    record = json.loads((tmp_path / "out/_run.json").read_text())
    assert counts_of(record["all_findings"]["findings"]) == {"the line has too many fields": 2}
    assert record["totals"]["rows_flagged"] == out.is_outlier.sum()
    typicality.report(tmp_path / "out", out=tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "line 7 has 5 fields" in page and "line 9 has 5 fields" in page and "is missing" not in page


def test_many_malformed_rows_are_all_counted_and_draw_a_caution(tmp_path, any_path):
    result = typicality.scan(save(tmp_path / "t.csv", dict.fromkeys(range(100, 400), LONG)))
    assert counts_of(result.findings.to_dict("records")) == {"the line has too many fields": 300}
    assert result.cautions[0].startswith("33.3% of the rows are malformed") and len(result.suspects) == 100


def test_malformed_rows_are_counted_though_their_files_have_too_many_warnings_to_show(tmp_path):
    for day in range(23):
        (tmp_path / f"{day}.csv").write_text(f"a,b\n{day},1\n2,{day}.5\n3,4,5\n7,8\n")
    result = typicality.fit(tmp_path, model=tmp_path / "_m", degree=1, keep_bad_lines=True)
    assert any("the malformed rows are 23 in all" in warning for warning in result.warnings)


def test_a_report_of_the_polynomial_counts_the_malformed_rows_of_every_update(tmp_path):
    for day, bad in enumerate([{5: LONG}, {7: LONG}, {}]):
        save(tmp_path / f"in/day{day}.csv", bad, seed=day)
        typicality.update(tmp_path / "in", model=tmp_path / "m", out=tmp_path / "out", degree=1, keep_bad_lines=True)
    typicality.report(tmp_path / "out", out=tmp_path / "page.html")
    assert "The input has 2 malformed rows" in (tmp_path / "page.html").read_text()
