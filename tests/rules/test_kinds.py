"""Each kind of fault is found, with true counts, and what only looks like it is left alone."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.rules.conftest import cells, shop


def rows_of(frame, city, count):
    return frame.index[frame.city == city][10 : 10 + count].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_table_has_no_fault_and_the_same_columns(seed):
    result = typicality.scan(shop(seed=seed))
    assert (result.fault_count, len(result.faults), result.rows_flagged) == (0, 0, 30)
    assert list(result.faults) == [
        "source_shard",
        "source_row",
        "column",
        "value",
        "expected",
        "kind",
        "note",
        "confidence",
    ]
    rules = " ".join(rule["rule"] for rule in result.rules)
    assert "total is price × quantity" in rules and "placed is no later than shipped in 3,000 of 3,000" in rules


def test_slips_and_other_forms_of_a_label_are_mended(faults_of):
    frame = shop()
    rows = rows_of(frame, "Chicago", 4)
    frame.loc[rows, "city"] = ["Chicgao", "CHICAGO", "Chicago ", "Chcago"]
    faults = faults_of(frame)
    assert cells(faults) == [(row, "city", "spelling", "Chicago") for row in rows]
    assert all(note.startswith(f'{(frame.city == "Chicago").sum()} rows have city "Chicago".') for note in faults.note)


def test_a_fifth_of_a_column_misspelt_does_not_become_the_rule(faults_of):
    frame, random = shop(), np.random.default_rng(1)
    rows = np.sort(random.choice(len(frame), 600, replace=False))
    right = frame.city[rows].tolist()
    frame.loc[rows, "city"] = [name[: (k := random.integers(len(name)))] + name[k + 1 :] for name in right]
    assert cells(faults_of(frame)) == [(row, "city", "spelling", name) for row, name in zip(rows, right, strict=True)]


def test_a_misspelling_that_was_copied_into_many_rows_is_still_one(faults_of):
    frame = shop()
    frame.loc[rows := rows_of(frame, "Chicago", 90), "city"] = "Chicgao"
    assert cells(faults_of(frame)) == [(row, "city", "spelling", "Chicago") for row in rows]


def test_labels_that_differ_by_a_digit_or_a_word_are_no_slips(faults_of):
    frame = shop()
    frame["gate"] = ["A17"] * 2000 + ["B20"] * 998 + ["A18", "B21"]
    frame["parish"] = ["East Baton Rouge"] * 1500 + ["Orleans"] * 1499 + ["West Baton Rouge"]
    assert cells(faults_of(frame)) == []


def test_a_slip_in_a_word_that_every_text_has(faults_of):
    frame = shop().assign(sample=[f"Seen: {k % 700 + 2} patients" for k in range(3000)])
    frame.loc[[4, 5], "sample"] = ["Seen: 9001 pateints", "Seen: 1 patient"]
    assert cells(faults_of(frame)) == [(4, "sample", "spelling", "Seen: 9001 patients")]


def test_text_in_the_wrong_encoding_is_decoded(faults_of):
    frame = shop().assign(buyer=[f"Buyer number {k}" for k in range(3000)])
    frame.loc[5, "buyer"] = "Zoë Müller".encode().decode("cp1252")
    assert cells(faults_of(frame)) == [(5, "buyer", "spelling", "Zoë Müller")]


def test_an_id_of_another_shape_and_words_among_numbers_and_dates(faults_of, tmp_path):
    frame = shop().astype({"height_cm": str, "placed": str})
    frame.loc[7, "order_id"], frame.loc[8, "height_cm"] = "AB100007", "17O.5"
    frame.loc[9, "placed"] = "2026-02-30 10:00:00"
    frame.to_csv(tmp_path / "in.csv", index=False)
    faults = faults_of(tmp_path / "in.csv")
    assert cells(faults) == [
        (7, "order_id", "format", "AB-100007"),
        (8, "height_cm", "format", "170.5"),
        (9, "placed", "format", None),
    ]
    assert faults.value.tolist() == ["AB100007", "17O.5", "2026-02-30 10:00:00"] and "2,999 of 3,000" in faults.note[0]


def test_codes_for_missing_do_not_hide_a_nearer_fault(faults_of):
    frame = shop()
    frame.loc[100:159, "height_cm"], frame.loc[200, "height_cm"], frame.loc[300, "city"] = -999, 17.2, "?"
    coded = [(row, "height_cm", "missing code", None) for row in range(100, 160)]
    assert cells(faults_of(frame)) == [*coded, (200, "height_cm", "range", "172"), (300, "city", "missing code", None)]


def test_slips_of_scale_in_a_fifth_of_a_column_are_all_mended(faults_of):
    frame = shop()
    frame.loc[::5, "height_cm"] = (frame.height_cm[::5] / 100).round(3)
    faults = faults_of(frame)
    assert faults.source_row.tolist() == list(range(0, 3000, 5)) and set(faults.kind) == {"range"}
    assert faults.expected.astype(float).to_numpy() == pytest.approx(shop().height_cm[::5].to_numpy())


def test_a_heavy_tail_a_record_high_and_a_small_group_are_no_faults(faults_of):
    frame, random = shop(), np.random.default_rng(3)
    frame["followers"], frame["rain"] = (10 * random.pareto(0.9, 3000)).round(), random.exponential(5, 3000).round(1)
    frame.loc[50, "height_cm"] = 208
    frame["buyer"] = np.where(frame.index % 400 == 7, "child", "adult")
    frame.loc[frame.buyer == "child", "height_cm"] = np.arange(8) + 60.0
    assert cells(faults_of(frame)) == []


def test_a_number_that_its_row_rules_out_cites_the_rows_like_it(faults_of):
    frame = shop().drop(columns="total")
    frame["postage"] = (2 + frame.price * np.random.default_rng(2).normal(0.3, 0.003, 3000)).round(2)
    row = int((frame.price - 45).abs().idxmin())
    true, frame.loc[row, "postage"] = frame.postage[row], 5.0
    (fault,) = faults_of(frame).itertuples()
    assert (fault.source_row, fault.kind) == (row, "range") and fault.column in ("postage", "price")
    assert float(fault.expected) == pytest.approx(true if fault.column == "postage" else 10, rel=0.05)


def test_a_dependency_blames_the_cell_that_the_other_columns_contradict(faults_of):
    frame = shop()
    one, other = rows_of(frame, "Chicago", 2)
    frame.loc[one, "state"], frame.loc[other, "city"] = "TX", "Denver"
    faults = faults_of(frame)
    assert cells(faults) == [(one, "state", "dependency", "IL"), (other, "city", "dependency", "Chicago")]
    zips, agreeing = (frame.zip == 60614).sum(), ((frame.zip == 60614) & (frame.state == "IL")).sum()
    cities = (frame.city == "Chicago").sum()
    assert faults.note[0] in (
        f'{zips} rows have zip 60614. {agreeing} of them have state "IL", and this one has "TX".',
        f'{cities} rows have city "Chicago". {cities - 1} of them have state "IL", and this one has "TX".',
    )


@pytest.mark.parametrize("kind", ["dependency", "arithmetic", "order"])
def test_a_rule_between_columns_is_still_one_where_a_fifth_of_the_rows_break_it(kind, faults_of):
    frame, random = shop(), np.random.default_rng(8)
    rows = np.sort(random.choice(len(frame), 600, replace=False))
    if kind == "dependency":
        frame.loc[rows, "state"] = [random.choice(frame.state[frame.state != each]) for each in frame.state[rows]]
    elif kind == "arithmetic":
        frame.loc[rows, "total"] = (frame.total[rows] * random.choice([0.4, 0.7, 1.3, 2.2], 600)).round(2)
    else:
        frame.loc[rows, ["placed", "shipped"]] = frame.loc[rows, ["shipped", "placed"]].to_numpy()
    faults = faults_of(frame)
    assert faults.source_row.tolist() == rows.tolist() and set(faults.kind) == {kind}


def test_a_tendency_that_is_stronger_for_some_keys_is_no_rule(faults_of):
    frame, random = shop(), np.random.default_rng(9)
    place = frame.city.astype("category").cat.codes.to_numpy()
    frame["team"] = [
        f"Team {k}" for k in (place + (random.random(3000) < 0.05 * place) * random.choice([1, 1, 2], 3000)) % 6
    ]
    assert cells(faults_of(frame)) == []


def test_portland_is_also_in_maine(faults_of):
    frame = shop()
    frame.loc[rows_of(frame, "Portland", 12), ["state", "zip"]] = "ME", 41010
    assert cells(faults_of(frame)) == []
    assert cells(faults_of(frame.drop(columns="zip"))) == []


def test_a_product_and_a_long_sum_that_do_not_hold(faults_of):
    frame, random = shop(), np.random.default_rng(4)
    frame["tip"] = random.gamma(2, 2, 3000).round(2)
    frame["toll"] = np.where(random.random(3000) < 0.04, random.uniform(2, 9, 3000).round(2), 0)
    frame["discount"] = random.uniform(0, 3, 3000).round(2)
    frame["paid"] = (frame.total + frame.tip + frame.toll - frame.discount).round(2)
    total, paid = frame.total[10], frame.paid[20]
    frame.loc[10, "total"], frame.loc[20, "paid"] = total + 9, paid + 40
    faults = faults_of(frame)
    assert [each[:3] for each in cells(faults)] == [(10, "total", "arithmetic"), (20, "paid", "arithmetic")]
    assert faults.expected.astype(float).tolist() == [total, paid]
    assert "in 2,999 of 3,000 rows" in faults.note[0] and "toll − discount" in faults.note[1]


def test_a_fee_that_the_table_leaves_out_is_no_fault(faults_of):
    frame = shop()
    frame.loc[::40, "total"] += 2.5
    assert "arithmetic" not in set(faults_of(frame).kind)


def test_an_end_before_its_start_is_out_of_order(faults_of):
    frame = shop()
    frame.loc[1500, "shipped"] = frame.placed[1500] - pd.Timedelta(days=3)
    (fault,) = faults_of(frame).itertuples()
    assert (fault.source_row, fault.kind) == (1500, "order") and "in 2,999 of 3,000 rows" in fault.note


def test_two_columns_that_only_tend_to_be_in_order_have_no_fault(faults_of):
    frame = shop()
    frame["reach_cm"] = (frame.height_cm + np.random.default_rng(5).normal(6, 2, 3000)).round(1)
    assert (frame.reach_cm < frame.height_cm).any() and cells(faults_of(frame)) == []


def test_a_repeated_row_a_copy_with_a_new_id_and_a_repeated_key(faults_of):
    frame = shop()
    frame.loc[2000], frame.loc[2001] = frame.loc[3], frame.loc[4].replace("AB-100004", "AB-102001")
    frame.loc[2002, "order_id"] = frame.order_id[5]
    faults = faults_of(frame)
    assert cells(faults) == [
        (2000, None, "duplicate", None),
        (2001, None, "duplicate", None),
        (2002, "order_id", "duplicate", None),
    ]
    assert [note.rpartition("The first is row ")[2] for note in faults.note] == ["3.", "4.", "5."]
    assert faults.value[2] == "AB-100005"


def test_a_counter_is_a_key_in_any_order(faults_of):
    frame = (
        shop().assign(order_id=np.random.default_rng(2).permutation(3000) + 1).rename(columns={"order_id": "student"})
    )
    frame.loc[2002, "student"] = frame.student[5]
    assert cells(faults_of(frame)) == [(2002, "student", "duplicate", None)]


def test_two_like_lines_of_one_order_are_no_duplicates(faults_of):
    random, orders = np.random.default_rng(6), shop(1000)[["order_id", "placed", "city"]]
    frame = orders.loc[orders.index.repeat(3)].assign(item=(item := random.integers(0, 40, 3000)))
    frame = frame.assign(item=[f"Pizza {k}" for k in item], price=9.5 + item * 0.25)
    assert frame.duplicated().sum() > 50 and cells(faults_of(frame)) == []


def test_rows_that_chance_repeats_are_no_duplicates(faults_of):
    frame = shop()[["city", "quantity"]].assign(age=np.random.default_rng(6).integers(18, 80, 3000))
    assert frame.duplicated().sum() > 500 and cells(faults_of(frame)) == []


@pytest.mark.parametrize(
    "differs_in", [[[1, 2], [2, 1]], [2**60, 2**60 + 1], [b"\xff", b"\xfe"], [{"a": "x"}, {"a": "y"}]]
)
def test_rows_that_differ_in_a_column_that_the_score_cannot_read_are_no_duplicates(differs_in, faults_of):
    frame = shop()
    frame.loc[[2000, 2001]] = frame.loc[[3, 4]].to_numpy()
    frame["other"] = [differs_in[row == 2000] for row in range(3000)]
    assert [row for row, column, _, _ in cells(faults_of(frame)) if column is None] == [2001]


def sensors(rows=1500):
    random = np.random.default_rng(7)
    hours = pd.date_range("2026-01-01", periods=rows, freq="h")
    walks = [10 * k + np.sin(np.arange(rows) / 20) * 3 + random.normal(0, 0.3, rows) for k in range(3)]
    parts = [
        pd.DataFrame({"time": hours, "sensor": name, "temp": walk.round(2)})
        for name, walk in zip("ABC", walks, strict=True)
    ]
    frame = pd.concat(parts).sort_values("time", kind="stable", ignore_index=True)
    return frame.assign(rain=np.where(np.arange(len(frame)) % 600 < 500, 0, random.exponential(2, len(frame)).round(1)))


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_stuck_sensor_is_found_in_any_order_and_a_dry_spell_is_not(shuffled, faults_of):
    frame = sensors()
    run = frame.index[frame.sensor == "B"][700:720]
    frame.loc[run, "temp"] = frame.temp[run[0]]
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    faults = faults_of(frame.reset_index(drop=True))
    assert set(frame.index[faults.source_row]) == set(run[1:]) and set(faults.kind) == {"stuck"}
    assert "for 20 values running of one sensor" in faults.note[0]


def test_a_broken_line_a_repeated_header_and_a_total_are_malformed_rows(faults_of, tmp_path):
    frame = shop(500)
    header, *lines = frame.to_csv(index=False).splitlines()
    lines[100] += ",extra,fields"
    lines.insert(200, header)
    lines.insert(400, f",Total,,,,{frame.quantity.sum()},{frame.total.sum():.2f},,,")
    (tmp_path / "in.csv").write_text("\n".join([header, *lines]))
    faults = faults_of(tmp_path / "in.csv")
    assert cells(faults) == [(row, None, "malformed row", None) for row in (100, 200, 400)]
    assert faults.value[0] == lines[100] and "line 102 has 12 fields" in faults.note[0]


@pytest.mark.parametrize("rows", [3, 4, 12, 40])
def test_a_tiny_table_with_empty_constant_and_endless_columns_is_scanned(rows, faults_of):
    frame = shop(rows).assign(none=np.nan, same="x", zero=0.0, huge=np.linspace(-1, 1, rows) * 1e308, flag=True)
    frame.loc[1, "height_cm"] = np.inf
    assert set(faults_of(frame).column) <= {"height_cm"}


def test_a_far_date_and_a_placeholder_are_faults_and_a_later_date_is_not(faults_of):
    frame = shop().drop(columns="shipped").astype({"placed": "datetime64[s]"})
    frame.loc[[1, 2, 3], "placed"] = np.array(["1970-01-01", "2206-03-01", "2026-09-01"], "datetime64[s]")
    assert cells(faults_of(frame)) == [(1, "placed", "missing code", None), (2, "placed", "range", None)]


def test_the_hour_in_which_clocks_go_back_is_no_fault(faults_of):
    frame = shop()
    frame.loc[9, ["placed", "shipped"]] = pd.to_datetime(["2026-03-01 01:40", "2026-03-01 01:10"])
    assert cells(faults_of(frame)) == []


def test_a_sum_takes_in_a_tax_that_nearly_every_row_pays(faults_of):
    frame = shop().assign(tax=0.5, levy=0.3, tip=np.random.default_rng(1).gamma(2, 2, 3000).round(2))
    frame["paid"] = (frame.total + frame.tax + frame.levy + frame.tip).round(2)
    frame.loc[30, "paid"] += 1.95
    (fault,) = faults_of(frame).itertuples()
    assert (fault.source_row, fault.kind) == (30, "arithmetic") and "tax + levy in 2,999 of 3,000" in fault.note


def test_real_places_among_very_many_names_are_no_slips(shared, faults_of):
    faults = faults_of(shared / "data/raw/zipcodes.csv.gz")
    assert faults[faults.kind == "spelling"].empty
