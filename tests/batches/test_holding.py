"""`update --check` holds a bad batch back until it is corrected, removed or accepted, and can take one back."""

import os
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake
from distributed import Client, LocalCluster

import typicality
from tests.batches.nights import AFTER, DAYS, NEXT, THIRD, Feed, named, night
from tests.processes import killed_at
from typicality import InputError

FITTED = 200 * len(DAYS)
NUMBERS = {"features": ["weight", "price", "wind"], "degree": 2}


def in_cents(date):
    return night(date).pipe(lambda table: table.assign(price=table.price * 100))


def test_a_bad_night_is_not_learnt_and_stays_reported_while_sound_ones_go_in(feed):
    for date in (NEXT, AFTER):
        result = feed.take(date, night(date).assign(price=np.nan))
        assert result.alert and result.rows_fitted == FITTED and result.problems[-1]["batch"] == f"{date}.csv"
    result = feed.take(THIRD)
    assert (
        result.alert and result.rows_fitted == FITTED + 200 and result.batches_held == [f"{NEXT}.csv", f"{AFTER}.csv"]
    )
    assert feed.update().problems == result.problems == typicality.inspect(feed.model)["problems"]
    assert feed.update(check=False).rows_fitted == FITTED + 200
    (feed.incoming / f"{AFTER}.csv").unlink()
    corrected = feed.take(NEXT)
    assert (corrected.alert, corrected.warnings, corrected.rows_fitted) == (False, [], FITTED + 400)


def test_a_damaged_file_and_a_copy_are_held_and_do_not_stop_the_others(feed):
    (feed.incoming / f"{NEXT}.csv").write_bytes(b"")
    (feed.incoming / f"{AFTER}.csv").write_bytes((feed.incoming / f"{DAYS[-1]}.csv").read_bytes())
    (feed.incoming / f"{DAYS[-1]}.csv").unlink()
    result = feed.take(THIRD)
    assert named(result.problems) == [("unreadable", None), ("repeated batch", None)]
    assert result.rows_fitted == FITTED + 200
    with pytest.raises(InputError, match=r"cannot be accepted.*zero bytes"):
        feed.update(accept=f"{NEXT}.csv")
    with pytest.raises(InputError, match=f'Did you mean "{NEXT}.csv"'):
        feed.update(accept=NEXT)


@pytest.mark.parametrize(
    "change",
    [
        in_cents,
        lambda date: night(date, 20),
        lambda date: night(date).assign(wind=None),
        lambda date: night(date).pipe(lambda t: t.assign(depot=t.depot.str.lower())),
        lambda date: night(date).pipe(lambda t: t.assign(sent=t.sent - pd.Timedelta(days=9, hours=5))),
        lambda date: night(date).rename(columns={"wind": "wind_kmh"}),
        lambda date: night(date).drop(columns="wind"),
    ],
    ids=["level", "rows", "missing", "labels", "times", "renamed", "dropped"],
)
def test_a_lasting_change_stops_alerting_once_it_is_accepted(feed, change):
    feed.deliver(NEXT, change(NEXT))
    assert len(feed.take(AFTER, change(AFTER)).batches_held) == 2
    accepted = feed.update(accept=f"{NEXT}.csv")
    assert not accepted.alert and accepted.rows_fitted == FITTED + 2 * len(change(NEXT))
    assert "wind_kmh" not in pq.read_table(feed.out).schema.names
    for day in range(10, 16):
        feed.deliver(f"2025-03-{day}", change(f"2025-03-{day}"))
    later = feed.update()
    assert (later.problems, later.warnings, later.shards_read) == ([], [], 6)


def test_a_passing_change_that_was_accepted_does_not_blind_the_check(feed):
    feed.take(NEXT, night().assign(wind=None), accept=feed.incoming / f"{NEXT}.csv")
    assert not feed.take(AFTER).alert
    assert named(feed.check(night(THIRD).assign(wind=None), THIRD)) == [("missing", "wind")]


def test_a_change_of_unit_brings_advice_and_is_what_the_next_line_compares_with(feed):
    warnings = feed.take(NEXT, in_cents(NEXT), accept=f"{NEXT}.csv").warnings
    assert any("price" in text and "fit a new model" in text for text in warnings)
    for date in (AFTER, THIRD, "2025-03-11", "2025-03-12"):
        feed.deliver(date, in_cents(date))
    assert not feed.update().alert
    (problem,) = feed.check(night("2025-03-13"), "2025-03-13")
    low = float(problem["message"].partition("it was mostly ")[2].split()[0])
    assert 600 < low < 800 and "about 1/100 of" in problem["message"]


