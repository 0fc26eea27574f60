import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score

import typicality
from tests.conftest import unavailable
from tests.detection.local.making import sales
from tests.making import ABC, cloud, column, table_of, textbook_scores, write, write_shards
from typicality import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROWS = 4000
MARKUP = '<script>document.title="ran"</script><img src=x>$\\frac$ {{7*7}}'


class Page(HTMLParser):
    """The text, the table rows and the chart paths of each section."""

    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self._section, self._row = source, set(), "top", None
        self._text, self.rows, self.paths = {}, {}, {}
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        assert not {"src", "href"} & attrs.keys()
        if tag == "section":
            self._section = attrs["id"]
        elif tag == "tr":
            self._row = []
        elif tag == "td":
            self._row.append("")
        elif tag == "path":
            assert re.fullmatch(r"[MHVhvz0-9,. ]*", attrs["d"])
            self.paths.setdefault(self._section, []).append((attrs["class"], attrs["d"]))

    def handle_endtag(self, tag):
        if tag == "tr":
            if self._row:
                self.rows.setdefault(self._section, []).append([" ".join(cell.split()) for cell in self._row])
            self._row = None

    def handle_data(self, data):
        if self.lasttag != "style":
            self._text[self._section] = self._text.get(self._section, "") + data
        if self._row:
            self._row[-1] += data

    def __getitem__(self, section):
        return " ".join(self._text.get(section, "").split())


def figure(text):
    return float(text.split()[0].replace(",", "").rstrip("×%"))


def planted():
    """Rows 10 and 3,000 are wild in c and in b."""
    x = cloud(ROWS)
    x[10, 2], x[3000, 1] = 40, -9
    return x


def page_of(folder, **options):
    out = typicality.report(folder / "scores", out=folder / "page.html", workers=1, **options)["out"]
    with open(out, encoding="utf-8") as file:
        return Page(file.read())


def reported(folder, table, label=None, **options):
    options = {"features": ABC, "degree": 2} | options
    typicality.run(write_shards(folder / "in", table, 2), out=folder / "scores", workers=1, **options)
    return page_of(folder, label=label)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder, x = tmp_path_factory.mktemp("plain"), planted()
    labels = np.abs(x[:, 2]) > 2.5
    return reported(folder, table_of(x, y=labels), "y", threshold=40), textbook_scores(x, 2), labels, folder


def test_the_headline_counts_flags_and_catches(plain):
    page, scores, labels, _ = plain
    assert f"{(scores > 40).sum()} of 4,000 rows flagged" in page["top"]
    assert f"catch {(labels & (scores > 40)).sum()} of the {labels.sum()} rows" in page["top"]
    assert "--threshold 40" in page["run"]


def test_the_most_unusual_rows_come_with_their_reason_and_their_place(plain):
    page, scores, *_ = plain
    rows = page.rows["rows"]
    np.testing.assert_allclose([figure(row[0]) for row in rows], np.sort(scores)[:-21:-1], rtol=0.006)
    assert rows[0][1].startswith("c is high: 40 (usually -2.") and rows[0][-1] == "10 part-0.parquet"
    assert rows[1][1].startswith("b is low: -9") and rows[1][-1] == "1,000 part-1.parquet"


def test_counts_at_other_thresholds_are_exact(plain):
    page, scores, labels, _ = plain
    assert len(page.rows["threshold"]) > 5
    for threshold, rows, _, found, _ in page.rows["threshold"]:
        flags = scores > figure(threshold)
        assert figure(rows) == flags.sum()
        assert figure(found) == pytest.approx(100 * flags[labels].mean(), abs=0.06)


def test_the_evaluation_is_scikit_learns(plain):
    page, scores, labels, _ = plain
    expected = roc_auc_score(labels, scores), average_precision_score(labels, scores)
    assert "ROC AUC {:.3f} and average precision {:.3f}".format(*expected) in page["evaluation"]


