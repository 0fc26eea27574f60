"""`--method local` through the commands: what it finds and says, and that every feature works with it."""

import json
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from distributed import Client, LocalCluster

import typicality
from tests.detection.local.making import sales
from tests.making import column, write, write_shards
from typicality import InputError
from typicality.detection.local import core
from typicality.detection.sample import positions_of, priorities


@pytest.fixture
def run(tmp_path):
    def call(frame, **options):
        table = frame if isinstance(frame, pa.Table) else pa.Table.from_pandas(frame, preserve_index=False)
        where = {"out": tmp_path / "out", "model": tmp_path / "model", "overwrite": True}
        result = typicality.run(
            write(tmp_path / "in", table), **{"method": "local", "explain": True, **where, **options}
        )
        return result, pd.read_parquet(tmp_path / "out")

    return call


@pytest.fixture
def score(tmp_path):
    def call(frame, **options):
        frame.to_parquet(tmp_path / "new")
        where = {"out": tmp_path / "scored", "model": tmp_path / "model", "overwrite": True}
        typicality.score(tmp_path / "new", **{"explain": True, **where, **options})
        return pd.read_parquet(tmp_path / "scored")

    return call


@pytest.mark.parametrize("robust", [False, True])
def test_each_wrong_cell_is_named_with_what_it_should_have_been(run, robust):
    true = sales()
    frame = true.copy()
    frame.loc[10, "price"] /= 10
    frame.loc[11, "tax"] = 0
    frame.loc[12, "weight"] *= 3
    frame.loc[13, "grade"] = "premium" if true.grade[13] == "economy" else "economy"
    frame.loc[14, "depot"] = true.depot[14][:-1] + true.depot[14][-1] * 2
    result, out = run(frame, robust=robust)
    assert result.rows_flagged == 30 and out.is_outlier[10:15].all() and result.warnings == []
    assert list(out.outlier_reason[10:15]) == ["price", "tax", "weight", "grade", "depot"]
    for row, name in ((10, "price"), (11, "tax"), (12, "weight")):
        assert float(out.outlier_expected[row]) == pytest.approx(true[name][row], rel=0.15)
    assert list(out.outlier_expected[13:15]) == [true.grade[13], true.depot[14]]
    assert out.outlier_note[10].startswith("price is ") and ", given its tax" in out.outlier_note[10]
    assert f'misspelling of "{true.depot[14]}"' in out.outlier_note[14]
    for name in ("outlier_reason", "outlier_expected", "outlier_note"):
        assert (out[name].notna() == out.is_outlier).all()


def test_a_wrong_category_is_blamed_rather_than_one_of_the_numbers_that_it_contradicts(run):
    frame, rows = sales(), np.arange(20, 3000, 300)
    frame.loc[rows, "grade"] = frame.grade[rows].map(
        {"economy": "standard", "standard": "premium", "premium": "economy"}
    )
    assert (run(frame)[1].outlier_reason[rows] == "grade").sum() >= 8


def test_the_sentence_names_every_wrong_cell(run):
    frame = sales()
    frame.loc[5, ["balance", "tax"]] = 9000, 99_000
    note = run(frame)[1].outlier_note[5]
    assert "balance is 9000" in note and "tax is 99,000" in note and "also doubtful" in note