def test_a_batch_that_would_turn_the_outputs_columns_into_text_is_held_until_it_is_accepted(tmp_path):
    def flagged(date):
        return night(date).assign(paid=np.arange(200) % 2)

    feed = Feed(tmp_path, check=True, method="local").start(flagged, DAYS[-6:])
    table, schema = flagged(NEXT), pq.read_table(feed.out).schema
    feed.deliver(NEXT).write_text(table[:60].to_csv(index=False) + table[60:].to_csv(index=False))
    (problem,) = feed.update().problems
    assert problem["kind"] == "retyped column" and "header line comes again" in problem["message"]
    (problem,) = feed.take(NEXT, table.assign(paid=table.paid == 1)).problems
    assert named([problem]) == [("retyped column", "paid")]
    (problem,) = feed.take(NEXT, table.assign(wind=table.wind.astype(str).mask(table.index == 3, "calm"))).problems
    assert '"calm". That would turn wind into text' in problem["message"] and pq.read_table(feed.out).schema == schema
    assert f"The latest was {NEXT}.csv" in feed.update(expect_batch=True).problems[-1]["message"]
    feed.deliver(AFTER, flagged(AFTER).pipe(lambda t: t.assign(wind=t.wind.astype(str).mask(t.index == 3, "calm"))))
    assert not feed.update(accept=f"{NEXT}.csv").alert and pq.read_table(feed.out).num_rows == 1600


def test_a_new_column_is_named_and_then_watched(feed):
    def with_fee(date, scale=1):
        return night(date).pipe(lambda table: table.assign(fee=(table.price * 0.1 * scale).round(2)))

    warnings = feed.take(NEXT, with_fee(NEXT), check=False).warnings
    assert any('"fee"' in text and "fitted again" in text for text in warnings)
    assert named(feed.take(AFTER, with_fee(AFTER, 1000)).problems) == [("level", "fee")]


def test_a_plain_update_names_a_likely_rename_and_a_remedy_that_works(feed):
    path = feed.deliver(NEXT, night().rename(columns={"wind": "wind_kmh"}))
    with pytest.raises(InputError, match=f'"wind_kmh" is new.*--accept {path}'):
        feed.update(check=False)
    assert feed.update(check=False, accept=path).rows_fitted == FITTED + 200


def test_dates_in_a_new_spelling_stay_times_in_the_output(tmp_path):
    feed = Feed(tmp_path, method="local").start(days=DAYS[:2])
    table = night("2025-03-14")
    warnings = feed.take(NEXT, table.assign(sent=table.sent.dt.strftime("3/14/25 %H:%M:%S"))).warnings
    assert any("format of the dates" in text and "3/14/25 08:" in text for text in warnings)
    written = pq.read_table(feed.out)["sent"]
    assert pa.types.is_timestamp(written.type) and written.to_pylist()[-200:] == table.sent.tolist()


def scores_of(model, folder):
    night(THIRD).to_parquet(folder / "probe.parquet")
    typicality.score(folder / "probe.parquet", model=model, out=folder / "probed", overwrite=True)
    return pq.read_table(folder / "probed")["outlier_score"].to_numpy()


def test_a_model_that_drops_a_column_scores_as_one_that_never_had_it(tmp_path):
    feed = Feed(tmp_path, check=True, **NUMBERS).start(days=DAYS[:3])
    feed.take(NEXT, night().drop(columns="wind"), accept=f"{NEXT}.csv")
    typicality.fit(feed.incoming, model=tmp_path / "fresh", features=["weight", "price"], degree=2)
    np.testing.assert_allclose(scores_of(feed.model, tmp_path), scores_of(tmp_path / "fresh", tmp_path), rtol=1e-8)


@pytest.mark.parametrize("options", [{"check": True}, {}, {"window": "30d"}, {"only_outliers": True}], ids=str)
def test_an_absorbed_night_is_replaced_and_the_other_nights_stay_as_they_were(options, tmp_path):
    feed = Feed(tmp_path, **NUMBERS, **options).start(days=DAYS[-3:])
    feed.take(NEXT, in_cents(NEXT), **({"accept": f"{NEXT}.csv"} if "check" in options else {}))
    feed.take(AFTER)
    before = pd.read_parquet(feed.out).query(f"sent.dt.strftime('%F') != '{NEXT}'")
    assert any("--take-back" in text for text in feed.take(NEXT).warnings)
    result = feed.update(take_back=f"{NEXT}.csv")
    after = pd.read_parquet(feed.out)
    assert not result.alert and result.rows_fitted == 1000 and after.price.max() < 100
    pd.testing.assert_frame_equal(after.head(len(before)), before.reset_index(drop=True))
    assert len(typicality.inspect(feed.model)["history"]) == 3
    typicality.fit(feed.incoming, model=tmp_path / "fresh", **NUMBERS)
    np.testing.assert_allclose(scores_of(feed.model, tmp_path), scores_of(tmp_path / "fresh", tmp_path), rtol=1e-8)
    assert typicality.report(feed.out, out=tmp_path / "page.html")["rows_flagged"] == after.is_outlier.sum()