def test_the_red_line_is_the_threshold_in_the_units_of_the_table(tmp_path):
    raw = np.exp(2 * np.random.default_rng(0).normal(size=(ROWS, 2)) + 12)
    page = reported(tmp_path, table_of(raw), features=["a", "b"], degree=1, transform="log", threshold=7)
    path = dict(page.paths["level-sets"])["line edge"]
    pixels = np.array(re.findall(r"(\d+),(\d+)", path), dtype=float)
    picture, logs = page.source.split("<figure>")[1], []
    for axis, shares in (("x", pixels[:, 0] / 10), ("y", 100 - pixels[:, 1] / 10)):
        ticks = re.findall(rf'"{axis}-tick" style="\w+: ([\d.]+)%">(\w+)<', picture)
        values = [float(label.replace("k", "e3").replace("M", "e6").replace("G", "e9")) for _, label in ticks]
        logs.append(np.polyval(np.polyfit([float(at) for at, _ in ticks], np.log(np.add(values, 0.1)), 1), shares))
    np.testing.assert_allclose(textbook_scores(np.log(raw + 0.1), 1, np.transpose(logs)), 7, rtol=0.02)


def test_counts_and_ties_add_up_over_many_tasks(tmp_path):
    x = cloud(300_000)
    x[::30_000] = [0, 30, 30]
    page = reported(tmp_path, table_of(x), degree=1, contamination=0.02)
    assert "first of 10 tied" in page.rows["rows"][0][0] and page.rows["rows"][0][-1] == "0 part-0.parquet"
    scores = column(tmp_path / "scores")
    assert all(
        figure(row[1]) == (scores > figure(row[0])).sum() for row in page.rows["threshold"] if "run" not in row[0]
    )
    assert "estimated from 2,000 rows" in page["reasons"] and len(page.source) < 300_000


def test_hundreds_of_groups_each_have_a_row(tmp_path):
    keys = np.arange(12_000) % 200
    keys[-1] = 999  # too small to fit
    x = cloud(12_000)
    page = reported(tmp_path, table_of(x, g=keys, y=x[:, 2] > 2), "y", by="g", degree=1, contamination=0.05)
    flags, rows = column(tmp_path / "scores", "is_outlier"), {row[0]: row for row in page.rows["groups"]}
    assert "groups)" in page.rows["reasons"][0][1]
    assert len(rows) == 201 and "no model" in rows["999"] and "too few rows to fit" in page["top"]
    assert all(figure(rows[str(key)][1]) == flags[keys == key].sum() for key in range(200))


def test_the_default_model_names_the_culprit_among_many_features(tmp_path):
    x = np.random.default_rng(0).normal(size=(1500, 101))
    x[7, 77] = 500
    page = reported(tmp_path, pa.table({f"f{j}": x[:, j] for j in range(101)}), features=None, degree=None)
    assert any(row[1].startswith("f77 is high: 500") for row in page.rows["rows"])
    assert "This pair alone" in page["level-sets"]


@pytest.mark.parametrize(
    ("options", "section", "expected"),
    [
        ({"features": ["c"]}, "rows", "c is high: 40"),
        ({"degree": None, "robust": True}, "rows", "c is high: 40"),
        ({"keep": ["y"]}, "top", "lacks a, b, c"),
        ({"keep": ["y"], "explain": True, "threshold": 1000}, "top", "Most often the reason: c (100% of the flags)"),
        ({"keep": ["y", "a", "b", "c"], "by": "g"}, "groups", "2 groups by g"),
        ({"keep": ["y", "g"], "by": "g"}, "threshold", "Times the threshold"),
        ({"only_outliers": True}, "rows", "1,000 part-1.parquet"),
        ({"only_outliers": True, "by": "g"}, "top", "40 of 4,000 rows flagged"),
        ({"only_outliers": True, "threshold": 1e9}, "top", "0 of 4,000 rows flagged"),
        ({"threshold": 1e305}, "top", "0 of 4,000 rows flagged"),
        ({"threshold": 1e-305}, "top", "4,000 of 4,000 rows flagged"),
        ({"threshold": "mean"}, "top", "above 10, the level s(d)"),
        ({"false_alarm": 0.02, "pvalues": True}, "top", "p-value is at most 0.02"),
        ({"false_alarm": 1e-6, "by": "g"}, "threshold", "by p-value"),
        ({"top": 7, "by": "g"}, "top", "The 7 highest scores"),
    ],
)
def test_every_kind_of_run_can_be_reported(tmp_path, options, section, expected):
    x = planted()
    page = reported(tmp_path, table_of(x, y=x[:, 2] > 2, g=np.arange(ROWS) % 2), "y", **options)
    assert expected in page[section] and page.paths["level-sets"]