def test_a_new_category_an_infinity_and_a_first_null_are_unusual(run, score):
    run(sales().assign(balance=lambda frame: frame.balance.mask(frame.index % 10 == 0)))
    new = sales(40, 1)
    new.loc[0, "grade"], new.loc[1, "weight"], new.loc[2, "price"] = "<b>bulk</b>", np.inf, np.nan
    new.loc[3, "depot"], new.loc[4:, "balance"] = None, np.nan
    out = score(new)
    assert list(out.outlier_reason[:4]) == ["grade", "weight", "price", "depot"] and out.is_outlier[4:].sum() <= 2
    said = ["which no fitted row has", "weight is infinite", "price is missing", "depot is missing"]
    assert all(text in note for text, note in zip(said, out.outlier_note, strict=False))
    assert float(out.outlier_expected[2]) == pytest.approx(sales(40, 1).price[2], rel=0.1)


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"false_alarm": 0.01}])
def test_with_no_complete_row_every_row_is_scored_at_the_rate_asked_for(run, score, options):
    def holed(seed):
        frame, random = sales(6000, seed), np.random.default_rng(seed)
        return frame.mask((random.random(frame.shape) < 0.1) | (np.arange(6000)[:, None] % 8 == np.arange(8)))

    result, _ = run(holed(0), **options)
    assert (result.rows_scored, result.rows_partly_scored, result.rows_fitted, result.warnings) == (6000,) * 3 + ([],)
    assert result.rows_flagged == pytest.approx(60, rel=0.25)
    fresh = score(holed(1), pvalues=True)
    assert fresh.is_outlier.sum() == pytest.approx(60, rel=0.5)
    assert (fresh.outlier_pvalue <= 0.1).mean() == pytest.approx(0.1, rel=0.2)


def test_a_row_with_no_value_has_no_score_and_the_others_are_counted_without_it(run):
    frame = sales(500)
    frame.loc[:49] = None
    result, out = run(frame, pvalues=True)
    assert (
        out.outlier_score[:50].isna().all() and out.outlier_pvalue[:50].isna().all() and not out.is_outlier[:50].any()
    )
    assert (result.rows_scored, result.rows_skipped) == (450, 50) and "no value in any of" in result.cautions[0]


def test_scores_depend_neither_on_units_nor_on_how_text_is_stored(run):
    frame = sales()
    scores = run(frame)[1].outlier_score
    table = pa.Table.from_pandas(frame, preserve_index=False)
    for name, kind in (("grade", pa.dictionary(pa.int8(), pa.string())), ("depot", pa.string_view())):
        table = table.set_column(table.schema.get_field_index(name), name, table[name].cast(pa.string()).cast(kind))
    assert (run(table)[1].outlier_score == scores).all()
    scaled = run(frame.assign(weight=frame.weight * 2**40, balance=frame.balance / 2**30))[1].outlier_score
    np.testing.assert_allclose(scaled, scores, rtol=1e-4)


def test_a_score_depends_neither_on_the_shards_nor_the_workers_nor_the_other_rows(tmp_path, score):
    table = pa.Table.from_pandas(sales(160_000), preserve_index=False)
    typicality.run(
        write(tmp_path / "one", table), out=tmp_path / "a", model=tmp_path / "model", method="local", workers=1
    )
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster),
    ):
        typicality.run(write_shards(tmp_path / "many", table, 7), out=tmp_path / "b", method="local", explain=True)
    assert (column(tmp_path / "a") == column(tmp_path / "b")).all()
    assert (score(sales(160_000)[1000:1003]).outlier_score == column(tmp_path / "a")[1000:1003]).all()


def test_updates_a_window_and_a_merge_equal_a_refit(tmp_path, score):
    def scores_of(model):
        return score(sales(200, 9), model=tmp_path / model).outlier_score

    for day in (1, 2, 3):
        (tmp_path / f"in/day={day}").mkdir(parents=True)
        sales(700, day).to_parquet(tmp_path / f"in/day={day}/part")
        result = typicality.update(
            tmp_path / "in", model=tmp_path / "daily", out=tmp_path / "out", method="local", explain=True
        )
        typicality.update(tmp_path / "in", model=tmp_path / "window", method="local", window=2)
    assert result.rows_read == 700 and result.rows_flagged < 25 and "day" not in result.features
    typicality.fit(tmp_path / "in", model=tmp_path / "refit", method="local")
    assert (scores_of("daily") == scores_of("refit")).all()
    assert typicality.inspect(tmp_path / "window")["rows_fitted"] == 1400
    for day in (1, 2):
        typicality.fit(tmp_path / f"in/day={day}", model=tmp_path / f"m{day}", method="local")
    assert typicality.merge([tmp_path / "m1", tmp_path / "m2"], model=tmp_path / "both").rows_fitted == 1400
    assert np.corrcoef(scores_of("both").rank(), scores_of("refit").rank())[0, 1] > 0.7
    with pytest.raises(InputError, match="--method asks for ensemble"):
        typicality.update(tmp_path / "in", model=tmp_path / "daily", method="ensemble")


