"""Cells that are wrong whatever their row holds: unreadable text, the wrong side of zero, and impossible times."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.detection.local.making import sales


def stays(rows=1000):
    random = np.random.default_rng(0)
    came = pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(0, 200 * 24, rows), "h")
    hours = random.normal(48, 2, rows).round()
    cost = random.lognormal(7, 0.8, rows).round(2)
    return pd.DataFrame({"came": came, "left": came + pd.to_timedelta(hours, "h"), "cost": cost})


def suspects(source, **options):
    return typicality.scan(source, **options).suspects.set_index("row")


@pytest.fixture(params=["csv", "pandas"])
def stored(request, tmp_path):
    def store(frame):
        frame.to_csv(tmp_path / "in.csv", index=False)
        return tmp_path / "in.csv" if request.param == "csv" else frame

    return store


@pytest.mark.parametrize("word", ["unknown", "7O.5", "80 kg", "1234,56"])
def test_one_unreadable_number_is_flagged_and_its_column_is_still_judged(stored, word):
    frame = sales(1000).astype({"weight": object})
    true = frame.weight[3]
    frame.loc[[3, 4, 5], "weight"] = word, 900.0, "n/a"
    found = suspects(stored(frame))
    assert found.note[3].startswith(f'weight is "{word}"') and float(found.expected[3]) == pytest.approx(true, rel=0.1)
    assert found.reason[4] == "weight" and 5 not in found.index[:2]


def test_a_word_that_many_rows_have_is_a_finding_about_its_column(stored):
    frame = sales(1000).astype({"weight": object})
    frame.loc[:49, "weight"] = "not weighed"
    result = typicality.scan(stored(frame))
    assert tuple(result.findings.loc[0, ["column", "rows"]]) == ("weight", 50) and (result.suspects.row < 50).sum() < 5


@pytest.mark.parametrize(("usual", "slip"), [("{:.0f}", "0175"), ("${:,.2f}", "€500.00")])
def test_one_value_in_another_notation_does_not_cost_the_column(tmp_path, usual, slip):
    frame = sales(1000)
    frame.assign(price=[slip, *map(usual.format, frame.price[1:])]).to_csv(tmp_path / "in.csv", index=False)
    assert typicality.scan(tmp_path / "in.csv").columns.set_index("column").role["price"] == "quantity"


def test_a_column_of_codes_is_no_warning_whatever_it_is_called(tmp_path):
    sales(1000).assign(currency=[f"{k % 4:03}" for k in range(1000)]).to_csv(tmp_path / "in.csv", index=False)
    assert typicality.scan(tmp_path / "in.csv").warnings == []


def test_two_notations_in_earnest_are_a_warning_and_whole_numbers_stored_as_text_stay_text(tmp_path):
    frame = sales(1000).assign(fee=[f"{'$€'[k % 2]}{k}.50" for k in range(1000)])
    frame.to_csv(tmp_path / "in.csv", index=False)
    assert any('"fee"' in each and "taken for text" in each for each in typicality.scan(tmp_path / "in.csv").warnings)
    roles = typicality.scan(sales(1000).assign(area=[str(100 + k % 30) for k in range(1000)])).columns.role
    assert roles.iloc[-1] == "category"


@pytest.mark.parametrize("name", ["came", "left"])
@pytest.mark.parametrize("text", ["31/02/2026 10:00", "yesterday", "01/01/1900 00:00"])
def test_an_impossible_time_is_put_right_from_the_one_that_goes_with_it(stored, name, text):
    true = stays()
    frame = true.assign(**{name: true[name].dt.strftime("%d/%m/%Y %H:%M")})
    frame.loc[3, name] = text
    found = suspects(stored(frame))
    assert found.index[0] == 3 and found.reason[3] == name
    assert abs(pd.Timestamp(found.expected[3]) - true[name][3]) < pd.Timedelta(hours=8)


@pytest.mark.parametrize("related", [True, False])
def test_in_one_days_rows_a_gap_of_days_is_watched_only_if_the_end_follows_the_start(related):
    random, start = np.random.default_rng(0), pd.Timestamp(2026, 3, 1)
    hours, other_hours = random.uniform(0, 24, (2, 3000))
    ends = (hours if related else other_hours) + random.uniform(24, 120, 3000)
    ends[7] = hours[7] - 5
    times = {"sent": hours, "delivered": ends}
    result = typicality.scan(sales().assign(**{k: start + pd.to_timedelta(v, "h") for k, v in times.items()}))
    assert ("time from sent" in result.columns.set_index("column").why["delivered"]) == related
    assert ("delivered is before sent" in set(result.findings.finding)) == related


def test_a_gap_is_blamed_on_its_start_when_that_is_the_time_out_of_place():
    frame = stays()
    frame.loc[3, "came"] -= pd.Timedelta(days=3650)
    found = suspects(frame)
    assert found.reason[3] == "came" and found.note[3].startswith("came is 9 y ")
    assert abs(pd.Timestamp(found.expected[3]) - stays().came[3]) < pd.Timedelta(hours=8)


def test_a_value_or_a_gap_just_below_zero_outranks_the_long_tail_above():
    frame = stays(3000)
    frame["left"] = frame.came + pd.to_timedelta(np.random.default_rng(1).exponential(100, 3000).round(), "h")
    frame.loc[3, "cost"] = -40
    frame.loc[4, "left"] = frame.came[4] - pd.Timedelta(hours=5)
    assert set(typicality.scan(frame).findings.finding[:2]) == {"cost is negative", "left is before came"}


def test_a_negative_that_its_row_implies_is_held_against_its_column():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"before": random.lognormal(7, 1, 3000), "paid": random.lognormal(2, 1, 3000)}).round(2)
    frame.loc[3] = 30, 90
    note = suspects(frame.assign(after=frame.before - frame.paid)).note[3]
    assert note.startswith("after is -60, where ") and " to -" not in note


def test_by_default_a_small_table_has_its_few_gross_faults_flagged_and_many_more_are_a_warning():
    frame = sales(60)
    frame.loc[[3, 4], ["balance", "days"]] = [[np.inf, 6.0], [0.0, 900.0]]
    result = typicality.scan(frame)
    assert {3, 4} <= set(result.suspects.row) and result.rows_flagged <= 4 and not result.warnings
    assert typicality.scan(frame, contamination=0.02).rows_flagged == 1
    frame = sales(2000)
    frame.loc[:59, "balance"] = np.inf
    assert any("plainly wrong" in each and "--contamination 0.03" in each for each in typicality.scan(frame).warnings)


def test_the_codes_of_a_survey_are_named():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(1, 6, (2000, 3)), columns=["a", "b", "c"]).assign(
        d=random.integers(1, 10, 2000)
    )
    frame.loc[:29, "a"], frame.loc[30:49, "b"] = 9, -1
    codes = typicality.scan(frame).columns.missing_codes.tolist()
    assert codes == [[{"value": "9", "rows": 30}], [{"value": "-1", "rows": 20}], [], []]


@pytest.mark.parametrize("word", ["tbc", "maybe"])
def test_a_word_that_made_the_outputs_column_text_does_not_stop_later_updates(tmp_path, word):
    (tmp_path / "in").mkdir()
    for night in range(3):
        frame = sales(400, night).assign(paid=lambda rows: rows.days > 5, at=stays(400).came).astype(object)
        frame.loc[3, "price"] = 99_000
        if night == 1:
            frame.loc[7, ["tax", "at"] if word == "tbc" else ["paid"]] = word
        frame.to_csv(tmp_path / f"in/{night}.csv", index=False)
        where = {"model": tmp_path / "model", "out": tmp_path / "out"}
        result = typicality.update(tmp_path / "in", method="local", explain=True, **where)
    assert result.rows_scored == 400 and not result.invalid and len(pd.read_parquet(tmp_path / "out")) == 1200


@pytest.mark.parametrize("make", [lambda x: x, lambda x: pd.Series(x[:, 0]), lambda x: {"a": x[:, 0], "b": x[:, 1]}])
def test_a_matrix_a_series_and_a_dict_can_be_scanned(make):
    x = np.random.default_rng(0).normal(size=(300, 2))
    x[7, 0] = 50
    assert suspects(make(x)).index[0] == 7


@pytest.mark.parametrize("as_text", [False, True])
def test_the_expected_value_of_a_time_with_a_zone_is_the_same_instant_anywhere(as_text):
    random = np.random.default_rng(0)
    start = pd.Timestamp("2026-01-01", tz="Asia/Tokyo") + pd.to_timedelta(random.integers(0, 30 * 86400, 3000), "s")
    end = pd.Series(start + pd.to_timedelta(random.normal(600, 20, 3000).round(), "s"))
    true, end[5] = end[5], end[5] - pd.Timedelta(days=2)
    times = pd.DataFrame({"start": start, "end": end})
    worst = typicality.scan(sales().join(times.map(pd.Timestamp.isoformat) if as_text else times)).suspects.iloc[0]
    assert worst.row == 5 and abs(pd.Timestamp(worst.expected) - true) < pd.Timedelta(minutes=2)


def test_a_sentence_names_every_column_that_it_takes_to_imply_a_category():
    random = np.random.default_rng(0)
    site, slot = random.integers(0, 3, (2, 6000))
    frame = pd.DataFrame({"site": np.array(list("ABC"))[site], "rpm": random.normal(1000 + 100 * slot, 25)})
    frame["machine"] = frame.site + np.array(["-left", "-mid", "-right"])[slot]
    frame.loc[0] = "A", 1200.0, "B-left"
    note = typicality.scan(frame.assign(hall=frame.site.str.lower()), robust=False).suspects.set_index("row").note[0]
    assert note.startswith('machine is "B-left"') and "rpm" in note and 'expects "A-right"' in note


def test_a_code_is_counted_in_the_rows_that_are_scored_and_a_new_group_is_named(tmp_path):
    frame, model = sales(), tmp_path / "model"
    frame.assign(days=frame.days.mask(frame.index % 20 == 0, -999)).to_parquet(tmp_path / "old")
    typicality.fit(tmp_path / "old", model=model, method="local", by="grade")

    def scored(rows):
        rows.to_parquet(tmp_path / "new")
        result = typicality.score(tmp_path / "new", model=model, out=tmp_path / "out", explain=True, overwrite=True)
        return [each["rows"] for each in result.findings if each["example"] is None], result.warnings

    new = sales(300, seed=1)
    assert scored(new) == ([], [])
    counts, (warning,) = scored(new.assign(days=[-999] * 3 + [*new.days[3:]], grade=["premuim", *new.grade[1:]]))
    assert counts == [3] and "their group is new: grade = premuim" in warning


def test_a_range_that_is_only_a_groups_is_not_said_to_be_that_of_most_rows():
    frame = sales().assign(balance=lambda table: table.balance + 1000 * (table.grade == "premium"))
    frame.loc[row := frame.index[frame.grade == "premium"][0], "balance"] = 0
    note = typicality.scan(frame, by="grade").suspects.set_index("row").note[row]
    assert note.startswith("balance is 0, where the model expects 9") and "rows" not in note


@pytest.mark.parametrize("first", ["Lyon", "12.5"], ids=["category", "number that became text"])
@pytest.mark.parametrize("later", ["", "7"])
def test_a_batch_whose_text_column_is_blank_or_all_digits_is_appended(tmp_path, first, later):
    (tmp_path / "in").mkdir()
    extras = ["oops", *[first, "3.25" if first == "12.5" else "Porto", ""] * 333]
    sales(1000).assign(extra=extras).to_csv(tmp_path / "in/1.csv", index=False)
    job = {"model": tmp_path / "model", "out": tmp_path / "out", "method": "local", "explain": True}
    typicality.update(tmp_path / "in", **job)
    sales(20, seed=1).assign(extra=later).to_csv(tmp_path / "in/2.csv", index=False)
    assert typicality.update(tmp_path / "in", **job).rows_scored == 20
    assert list(pd.read_parquet(tmp_path / "out").extra[1000:].fillna("")) == [later] * 20


@pytest.mark.parametrize("rows", [40, 150, 200])
def test_the_one_negative_amount_of_a_small_table_is_flagged(rows):
    frame = stays(rows)
    frame.loc[7, "cost"] = -frame.cost.median()
    result = typicality.scan(frame)
    assert tuple(result.findings.loc[0, ["finding", "row"]]) == ("cost is negative", 7)


def test_the_one_frost_of_a_small_table_is_no_fault():
    frame = stays(150).assign(degrees=np.r_[-1.5, 0.5, 1.0, np.random.default_rng(0).uniform(2, 20, 147).round(1)])
    assert "degrees is negative" not in set(typicality.scan(frame).findings.finding)
