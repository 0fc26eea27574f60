"""Columns whose text, name or codes could be taken for something that they are not."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.detection.local.making import sales

BOUND = "which is a bound and not a number, so it is taken for a missing value"


@pytest.fixture
def scan_csv(tmp_path):
    def call(frame, sep=",", **options):
        frame.to_csv(tmp_path / "table.csv", index=False, sep=sep)
        return typicality.scan(tmp_path / "table.csv", **options)

    return call


def roles(result):
    return dict(zip(result.columns.column, result.columns.role, strict=True))


def worst(result):
    return result.suspects.iloc[0]


def nested(frame):
    parcel = [{"weight": w, "paid": {"price": p}, "tags": []} for w, p in zip(frame.weight, frame.price, strict=True)]
    return frame.drop(columns=["weight", "price"]).assign(parcel=parcel)


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_the_members_of_a_struct_are_scanned(tmp_path, suffix):
    frame = sales(800)
    frame.loc[9, "price"] *= 10
    path = tmp_path / f"events.{suffix}"
    nested(frame).to_parquet(path) if suffix == "parquet" else nested(frame).to_json(path, orient="records", lines=True)
    result = typicality.scan(path, out=tmp_path / "out")
    assert (worst(result).row, result.findings.finding[0]) == (9, "parcel.paid.price is too high")
    assert (roles(result)["parcel.weight"], roles(result)["parcel.tags"]) == ("quantity", "unusable")
    assert roles(typicality.scan(path, exclude="parcel.paid"))["parcel.paid"] == "excluded"


def test_text_in_a_struct_is_read_as_any_text_is_and_updates_keep_it(tmp_path):
    def land(name, frame):
        box = [{"weight": f"{weight} kg", "note": "same"} for weight in frame.weight]
        frame.drop(columns="weight").assign(box=box).to_parquet(tmp_path / "in" / name)

    (tmp_path / "in").mkdir()
    where = {"model": tmp_path / "model", "out": tmp_path / "out", "method": "local", "explain": True}
    land("1.parquet", sales(800))
    typicality.update(tmp_path / "in", **where)
    land("2.parquet", sales(100, 1).assign(weight=lambda frame: frame.weight.mask(frame.index == 3, 900)))
    found = typicality.update(tmp_path / "in", **where).suspects[0]
    assert (found["row"], found["reason"]) == (3, "box.weight") and found["note"].startswith("box.weight is 900 kg,")


@pytest.mark.parametrize(
    "form", ["{} kg", "{}kg", "{} km/h", "{} °C", "{} sq ft", "NGN {}", "Rs. {}", "{} zł", "US${}"]
)
def test_numbers_with_one_unit_are_a_quantity(scan_csv, form):
    frame = sales(600)
    truth, frame.loc[50, "weight"] = frame.weight[50], 1200.0
    found = worst(scan_csv(frame.assign(weight=frame.weight.map(form.format))))
    assert (found.row, found.reason) == (50, "weight") and float(found.expected) == pytest.approx(truth, rel=0.1)


def test_a_unit_goes_with_a_decimal_comma_and_another_unit_is_a_wrong_cell(scan_csv):
    frame = sales(600)
    truth = frame.weight[7]
    frame["weight"] = [f"{weight} kg".replace(".", ",") for weight in frame.weight]
    frame.loc[7, "weight"] = "17 lb"
    result = scan_csv(frame, sep=";")
    assert (result.findings.finding[0], result.findings.row[0]) == ("weight is not a number of kg", 7)
    assert float(worst(result).expected) == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("form", ["INV {}", "A{}", "Room {}", "{}A"])
def test_codes_that_hold_a_number_are_no_quantity(scan_csv, form):
    codes = [form.format(number) for number in np.random.default_rng(0).integers(1000, 9999, 600)]
    assert roles(scan_csv(sales(600).assign(tag=codes)))["tag"] == "identifier"


def test_mixed_units_and_a_few_terms_stay_text(scan_csv):
    random = np.random.default_rng(0)
    size = [f"{number}{'M' if number % 9 else 'k'}" for number in random.integers(1, 45, 600)]
    found = roles(scan_csv(sales(600).assign(size=size, term=random.choice(["36 months", "60 months"], 600))))
    assert (found["size"], found["term"]) == ("category", "category")


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


@pytest.mark.parametrize(
    ("name", "scale", "write"),
    [
        ("x", 9000, clock),
        ("x", 60, clock),
        ("duration", 900, lambda seconds: f"{seconds // 3600}h{seconds // 60 % 60:02}"),
        ("lap_time", 800, clock),
        ("x", 9000, lambda seconds: str(pd.Timedelta(seconds=seconds))),
        ("x", 9000, lambda seconds: str(pd.Timedelta(seconds=seconds).to_pytimedelta())),
        ("x", 9000, lambda seconds: pd.Timedelta(seconds=seconds).isoformat()),
        ("x", 600, lambda seconds: f"{seconds // 3600}h {seconds // 60 % 60}m {seconds % 60}s"),
        ("x", 300, lambda seconds: f"{seconds // 60}:{seconds % 60:02}"),
    ],
)
def test_a_duration_in_text_is_a_quantity(scan_csv, name, scale, write):
    frame = sales(600)
    seconds = (frame.weight * scale).astype(int)
    found = worst(scan_csv(frame.assign(**{name: seconds.mask(frame.index == 40, seconds * 10).map(write)})))
    assert (found.row, found.reason) == (40, name) and float(found.expected) == pytest.approx(seconds[40], rel=0.1)


def test_a_time_of_day_with_one_impossible_hour_stays_a_time(scan_csv):
    times = [clock(seconds) for seconds in np.random.default_rng(0).integers(0, 86_400, 600)]
    result = scan_csv(sales(600).assign(at=["31:05:10", *times[1:]]))
    assert (roles(result)["at"], result.findings.finding[0]) == ("time", "at is not a time")


@pytest.mark.parametrize(("code", "share"), [("0000-00-00 00:00:00", 0.4), ("0000-00-00", 0.8), ("not yet", 0.6)])
@pytest.mark.parametrize("declared", [False, True])
def test_a_stand_in_for_many_dates_does_not_lose_their_column(scan_csv, code, share, declared):
    frame = sales(600).assign(start=pd.date_range("2025-03-01", periods=600, freq="137min"))
    end = frame.start + pd.to_timedelta((frame.weight * 90).round().mask(frame.index == 30, -7200), "s")
    absent = (np.random.default_rng(1).random(600) < share) & (frame.index != 30)
    result = scan_csv(frame.assign(end=end.astype(str).mask(absent, code)), missing=[code] if declared else None)
    findings = dict(zip(result.findings.finding, result.findings.rows, strict=True))
    assert (worst(result).row, findings["end is before start"]) == (30, 1)
    assert findings.get(f'end is "{code}", which looks like a code for a missing value', 0) == (
        0 if declared else absent.sum()
    )


@pytest.mark.parametrize(
    ("name", "slips"),
    [
        ("weight", ["1O.5", "12..5", "7.5.", "l4.2", "3o", "22.1x"]),
        ("price", ["1O50", "l420", "3o0", "22l0", "9O00", "4OO"]),
        ("weight", [f"{k}..5" for k in range(30)]),
    ],
)
def test_different_slips_among_numbers_are_each_flagged(scan_csv, name, slips):
    frame, rows = sales(1000).astype({"price": int}).astype({name: object}), np.arange(len(slips)) * 30
    frame.loc[rows, name] = slips
    result = scan_csv(frame)
    assert (result.findings.finding[0], result.findings.rows[0]) == (f"{name} is not a number", len(slips))
    assert set(rows) <= set(result.suspects.row)


def test_a_common_word_is_a_code_and_hides_no_slip_in_a_stored_model(tmp_path, scan_csv):
    lead = np.random.default_rng(1).lognormal(0, 0.6, 600).round(2)
    frame = sales(600).assign(lead=np.where(lead < 0.5, "<0.5", lead.astype(str)))
    frame.loc[321, "lead"] = "1.2.7"
    scanned = scan_csv(frame, model=tmp_path / "model")
    scored = typicality.score(tmp_path / "table.csv", model=tmp_path / "model", out=tmp_path / "out", explain=True)
    due = [(f'lead is "<0.5", {BOUND}', (frame.lead == "<0.5").sum())]
    due += [("lead is not a number", 1)]
    assert list(zip(scanned.findings.finding, scanned.findings.rows, strict=True))[:2] == due
    assert [(each["finding"], each["rows"]) for each in scored.findings[:2]] == due
    assert typicality.inspect(tmp_path / "model")["format"] == 3


def test_words_in_a_fifth_of_a_column_are_missing_and_are_not_called_one_code(scan_csv):
    frame = sales(600).astype({"weight": object})
    frame.loc[:119, "weight"] = [f"{k}-{k + 2}" for k in range(120)]
    found = scan_csv(frame).findings.iloc[0]
    assert (found.finding, found.rows) == (
        "weight is text that cannot be read, which is taken for a missing value",
        120,
    )


@pytest.mark.parametrize("stray_in", ["history", "night"])
def test_one_word_among_booleans_is_one_wrong_cell(tmp_path, stray_in):
    for seed, (name, rows) in enumerate({"history": 3000, "night": 200}.items()):
        frame = sales(rows, seed).assign(paid=np.random.default_rng(seed + 9).choice(["TRUE", "FALSE", ""], rows))
        frame.loc[3, "paid"] = "maybe" if name == stray_in else "TRUE"
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    typicality.fit(tmp_path / "history.csv", method="local", model=tmp_path / "model")
    result = typicality.score(tmp_path / "night.csv", model=tmp_path / "model", out=tmp_path / "out", explain=True)
    assert result.rows_flagged <= 8
    blamed = [(each["row"], each["finding"]) for each in result.suspects if each["reason"] == "paid"]
    assert blamed == ([(3, "paid is neither true nor false")] if stray_in == "night" else [])


@pytest.mark.parametrize(
    "is_special",
    [
        lambda dates: dates.day == 1,
        lambda dates: dates.is_month_end,
        lambda dates: dates.day.isin([1, 15]),
        lambda dates: dates.isin(pd.date_range(dates[0], dates[-1], freq="BMS")),
        lambda dates: dates.isin(pd.date_range(dates[0], dates[-1], freq="BME")),
    ],
)
def test_a_peak_on_a_day_of_the_month_is_usual_on_that_day_alone(is_special):
    dates = pd.date_range("2024-01-01", periods=730)
    peaks = np.array(is_special(dates))
    missed = np.flatnonzero(peaks)[10]
    peaks[[168, missed]] = True, False
    billed = np.where(peaks, 5000, 1000) * np.random.default_rng(0).normal(1, 0.04, 730)
    found = typicality.scan(pd.DataFrame({"date": dates, "billed": billed.round(2)})).suspects.set_index("row")
    assert set(found.index[:2]) == {168, missed} and found.score.iloc[2] < 50
    assert [float(found.expected[row]) for row in (168, missed)] == pytest.approx([1000, 5000], rel=0.1)
    assert "day of the month" in found.note[missed]


@pytest.mark.parametrize(
    "name", ["NumWebVisitsMonth", "visits_month", "TotalMonth", "cigs_month", "calls_day", "avg_orders_week"]
)
def test_a_count_in_a_period_is_no_part_of_a_date(name):
    counts = np.random.default_rng(0).poisson(5.5, 2000)
    found = roles(typicality.scan(sales(2000).assign(**{name: counts}, order_month=np.arange(2000) % 12 + 1)))
    assert (found[name], found["order_month"]) == ("quantity", "time")


@pytest.mark.parametrize("code", [-99999.992, -9999.99, -3276.7, 99999.992])
def test_a_code_that_rounding_has_changed_is_still_a_code(code):
    frame = sales(2000)
    frame.loc[:39, "days"] = code
    found = typicality.scan(frame).findings.iloc[0]
    assert (found.finding, found.rows) == (f"days is {code}, which looks like a code for a missing value", 40)


def test_the_far_end_of_a_long_tail_of_dates_is_possible_and_a_date_beyond_a_gap_is_not():
    age = np.random.default_rng(0).exponential(6, 4000)
    age[:12] = np.linspace(40, 90, 12)
    frame = sales(4000).assign(published=pd.Timestamp("2010-01-01") - pd.to_timedelta((age * 365).round(), "D"))
    frame.loc[20, "published"] = pd.Timestamp("2150-01-01")
    found = typicality.scan(frame).suspects
    assert list(found.row[found.reason == "published"]) == [20]


@pytest.mark.parametrize(
    ("name", "first", "size"),
    [
        ("phone", [2125550000], 10**4),
        ("isbn13", [9780000000000, 9781400000000], 10**6),
        ("x", [2120000000, 3470000000, 9170000000], 10**7),
        ("userid", [0], 10**5),
    ],
)
def test_phone_numbers_and_ids_are_no_quantities(name, first, size):
    random = np.random.default_rng(0)
    numbers = random.choice(random.choice(first, 900) + (random.random(900) ** 2 * size).astype(int), 2000)
    found = roles(typicality.scan(sales(2000).assign(**{name: numbers}, size=random.normal(5e9, 2e8, 2000).round())))
    assert (found[name], found["size"]) == ("identifier", "quantity")


def test_the_estimator_reads_units_and_keeps_them_in_its_file(tmp_path):
    frame = sales(600).assign(weight=lambda frame: frame.weight.map("{} kg".format))
    typicality.ChristoffelDetector(method="local").fit(frame).save(tmp_path / "model")
    new = frame[:20].assign(weight=["900 kg", *frame.weight[1:20]])
    detector = typicality.ChristoffelDetector.load(tmp_path / "model")
    assert detector.transform(new).argmax() == 0 and frame.columns[detector.explain(new)[0].argmax()] == "weight"


def test_thousands_are_told_from_decimals_by_the_smaller_numbers_beside_them(scan_csv):
    frame = sales(600)[["grade", "price"]].astype({"price": int})
    miles = frame.price.mask(frame.index == 9, frame.price * 10).map("{:,} mi".format)
    found = worst(scan_csv(frame.assign(twice=2 * frame.price, miles=miles)))
    assert (found.row, found.reason) == (9, "miles") and float(found.expected) == pytest.approx(frame.price[9], rel=0.1)