@pytest.mark.parametrize("faults", ["faults", "faults.csv", "out/_faults"])
def test_a_checked_night_is_taken_back_without_the_other_files_and_with_its_faults(feed, faults):
    def faulty_files():
        parts = [path] if path.suffix else list(path.glob("*.parq*"))
        table = pd.concat(map(pd.read_csv if path.suffix else pd.read_parquet, parts))
        return set(table.source_shard.map(os.path.basename))

    path = feed.folder / faults
    for date in (NEXT, AFTER):
        feed.deliver(date, night(date).pipe(lambda t: t.assign(price=t.price.mask(t.index == 7, -50))))
    assert not feed.update(faults=path).alert and faulty_files() == {f"{NEXT}.csv", f"{AFTER}.csv"}
    for date in DAYS:
        (feed.incoming / f"{date}.csv").unlink()
    result = feed.update(take_back=f"{NEXT}.csv", faults=path)
    assert named(result.problems) == [("taken back", None)] and result.rows_fitted == FITTED + 200
    assert faulty_files() == {f"{AFTER}.csv"} and not pd.read_parquet(feed.out).source_shard.str.contains(NEXT).any()
    with pytest.raises(InputError, match="must be read again"):
        feed.update(take_back=f"{DAYS[0]}.csv")


def test_a_kill_at_any_step_loses_neither_a_held_batch_nor_a_taking_back(tmp_path):
    feed = Feed(tmp_path / "feed", check=True, **NUMBERS).start(days=DAYS[-3:])
    feed.deliver(DAYS[-1], night(DAYS[-1], 150))
    feed.deliver(NEXT, in_cents(NEXT))
    feed.deliver(AFTER)
    restore, options = feed.restorable(), {"model": "model", "out": "out", "take_back": f"{DAYS[-1]}.csv", **NUMBERS}
    for step in count(0, 8):
        restore()
        if not killed_at(step, feed.folder, "update", input="in", **options):
            break
        result = feed.update(take_back=f"{DAYS[-1]}.csv")
        assert named(result.problems) == [("level", "price")], step
        assert result.rows_fitted == len(pd.read_parquet(feed.out)) == 750, step
    assert step > 10


def test_a_night_with_no_delivery_is_a_problem_only_if_one_is_expected(feed):
    assert not feed.update().alert
    missed = feed.update(expect_batch=True)
    assert missed.alert and named(missed.problems) == [("no batch", None)] and DAYS[-1] in missed.warnings[0]
    assert not feed.take(NEXT, expect_batch=True).alert


def test_a_column_with_about_a_thousand_codes_keeps_its_role(tmp_path):
    def with_customers(date):
        drawn = np.random.default_rng(pd.Timestamp(date).toordinal()).random(1000)
        return night(date, 1000)[["weight", "price"]].assign(customer_id=(1040 * drawn**0.5).astype(int) * 7 + 10000)

    def role(**options):
        return next(each["role"] for each in feed.update(**options).columns if each["column"] == "customer_id")

    feed = Feed(tmp_path, method="local", out=None, check=True).start(with_customers, DAYS[:8])
    assert role() == "category"
    for date in pd.date_range(DAYS[8], periods=12).strftime("%F"):
        feed.deliver(date, with_customers(date))
    assert role() == "category" and role(model=tmp_path / "fresh") == "identifier"


def test_the_history_is_bounded_and_survives_a_merge_a_window_and_a_cluster(tmp_path):
    days = pd.date_range(end=NEXT, periods=111).strftime("%F")
    for date in days:
        (folder := tmp_path / ("ab"[date > days[50]] if date < NEXT else "c") / f"day={date}").mkdir(parents=True)
        table = (in_cents(date) if date == NEXT else night(date, 60))[["depot", "price"]]
        table[:30].to_parquet(folder / "0.parquet")
        table[30:60].to_parquet(folder / "1.parquet")
    options = {"degree": 2, "window": "7d"}
    typicality.fit(tmp_path / "a", model=tmp_path / "a.model", **options)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **loopback) as cluster, Client(cluster):
        typicality.update(tmp_path / "b", model=tmp_path / "b.model", check=True, **options)
        typicality.merge([tmp_path / "b.model", tmp_path / "a.model"], model=tmp_path / "model")
        there = typicality.check(tmp_path / "c", model=tmp_path / "model").problems
    assert typicality.inspect(tmp_path / "model")["batches"] == [f"day={date}" for date in days[-101:-1]]
    assert there == typicality.check(tmp_path / "c" / f"day={NEXT}", model=tmp_path / "model").problems
    assert named(there) == [("level", "price")]


def test_a_bad_commit_to_a_delta_table_is_held_apart_from_the_next(tmp_path):
    def commit(table):
        write_deltalake(tmp_path / "table", table[["weight", "price", "wind"]], mode="append")
        return typicality.update(tmp_path / "table", model=tmp_path / "model", degree=2, check=True)

    assert not commit(night(DAYS[-2])).alert and not commit(night(DAYS[-1])).alert
    assert commit(in_cents(NEXT)).batches_held == ["version 2"]
    result = commit(night(AFTER))
    assert (result.batches_held, result.rows_fitted) == (["version 2"], 600)


def test_the_report_charts_each_figure_and_marks_a_problem_with_its_text_escaped(feed):
    feed.take(NEXT, night().assign(depot="<b>West</b>"))
    typicality.report(feed.out, out=feed.folder / "page.html")
    page = (feed.folder / "page.html").read_text()
    assert "&lt;b&gt;West" in page and "<b>West" not in page and "1 batch is held back" in page
    assert "price: level" in page and 'class="area"' in page and "dots size0 flagged" in page
