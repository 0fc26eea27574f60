"""Each spoilt night has one problem that names its cause, and sound nights have none."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import typicality
from jobs.quality import feeds
from tests.batches.nights import DAYS, NEXT, Feed, named, night

T = night()
SPOILT = {
    "empty column": (T.assign(wind=np.nan), "missing", "wind", "200 of 200 rows; earlier batches had 0 to 0.5%"),
    "failed join": (T.assign(weight=None, price=None, wind=None), "missing", "weight", "same goes for price, wind"),
    "cents": (T.assign(price=T.price * 100), "level", "price", "about 100 times"),
    "minutes": (T.assign(wind=T.wind * 64), "level", "wind", "about 6"),
    "tonnes": (T.assign(weight=T.weight / 1000), "level", "weight", "about 1/1,000 of"),
    "grams": (T.assign(weight=T.weight * 1000), "level", "weight", "about 1,000 times"),
    "offset": (T.assign(wind=T.wind + 32), "level", "wind", "about 32 more"),
    "sign": (T.assign(wind=-T.wind), "level", "wind", "negative in 200 of 200"),
    "stuck": (T.assign(wind=11.0), "stuck", "wind", "has one value, 11,"),
    "swap": (T.assign(weight=T.wind, wind=T.weight), "swapped columns", "weight", "swapped with wind"),
    "shuffled": (T.assign(price=T.price.to_numpy()[::-1]), "relation", None, "no longer moves with"),
    "lost label": (T[T.depot != "North"], "lost label", "depot", 'has no "North"'),
    "letter case": (T.assign(depot=T.depot.str.lower()), "new values", "depot", '"North" is gone'),
    "lost zeros": (T.assign(account=T.account.astype(int)), "retyped column", "account", "text with leading zeros"),
    "words": (T.assign(wind=T.wind.where(T.index % 2 == 0, "calm")), "retyped column", "wind", '"calm"'),
    "date spelling": (T.assign(sent=T.sent.dt.strftime("3/14/25 %H:%M")), "format", "sent", 'like "3/14/25 08:'),
    "day and month": (night("2025-08-03"), "time", "sent", "149 days after 2025-03-07.csv"),
    "stale": (T.assign(sent=T.sent - pd.Timedelta(days=1)), "time", "sent", "has not moved on"),
    "clock": (T.assign(sent=T.sent + pd.Timedelta(hours=5)), "time", "sent", "5 hours ahead"),
    "short": (T.head(20), "row count", None, "20 rows, where about 200"),
    "twice": (pd.concat([T, T]), "repeated rows", None, "Every row comes twice"),
    "header": (T.head(0), "row count", None, "no rows"),
    "again": (night(DAYS[-1]), "repeated batch", None, "the same rows as 2025-03-07.csv"),
    "again, shuffled": (night(DAYS[-2])[::-1], "repeated batch", None, "the same rows as 2025-03-06.csv"),
    "again, redated": (night(DAYS[-1]).assign(sent=T.sent), "repeated batch", None, "the same rows as 2025-03-07.csv"),
    "overlap": (pd.concat([night(DAYS[-1]).tail(50), T]), "repeated batch", None, "about 20% of its rows"),
    "small overlap": (pd.concat([night(DAYS[-1]).tail(15), T]), "repeated batch", None, "about 7% of its rows"),
    "no header": (T.set_axis(T.iloc[0], axis=1), "lost column", None, "none of the usual columns, such as sent"),
    "renamed": (T.rename(columns={"wind": "wind_kmh"}), "renamed column", "wind", "wind_kmh is new"),
    "dropped": (T.drop(columns="wind"), "lost column", "wind", "no column wind"),
    "added": (T.assign(fee=T.price / 10), "added column", "fee", "fee is a new column"),
}  # fmt: skip


@pytest.mark.parametrize("how", SPOILT)
def test_a_spoilt_night_has_one_problem_that_names_its_cause(feed, how):
    table, kind, column, words = SPOILT[how]
    (problem,) = feed.check(table)
    assert (problem["kind"], problem["batch"]) == (kind, f"{NEXT}.csv") and words in problem["message"]
    assert problem["column"] in (("weight", "price") if kind == "relation" else (column,))


def test_a_check_reads_once_changes_nothing_and_prints_a_line_only_for_a_problem(feed, cli):
    before = feed.model.read_bytes()
    feed.deliver(NEXT)
    result = typicality.check(feed.incoming, model=feed.model)
    assert (result.batches_checked, result.problems, result.alert, result.reads) == ([f"{NEXT}.csv"], [], False, 1)
    feed.deliver(NEXT, T.assign(wind=None))
    done = cli("check", feed.incoming, "--model", feed.model, "--quiet")
    line = f"warning: {NEXT}.csv: wind is missing in 200 of 200 rows; earlier batches had 0 to 0.5%.\n"
    assert (done.returncode, done.stdout, done.stderr) == (3, "", line) and feed.model.read_bytes() == before


def test_a_rise_in_one_kind_of_fault_is_a_problem_unless_the_job_dismisses_it(feed):
    slips = T.assign(depot=T.depot.mask((T.depot == "North") & (T.index % 4 == 0), "Norht"))
    (problem,) = feed.check(slips)
    assert named([problem]) == [("faults", "depot")] and '"spelling"' in problem["message"]
    assert feed.check(slips, dismiss=[{"column": "depot", "value": "Norht"}]) == []


def test_max_flagged_allows_for_the_size_of_a_night_and_names_the_file_and_the_column(tmp_path):
    feed = Feed(tmp_path, method="local", false_alarm=0.005, max_flagged=0.05).start(lambda date: night(date, 36))
    windy = night(rows=36)
    windy.loc[[3, 20], "wind"] = [155.0, 160.0]
    assert feed.check(windy, max_flagged=0.05) == []
    many = windy.assign(wind=windy.wind.mask(windy.index % 4 == 1, 20 * windy.wind))
    assert [problem["column"] for problem in feed.check(many, max_flagged=0.05)] == ["wind"]
    unchecked = feed.take(NEXT, windy)
    assert (
        unchecked.alert and f'of 36, in {feed.incoming}/{NEXT}.csv. "wind" is most to blame' in unchecked.warnings[-1]
    )


def test_a_new_label_in_most_rows_is_a_problem_although_every_night_has_a_one_off(tmp_path):
    def orders(date):
        table = night(date)
        return table.assign(depot=[f"Agent {date}", *np.where(table.index[1:] % 10, "North", table.depot[1:])])

    feed = Feed(tmp_path, method="local").start(orders)
    assert feed.check(orders(NEXT)) == []
    assert named(feed.check(orders(NEXT).pipe(lambda t: t.assign(depot=t.depot.str.lower())))) == [
        ("new values", "depot")
    ]


def with_results(date):
    table = night(date)
    return table.assign(result=np.where(table.index % 14 == 0, "positive", "negative"))


def test_a_label_that_nearly_every_row_has_is_watched_by_its_share(tmp_path):
    feed, sound = Feed(tmp_path, method="local", false_alarm=0.005).start(with_results), with_results(NEXT)
    swapped = sound.assign(result=sound.result.map({"positive": "negative", "negative": "positive"}))
    assert feed.check(sound) == feed.check(sound.assign(result="negative")) == []
    for table in (swapped, sound.assign(result=sound.result.mask(sound.index < 100, "positive"))):
        assert named(feed.check(table)) == [("label mix", "result")]


def test_a_numeric_code_that_vanishes_is_a_problem(tmp_path):
    def stops(date):
        table = night(date)[["weight", "wind"]]
        return table.assign(precinct=table.index % 5 + 1)

    feed, sound = Feed(tmp_path, method="local").start(stops), stops(NEXT)
    assert feed.check(sound) == []
    (problem,) = feed.check(sound[sound.precinct != 3])
    assert problem["message"] == "precinct has no 3 in its 160 rows; recent batches had 20%."


def test_a_month_that_ends_is_no_change_of_mix(tmp_path):
    def billed(date, months=("February", "January")):
        return night(date).assign(billed=np.where(np.arange(200) % 20, *months))

    assert Feed(tmp_path, method="local").start(billed).check(billed(NEXT, ("January", "February"))) == []


def test_a_lost_minus_sign_is_laid_at_its_own_column(tmp_path):
    def places(date):
        table = night(date)
        return table.assign(lat=45 + table.weight / 100, long=-93 - table.wind / 100)[["sent", "lat", "long"]]

    feed, sound = Feed(tmp_path, method="local").start(places), places(NEXT)
    for rows in (200, 100):
        (problem,) = feed.check(sound.assign(long=sound.long.mask(sound.index < rows, -sound.long)))
        assert problem["column"] == "long" and "lost its minus sign" in problem["message"]


def test_a_factor_is_named_only_if_it_explains_the_ranges(feed):
    (problem,) = feed.check(T.assign(wind=T.wind.mask(T.index % 4 == 0, -100_000)))
    assert "mostly -100,000 to" in problem["message"] and "That is" not in problem["message"]


def test_a_number_may_wander_a_little_while_the_history_is_short(tmp_path):
    def sensors(date, flat=0.0):
        table = night(date)
        volts = table.depot.map({"North": 11.6, "South": 10.8, "East": 12.1})
        return table.assign(volts=(volts - flat * (table.depot == "South")).round(1))

    feed = Feed(tmp_path, method="local", false_alarm=0.005).start(sensors, DAYS[-3:])
    assert feed.check(sensors(NEXT, 0.1)) == []


def test_weekends_month_ends_and_growth_are_sound_but_a_weekends_rows_on_a_weekday_are_not(tmp_path):
    def trading(date, rows=None):
        day = pd.Timestamp(date)
        growth = 1.015 ** (day - pd.Timestamp("2025-01-01")).days
        table = night(date, rows or int(100 * growth * (0.2 if day.weekday() > 4 else 1)))
        return table.assign(wind=(table.wind * growth * (3 if day.is_month_end else 1)).round(2))[
            ["sent", "depot", "wind"]
        ]

    days = [str(day.date()) for day in pd.date_range("2025-01-01", "2025-03-04")]
    feed = Feed(tmp_path, check=True, out=None, false_alarm=0.005).start(trading, days[:35])
    for date in days[35:]:
        feed.deliver(date, trading(date))
    result = feed.update()
    assert (len(result.batches_checked), result.problems) == (28, [])
    assert named(feed.check(trading("2025-03-05", 45), "2025-03-05")) == [("row count", None)]


@pytest.mark.parametrize("method", [{"method": "ensemble"}, {"degree": 2}, {"degree": 2, "by": "depot"}])
def test_any_method_can_be_checked_after_a_plain_fit_which_keeps_its_format(method, tmp_path):
    feed = Feed(tmp_path)
    for date in DAYS:
        feed.deliver(date)
    assert typicality.fit(feed.incoming, model=feed.model, exclude="account", **method).reads == 1
    assert typicality.inspect(feed.model)["format"] == 1 and feed.check(T) == []
    for how in ("empty column", "cents", "letter case", "stale", "dropped", "again, shuffled"):
        assert named(feed.check(SPOILT[how][0])) == [SPOILT[how][1:3]], how


def test_one_file_of_history_shows_gross_changes_and_the_result_says_what_it_cannot(tmp_path):
    history = night(DAYS[-1], 3000)
    history.loc[5, "price"] = np.nan
    history.to_csv(tmp_path / "history.csv", index=False)
    feed = Feed(tmp_path)
    typicality.fit(tmp_path / "history.csv", model=feed.model, method="local")
    assert named(feed.check(T.assign(price=None))) == [("missing", "price")]
    result = typicality.check(feed.deliver(NEXT), model=feed.model)
    assert not result.alert and "only gross changes" in result.unchecked[0] and "row count" in result.unchecked[1]


def test_a_model_without_a_history_is_checked_by_its_ledger_and_its_sample(feed, tmp_path):
    with zipfile.ZipFile(feed.model) as source, zipfile.ZipFile(tmp_path / "old", "w") as target:
        header = json.loads(source.read("model.json"))
        del header["batches"], header["checked"]
        target.writestr("model.json", json.dumps(header))
        for name in set(source.namelist()) - {"model.json"}:
            target.writestr(name, source.read(name))
    shutil.copy(tmp_path / "old", feed.model)
    for how in ("empty column", "cents", "short", "again", "twice", "renamed"):
        assert named(feed.check(SPOILT[how][0])) == [SPOILT[how][1:3]], how
    result = feed.take(NEXT)
    assert not result.alert and "no figures of earlier batches" in result.unchecked[0]


def test_several_files_a_day_are_sound_and_a_stale_one_among_them_is_not(tmp_path):
    def of_shop(name):
        table = night(name[:10], 150)
        return table[table.index % 3 == int(name[-1])][["sent", "weight"]]

    feed = Feed(tmp_path, out=None).start(of_shop, [f"{date}_{shop}" for date in DAYS[-7:] for shop in range(3)])
    table = of_shop(name := f"{NEXT}_0")
    assert feed.check(table, name) == []
    assert named(feed.check(table.assign(sent=table.sent - pd.Timedelta(days=3)), name)) == [("time", "sent")]


def test_the_feeds_protocol_counts_what_is_named_missed_and_learnt(shared):
    outcome = feeds.measure(shared / "data/feeds/weather", feeds.FEEDS["weather"], "ensemble")
    assert (len(outcome.named), outcome.false_alerts, outcome.learnt) == (17, [], [])
