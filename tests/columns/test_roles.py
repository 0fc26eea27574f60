"""Each column of a raw table is taken for what it is."""

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.detection.local.making import sales

N, ROW = 3000, np.arange(3000)
RANDOM = np.random.default_rng(1)
BASE = sales(N)
ZONE = RANDOM.integers(0, 30, N)
START = pd.Timestamp("2026-01-01") + pd.to_timedelta(ROW * 17, "min")
WORDS = np.array(["the", "pump", "was", "late", "and", "loud", "so", "we", "sent", "it", "back", "again", "today"])
COLUMNS = {
    # name: values, role, whether it is used
    "n": (ROW + 1, "identifier", False),
    "shuffled": (RANDOM.permutation(N), "identifier", False),
    "large": (RANDOM.choice(10**9, N), "identifier", False),
    "CustomerID": (RANDOM.integers(12_000, 18_000, N), "identifier", False),
    "order_id": (ROW // 12, "identifier", False),
    "batch": (ROW // 1000, "identifier", False),
    "elapsed": (ROW * 0.25, "identifier", False),
    "serial": ([f"AB-{k * 7919 % 10**6}" for k in ROW], "identifier", False),
    "remark": ([" ".join(RANDOM.choice(WORDS, 8)) for _ in ROW], "free text", False),
    "version": (np.ones(N), "constant", False),
    "nothing": (np.full(N, np.nan), "empty", False),
    "store_id": (RANDOM.integers(1, 40, N), "category", True),
    "where": (ZONE, "category", True),
    "level": (RANDOM.normal(0, 1, 30)[ZONE] + RANDOM.normal(0, 0.3, N), "quantity", True),
    "pool": ((ROW % 70 == 0) * 1, "category", True),
    "open": (ROW % 3 == 0, "category", True),
    "age": (RANDOM.integers(18, 80, N), "quantity", True),
    "bytes": (RANDOM.lognormal(14, 1, N).astype(int), "quantity", True),
    "NO2": (RANDOM.normal(1500, 300, N).astype(int), "quantity", True),
    "heat_index": (RANDOM.normal(90, 9, N).astype(int), "quantity", True),
    "num_items": (RANDOM.poisson(4, N), "quantity", True),
    "year_built": (RANDOM.integers(1900, 2020, N), "quantity", True),
    "wait": (pd.to_timedelta(RANDOM.lognormal(5, 1, N), "s"), "quantity", True),
    "seen": (START, "time", True),
    "spelt": (START.strftime("%d/%m/%Y %H:%M"), "time", True),
    "created_at": (1_767_225_600_000 + ROW * 10**6, "time", True),
    "dt": (START.strftime("%Y%m%d").astype(int), "time", False),
    "month": (START.month, "time", True),
    "month_name": (START.month_name(), "time", False),
    "tags": ([[1, 2]] * N, "unusable", False),
}


@pytest.fixture(scope="module")
def roles():
    frame = BASE.assign(**{name: values for name, (values, _, _) in COLUMNS.items()})
    return typicality.scan(frame).columns.set_index("column")


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_gets_its_role_and_a_reason_if_it_is_left_out(roles, name):
    assert (roles.role[name], roles.used[name]) == COLUMNS[name][1:]
    assert roles.used[name] or roles.why[name]


def test_a_table_that_is_sorted_by_a_quantity_or_a_category_keeps_it():
    for name in ("price", "grade"):
        assert typicality.scan(BASE.sort_values(name)).left_out == []


def test_readings_stay_a_quantity_when_each_station_rounds_them_in_its_own_way():
    station, wet = ROW % 2, np.random.default_rng(0).uniform(20, 100, N)
    frame = pd.DataFrame(
        {"height": 900 * station + ROW % 7, "wet": wet, "reading": (wet // 2 * 2 + station).astype(int)}
    )
    assert typicality.scan(frame).columns.role.iloc[-1] == "quantity"


def test_a_role_can_be_given_and_stays_with_the_model(tmp_path):
    BASE.assign(n=ROW, rooms=ROW % 5).to_parquet(tmp_path / "in")
    given = "n=quantity, rooms=category,depot=identifier"
    typicality.fit(tmp_path / "in", model=tmp_path / "model", method="local", roles=given)
    stored = {
        each["column"]: (each["role"], each["used"]) for each in typicality.inspect(tmp_path / "model")["columns"]
    }
    assert [stored[name] for name in ("n", "rooms", "depot")] == [
        ("quantity", True),
        ("category", True),
        ("identifier", False),
    ]
    assert typicality.scan(tmp_path / "in", features="n,price").features == ["n", "price"]


def test_a_column_that_was_left_out_may_go_or_change_its_type(tmp_path):
    (tmp_path / "in").mkdir()
    for k, extra in enumerate([{"id": ROW}, {}, {"id": [f"C{row}" for row in ROW]}]):
        sales(N, k).assign(**extra).to_parquet(tmp_path / f"in/{k}")
        result = typicality.update(tmp_path / "in", model=tmp_path / "model", method="local")
        assert result.rows_read == N and result.left_out == ["id"] and result.rows_flagged < 0.02 * N


def shifted(days, rows, seed, first_id):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2025-12-10") + pd.to_timedelta(np.sort(random.uniform(*days, rows)), "D")
    frame = sales(rows, seed).assign(start=start, end=start + pd.to_timedelta(random.lognormal(3, 0.3, rows), "min"))
    ids = first_id + np.arange(rows)
    parts = {"year": start.year, "month": start.month, "day": start.day, "date": start.strftime("%Y-%m-%d")}
    keys = {
        "id": ids,
        "order": [f"SO{k // 8}" for k in ids],
        "load": ids // 500,
        "dt": start.strftime("%Y%m%d").astype(int),
    }
    return frame.assign(**parts, **keys, epoch=start.astype("datetime64[s]").astype(int), source=f"file-{seed}")


@pytest.mark.parametrize("trained", [(0, 1), (0, 25), (0, 800)])
@pytest.mark.parametrize("later", [1, 40, 3000])
def test_later_rows_are_not_outliers_for_their_times_ids_or_keys(tmp_path, trained, later):
    shifted(trained, N, 0, 0).to_parquet(tmp_path / "old")
    shifted((trained[1] + later, trained[1] + later + 1), 1000, 1, 10**6).to_parquet(tmp_path / "new")
    typicality.fit(tmp_path / "old", model=tmp_path / "model", method="local", robust=True)
    assert typicality.score(tmp_path / "new", model=tmp_path / "model", out=tmp_path / "out").rows_flagged < 30


def test_a_value_that_is_wrong_for_its_hour_and_a_time_out_of_all_range_are_found():
    frame = pd.DataFrame({"at": START, "load": 50 + 30 * np.sin(START.hour / 24 * 2 * np.pi) + RANDOM.normal(0, 1, N)})
    row = int(np.flatnonzero(START.hour == 6)[40])
    frame.loc[row, "load"], frame.loc[5, "at"], frame.loc[6, "at"] = 25, pd.Timestamp("1970-01-01"), pd.NaT
    suspects = typicality.scan(frame).suspects.set_index("row")
    assert "time of day" in suspects.note[row] and float(suspects.expected[row]) == pytest.approx(80, abs=4)
    assert suspects.note[5].startswith("at is 1970-01-01") and suspects.reason[5] == "at"


CODES = {
    "below": (RANDOM.normal(20, 5, N).round(1), [-200]),
    "above": (RANDOM.normal(300, 60, N).round(), [9999]),
    "two": (RANDOM.integers(1, 6, N), [-9, 99]),
    "near": (RANDOM.lognormal(5, 1, N).round(), [-1]),
    "decimal": (RANDOM.normal(20, 5, N).round(1), [999.9]),
}


@pytest.mark.parametrize("name", CODES)
def test_a_code_for_missing_is_a_finding_and_takes_no_flags(name):
    values, codes = CODES[name]
    frame = BASE.assign(x=np.where(ROW % 10 == 0, np.resize(codes, N // 10).repeat(10), values))
    result = typicality.scan(frame)
    found = result.findings[result.findings.note.isna()]
    assert [(text.split(",")[0], rows) for text, rows in zip(found.finding, found.rows, strict=True)] == [
        (f"x is {code}", 300 // len(codes)) for code in codes
    ]
    assert (result.suspects.row % 10 == 0).sum() < 10


@pytest.mark.parametrize(
    "values",
    [
        np.where(ROW % 10 == 0, 52, RANDOM.lognormal(2, 0.4, N).round(1)),  # a flat fare
        np.where(ROW % 2 == 0, 0, RANDOM.normal(40_000, 5000, N).round()),  # no salary
        RANDOM.integers(-1, 12, N),
        RANDOM.integers(1, 100, N),
        RANDOM.choice([-1, 0, 1], N),
    ],
)
def test_an_ordinary_spike_is_not_a_code(values):
    assert typicality.scan(BASE.assign(x=values)).findings.note.notna().all()


def test_a_placeholder_date_is_a_code_too():
    ends = (START + pd.to_timedelta(RANDOM.lognormal(3, 0.3, N), "D")).as_unit("s")
    frame = BASE.assign(start=START, end=ends.where(ROW % 4 > 0, pd.Timestamp("9999-12-31").as_unit("s")))
    result = typicality.scan(frame)
    assert result.findings.finding[0].startswith("end is 9999-12-31") and result.findings.rows[0] == 750
    assert (result.suspects.row % 4 == 0).sum() < 15