def test_small_and_new_groups_are_judged_by_the_whole_table_and_that_is_said(run, score):
    frame = sales().assign(shop=["big"] * 1500 + ["large"] * 1450 + [f"small {k % 5}" for k in range(50)])
    frame.loc[1500:2949, "balance"] += 1000
    frame.loc[7, "balance"], frame.loc[2990, "tax"] = 1000, 50_000  # The first is usual, but in the other shop.
    result, out = run(frame, by="shop")
    assert list(out.outlier_reason[[7, 2990]]) == ["balance", "tax"] and result.rows_scored == 3000
    assert "small 0" in result.warnings[0] and "whole table" in result.warnings[0]
    assert {each["group"]: each["rows_scored"] for each in result.drift}["small 3"] == 10
    new = sales(30, 1).assign(shop="opened today")
    new.loc[0, "price"] *= 20
    out = score(new, pvalues=True)
    assert out.outlier_reason[0] == "price" and out.outlier_score.notna().all()


@pytest.mark.parametrize(
    ("rule", "flagged"), [({"top": 7}, 7), ({"contamination": 0.05}, 150), ({"threshold": 1e299}, 0)]
)
def test_each_rule_flags_what_it_says(run, rule, flagged):
    result, out = run(sales(), only_outliers=True, keep="grade", **rule)
    assert result.rows_flagged == len(out) == out.outlier_note.notna().sum() == flagged


def test_a_stored_model_is_scored_from_what_was_fitted_and_never_fitted_again(run, score, tmp_path, monkeypatch):
    out = run(sales(), pvalues=True, by="grade")[1]
    monkeypatch.setattr(core, "fit", None)
    pd.testing.assert_frame_equal(score(sales(), pvalues=True), out, check_exact=True)
    assert typicality.inspect(tmp_path / "model")["format"] == 2


def test_a_damaged_fit_is_refused(run, tmp_path):
    run(sales(300))
    with zipfile.ZipFile(tmp_path / "model") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["model.json"])
    header["layout"]["terms"][0][1] = 99
    for changed in (
        {"arrays": members["arrays"][:-64]},
        {"arrays": b"\xff" * len(members["arrays"])},
        {"model.json": json.dumps(header)},
    ):
        with zipfile.ZipFile(tmp_path / "model", "w") as archive:
            for name, data in (members | changed).items():
                archive.writestr(name, data)
        with pytest.raises(InputError, match="damaged"):
            typicality.inspect(tmp_path / "model")


def test_the_model_does_not_grow_with_the_number_of_distinct_texts(run, tmp_path):
    def header_bytes(rows):
        frame = sales(rows).assign(city=np.random.default_rng(0).zipf(1.3, rows).astype(str))
        result, _ = run(frame.assign(ticket=[f"{k:x} of a long series" for k in range(rows)]), explain=False)
        assert "ticket" in result.left_out
        return zipfile.ZipFile(tmp_path / "model").getinfo("model.json").file_size

    assert header_bytes(200_000) < 1.5 * header_bytes(30_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 2}, "a degree is for the method polynomial"),
        ({"method": "polynomial"}, "needs a degree"),
        ({"method": "lokal"}, "no method .*local"),
        ({"method": "ensemble", "roles": "tax=category"}, "--roles is for --method local"),
        ({"roles": "tax=amount"}, "--roles must be pairs"),
        ({"roles": {"grade": "quantity"}}, '"grade" holds text'),
        ({"roles": {"taxes": "quantity"}}, 'no column "taxes"'),
    ],
)
def test_options_that_cannot_hold_together_are_refused(run, options, message):
    with pytest.raises(InputError, match=message):
        run(sales(50), **options)


def test_a_rows_position_can_be_read_back_from_its_priority():
    offsets = np.array([0, 1, 12_345, 10**12])
    assert list(positions_of(priorities(7, 4, offsets))) == list(7 + offsets)