def test_missing_values_are_counted_or_judged_on_the_rest(tmp_path):
    x = planted()
    x[5:15, 0] = np.nan
    assert "Another 10 rows could not be scored" in reported(tmp_path / "null", table_of(x))["top"]
    first = reported(tmp_path / "partial", table_of(x), score_missing=True).rows["rows"][0]
    assert first[1].startswith("c is high: 40") and first[2] == "missing"


def test_scores_of_1e300_do_not_flatten_the_charts(tmp_path):
    x = cloud(ROWS)
    typicality.fit(write(tmp_path / "train.parquet", table_of(x)), model=tmp_path / "model", degree=2)
    x[0, 2], x[1, 2] = 1.7e308, -1.7e308
    typicality.score(write(tmp_path / "new.parquet", table_of(x)), model=tmp_path / "model", out=tmp_path / "scores")
    page = page_of(tmp_path)
    assert page.rows["rows"][0][0] == "1e300 first of 2 tied"
    assert "last bar includes 2 rows" in page["threshold"] and "drawn on its edge" in page["level-sets"]


def test_training_rows_do_not_stand_in_for_other_rows(plain, tmp_path):
    model, new = plain[3] / "scores" / "_model.typicality", table_of(cloud(100) + np.array([50, 0, 0]), id=range(100))
    typicality.score(write(tmp_path / "new.parquet", new), model=model, out=tmp_path / "scores", keep=["id"])
    page = page_of(tmp_path)
    assert "Most often the reason" not in page["top"] and "add --explain" in page["top"] and not page["reasons"]


def test_times_are_shown_as_times_beside_constants_and_odd_columns(tmp_path):
    when = np.datetime64("2024-03-01", "s") + np.arange(ROWS) * 600
    when[3] = np.datetime64("2031-05-06T07:08:09")
    extra = {"blob": [b"\xff"] * ROWS, "list": [[1, 2]] * ROWS}
    table = pa.table({"a": when.astype("M8[ns]"), "b": np.ones(ROWS), "c": np.arange(ROWS) % 2 == 0, **extra})
    page = reported(tmp_path, table)
    assert page.rows["rows"][0][1].startswith("a is high: 2031-05-06 07:08:09 (usually 2024-03-01")
    assert "2024-0" in page["level-sets"]


def test_updates_show_their_drift_and_the_whole_output(tmp_path):
    for day in range(4):
        write(tmp_path / "in" / f"day-{day}.parquet", table_of(cloud(1000, day) + 3 * (day == 3)))
        typicality.update(tmp_path / "in", model=tmp_path / "model", out=tmp_path / "scores", degree=2)
    page, flags = page_of(tmp_path), column(tmp_path / "scores", "is_outlier").reshape(4, -1).sum(axis=1)
    assert f"{flags.sum():,} of 4,000 rows flagged" in page["top"]
    assert [figure(row[1]) for row in page.rows["drift"]] == flags[:0:-1].tolist()
    assert figure(page.rows["drift"][0][4]) > 10 and page.rows["rows"][0][-1].endswith("day-3.parquet")


def test_remote_scores_make_a_remote_page(tmp_path):
    root = f"memory://{tmp_path.name}"
    typicality.run(write(tmp_path / "in.parquet", table_of(planted())), out=f"{root}/scores", degree=2)
    out = typicality.report(f"{root}/scores", out=f"{root}/page.html")["out"]
    with fsspec.open(out, "rt", encoding="utf-8") as file:
        assert "c is high: 40" in Page(file.read())["rows"]


def test_the_model_is_found_in_a_moved_folder_or_asked_for(plain, tmp_path):
    shutil.copytree(plain[3] / "scores", tmp_path / "scores")
    (tmp_path / "scores" / "_model.typicality").rename(tmp_path / "model")
    with pytest.raises(InputError, match="Give it with --model"):
        page_of(tmp_path)
    typicality.fit(plain[3] / "in", model=tmp_path / "other", features=["a"])
    with pytest.raises(InputError, match="did not make these scores"):
        page_of(tmp_path, model=tmp_path / "other")
    assert page_of(tmp_path, model=tmp_path / "model").rows["reasons"] == plain[0].rows["reasons"]


def test_nothing_is_replaced_or_spoiled_unasked(plain, tmp_path, cli):
    scores = plain[3] / "scores"
    (tmp_path / "page.html").write_text("mine")
    refused = cli("report", scores, "--out", "page.html")
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    assert (tmp_path / "page.html").read_text() == "mine"
    typicality.report(scores, out=tmp_path / "page.html", overwrite=True)
    assert os.listdir(tmp_path) == ["page.html"] and "flagged" in (tmp_path / "page.html").read_text("utf-8")
    for out, message in [("_model.typicality", "ending in .html"), ("page.html", "part of the scores")]:
        with pytest.raises(InputError, match=message):
            typicality.report(scores, out=scores / out, overwrite=True)
    with pytest.raises(InputError, match="not the whole output"):
        typicality.report(write(tmp_path / "copy.parquet", pq.read_table(scores)), out=tmp_path / "new.html")


@pytest.fixture(scope="module")
def marked_up(tmp_path_factory):
    x = planted()
    keys = np.array([MARKUP, "東京 שלום\x1b[31m\u202e"])[np.arange(ROWS) % 2]
    keys[-1] = "</li><iframe>"  # too small to fit, so a warning names it
    names = [f"{MARKUP}a", "bell\x07", "値" * 200, '"><b onclick=x>', f"{MARKUP}y", f"{MARKUP}note"]
    table = pa.table([*x.T, keys, x[:, 2] > 2, keys], names)
    return reported(tmp_path_factory.mktemp("marked"), table, names[4], features=names[:3], by=names[3])


def test_names_and_values_stay_text(marked_up):
    assert not marked_up.tags & {"script", "img", "iframe", "link"} and "<b onclick" not in marked_up.source
    assert all(character.isprintable() for character in marked_up.source.replace("\n", ""))
    assert "</li><iframe>" in marked_up["top"]
    for section in ("reasons", "level-sets", "rows", "groups", "evaluation"):
        assert MARKUP in marked_up[section] and r"東京 שלום\x1b[31m\u202e" in marked_up[section]


def in_a_browser(source, tmp_path):
    """What Chromium makes of a page, wide and narrow."""
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if not browser:
        unavailable("Chromium is not installed")
    frames = "".join(f'<iframe width={w} srcdoc="{html.escape(source)}"></iframe>' for w in (1280, 400))
    measure = """onload = () => document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
        ({contentDocument: page}) => ({
            title: page.title,
            text: page.body.innerText,
            overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
            charts: [...page.querySelectorAll("svg")].map(s => [s.clientWidth, s.lastElementChild.getTotalLength()]),
        })))"""
    (tmp_path / "frames.html").write_text(f"<meta charset=utf-8><script>{measure}</script><body>{frames}", "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run([*command, (tmp_path / "frames.html").as_uri()], capture_output=True, text=True, timeout=120)
    wide, narrow = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom.stdout, re.S)[1]))
    return wide, narrow


def test_a_browser_shows_the_findings_of_a_scan_with_their_text_as_text(tmp_path):
    frame = sales().replace("Lyon", MARKUP).rename(columns={"price": "値" * 200})
    frame.loc[frame.index[frame.depot == MARKUP][0], "country"] = "Italy"
    typicality.scan(frame, out=tmp_path / "found")
    for seen in in_a_browser((tmp_path / "found/_report.html").read_text("utf-8"), tmp_path):
        assert seen["overflow"] == 0 and MARKUP in seen["text"] and "does not fit the rest of its row" in seen["text"]


def test_a_browser_lays_the_page_out_wide_and_narrow(marked_up, tmp_path):
    for seen in in_a_browser(marked_up.source, tmp_path):
        assert (seen["title"], seen["overflow"], len(seen["charts"])) == ("Unusual rows in scores", 0, 5)
        assert all(width > 250 and drawn > 0 for width, drawn in seen["charts"])
