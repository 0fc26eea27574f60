import json
import os
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import typicality
from tests.making import ABC, cloud, column, mpmath_scores, table_of, textbook_scores, write
from typicality import ChristoffelDetector, InputError

PROBE = cloud(50, seed=999)


def day(number, rows=400):
    return cloud(rows, number) + 0.02 * number


def land(tmp_path, number, x=None, **extra):
    x = day(number) if x is None else x
    return write(tmp_path / f"in/day=2026-01-{number:02d}/part.parquet", table_of(x, **extra))


def probe(model, points=PROBE):
    return ChristoffelDetector.load(model).transform(pd.DataFrame(points, columns=ABC))[:, 0]


@pytest.fixture
def update(tmp_path):
    return lambda source="in", **options: typicality.update(tmp_path / source, model=tmp_path / "model", **options)


@pytest.mark.parametrize("options", [{"degree": 3}, {}, {"robust": True}])
def test_thirty_daily_updates_equal_one_refit_and_the_next_opens_only_the_new_shard(tmp_path, update, options):
    for number in range(1, 31):
        land(tmp_path, number, day(number, 5000))
        last = update(**options)
    refit = typicality.fit(tmp_path / "in", model=tmp_path / "refit", **options)
    np.testing.assert_allclose(probe(tmp_path / "model"), probe(tmp_path / "refit"), rtol=1e-8)
    assert last.threshold == pytest.approx(refit.threshold, rel=1e-8)

    for path in (tmp_path / "in").glob("*/*"):  # Opening any of these would now fail the job.
        status = path.stat()
        path.write_bytes(bytes(status.st_size))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    land(tmp_path, 31)
    result = update()
    assert (result.shards_read, result.rows_read, result.rows_fitted, result.warnings) == (1, 400, 150_400, [])


def test_with_nothing_new_nothing_changes(tmp_path, cli):
    (tmp_path / "in").mkdir()
    assert cli("update", "in", "--model", "model", "--out", "out").returncode == 0
    assert os.listdir(tmp_path) == ["in"]
    land(tmp_path, 1)
    assert cli("update", "in", "--model", "model", "--out", "out").returncode == 0
    before = {path: path.stat().st_mtime_ns for path in [tmp_path / "model", *(tmp_path / "out").iterdir()]}
    done = cli("update", "in", "--model", "model", "--out", "out")
    assert done.returncode == 0 and "nothing new" in done.stderr
    assert {path: path.stat().st_mtime_ns for path in [tmp_path / "model", *(tmp_path / "out").iterdir()]} == before


@pytest.mark.parametrize("model", ["model", "out/_model.typicality"])
def test_new_shards_are_scored_against_the_model_before_them_and_appended_once(tmp_path, model):
    for number in (1, 2, 3):
        land(tmp_path, number)
        for _ in range(2):
            typicality.update(tmp_path / "in", model=tmp_path / model, out=tmp_path / "out", degree=2)
    expected = [
        textbook_scores(day(1), 2),
        textbook_scores(day(1), 2, day(2)),
        textbook_scores(np.r_[day(1), day(2)], 2, day(3)),
    ]
    np.testing.assert_allclose(column(tmp_path / "out"), np.concatenate(expected), rtol=1e-9)
    record = json.loads((tmp_path / "out/_run.json").read_text())
    assert (record["totals"]["rows_scored"], len(record["inputs"])) == (1200, 3)
    assert sorted(os.listdir(tmp_path / "out")) == sorted(["_run.json", *record["files"], *record["extras"]])


def test_an_appended_output_is_widened_to_one_schema_and_no_value_or_score_changes(tmp_path, update):
    first, second = day(1).astype(np.float32), day(2) + 1e-9
    land(tmp_path, 1, first, n=np.ones(400, np.int8), note=[None] * 400, old=["x"] * 400)
    update(out=tmp_path / "out", features=ABC, degree=2)
    land(tmp_path, 2, second, N=np.full(400, 0.1), note=["text"] * 400, new=["y"] * 400)
    for options in ({"pvalues": True}, {"keep": "a"}):
        with pytest.raises(InputError, match="same output options"):
            update(out=tmp_path / "out", **options)
    assert "rewritten to match" in update(out=tmp_path / "out").warnings[0]
    land(tmp_path, 3, first, n=np.ones(400, np.int8))
    assert update(out=tmp_path / "out").warnings == []
    parts = list(map(pq.read_table, sorted((tmp_path / "out").glob("*.parquet"))))
    assert len(parts) == 3 and parts[0].schema == parts[1].schema == parts[2].schema
    values = [[part[name][0].as_py() for name in ("n", "note", "old", "new")] for part in parts]
    assert values == [[1, None, "x", None], [0.1, "text", None, "y"], [1, None, None, None]]
    assert parts[1]["a"].to_pylist() == second[:, 0].tolist()
    np.testing.assert_allclose(parts[1]["outlier_score"], textbook_scores(first.astype(float), 2, second), rtol=1e-10)


def test_a_rotated_file_is_not_counted_again_and_its_successor_is(tmp_path, update):
    current = write(tmp_path / "in/current.parquet", table_of(day(1)))
    update(out=tmp_path / "out")
    current.rename(current.with_name("monday.parquet"))
    write(current, table_of(day(2)))
    assert update(out=tmp_path / "out").rows_fitted == 800
    assert column(tmp_path / "out", "a").tolist() == np.r_[day(1), day(2)][:, 0].tolist()


def test_a_copy_of_the_input_is_not_new_and_an_output_ahead_of_its_model_is_not_doubled(tmp_path, update):
    land(tmp_path, 1)
    update(out=tmp_path / "out")
    shutil.copytree(tmp_path / "in", tmp_path / "copy")
    assert update("copy", out=tmp_path / "out").rows_read == 0
    (tmp_path / "model").unlink()
    assert update("copy", out=tmp_path / "out").rows_fitted == len(column(tmp_path / "out")) == 400


def test_retention_inside_a_partition_does_not_stop_updates(tmp_path, update):
    for number in range(5):
        write(tmp_path / f"in/region=eu/{number}.parquet", table_of(day(number)))
        (tmp_path / f"in/region=eu/{number - 2}.parquet").unlink(missing_ok=True)
        assert update().rows_fitted == 400 * (number + 1)


@pytest.mark.parametrize("window", [2, "2d"])
def test_a_window_slides_when_each_input_is_one_days_folder(tmp_path, update, window):
    for number in (1, 2, 3, 4):
        write(tmp_path / f"2026-01-0{number}/part.parquet", table_of(day(number)))
        update(f"2026-01-0{number}", degree=2, window=window)
    np.testing.assert_allclose(probe(tmp_path / "model"), textbook_scores(np.r_[day(3), day(4)], 2, PROBE))


def test_a_day_far_in_the_future_does_not_empty_the_window(tmp_path, update):
    write(tmp_path / "in/day=2099-01-01/part.parquet", table_of(day(1)))
    with pytest.raises(InputError, match="dated 2099-01-01"):
        update(window="7d")


def test_rewritten_removed_touched_and_moved_shards_are_never_counted_twice(tmp_path, update):
    paths = [land(tmp_path, number) for number in (1, 2, 3, 4)]
    update(degree=2)
    land(tmp_path, 1, day(77))
    paths[1].unlink()
    os.utime(paths[2], (0, 0))
    paths[3].rename(paths[3].with_name("renamed.parquet"))
    land(tmp_path, 5)
    result = update()
    assert result.rows_read == 400
    assert "01-01/part.parquet changed" in result.warnings[0] and "01-02/part.parquet was removed" in result.warnings[1]
    np.testing.assert_allclose(
        probe(tmp_path / "model"), textbook_scores(np.vstack([*map(day, range(1, 6))]), 2, PROBE)
    )
    land(tmp_path, 1)
    shutil.move(tmp_path / "in", tmp_path / "mounted elsewhere")
    assert update("mounted elsewhere").rows_read == 0


def test_a_compacted_partition_stops_the_update(tmp_path, update):
    old = land(tmp_path, 1)
    update()
    old.unlink()
    write(old.with_name("compacted.parquet"), table_of(day(1)), compression="zstd")
    with pytest.raises(InputError, match="may hold the same rows again"):
        update()


def test_options_that_contradict_the_model_are_refused(tmp_path, update):
    land(tmp_path, 1)
    update(degree=2)
    for options in ({"degree": 3}, {"features": "a,b"}, {"transform": "log"}, {"by": "day"}, {"window": 3}):
        with pytest.raises(InputError, match=f"--{next(iter(options))} asks for"):
            update(**options)
    with pytest.raises(InputError, match="--exclude names b, which the model was fitted with"):
        update(exclude="b")


@pytest.mark.parametrize("sentinel_day", [1, 2])
def test_a_sentinel_on_any_day_leaves_the_scores_exact(tmp_path, update, sentinel_day):
    days = {number: day(number, 100) for number in (1, 2, 3)}
    days[sentinel_day][0, 0] = 2**31 - 1
    for number, x in days.items():
        land(tmp_path, number, x.repeat(1500, axis=0))  # more than the sample holds
        result = update(degree=3)
    points = np.r_[PROBE, days[sentinel_day][:1]]
    np.testing.assert_allclose(
        probe(tmp_path / "model", points), mpmath_scores(np.vstack([*days.values()]), 3, points, 150), rtol=1e-8
    )
    assert result.accuracy["error_estimate"] < 1e-8


@pytest.mark.parametrize(("window", "kept"), [(3, [4, 5, 9]), ("5d", [5, 9])])
def test_a_window_holds_the_last_partitions_or_days_with_no_reread(tmp_path, update, window, kept):
    for number in (1, 2, 4, 5, 9, 3):  # The last comes too late to count.
        path = land(tmp_path, number)
        update(degree=2, window=window)
        path.unlink()
    np.testing.assert_allclose(
        probe(tmp_path / "model"), textbook_scores(np.vstack([*map(day, kept)]), 2, PROBE), rtol=1e-9
    )
    assert len(typicality.inspect(tmp_path / "model")["periods"]) == len(kept)


def test_a_window_can_count_one_partition_key_of_several(tmp_path, update):
    for number in range(1, 13):
        write(tmp_path / f"in/site={number % 2}/hour={(number + 1) // 2 + 5}/part.parquet", table_of(day(number)))
    update(degree=2, window=2, window_by="hour")
    np.testing.assert_allclose(
        probe(tmp_path / "model"), textbook_scores(np.vstack([*map(day, range(9, 13))]), 2, PROBE)
    )


def test_models_fitted_apart_merge(tmp_path, cli):
    for number, degree in ((1, 3), (2, 3), (3, 2)):
        typicality.fit(land(tmp_path, number), model=tmp_path / f"m{number}", degree=degree)
    assert cli("merge", "m1", "m2", "--model", "both").returncode == 0
    np.testing.assert_allclose(probe(tmp_path / "both"), textbook_scores(np.r_[day(1), day(2)], 3, PROBE), rtol=1e-9)
    with pytest.raises(InputError, match="would count twice"):
        typicality.merge([tmp_path / "both", tmp_path / "m2"], model=tmp_path / "bad")
    with pytest.raises(InputError, match="differ in"):
        typicality.merge([tmp_path / "m1", tmp_path / "m3"], model=tmp_path / "bad")


def test_drift_is_recorded_per_group_and_can_set_the_exit_status(tmp_path, cli, update):
    groups = ["calm", "moved"] * 5000
    x, y = np.tanh(cloud(10_000, 1)), np.tanh(cloud(10_000, 2))
    y[1::2, 2] += 1
    land(tmp_path, 1, x, g=groups)
    assert not update(degree=2, by="g", max_flagged=0.05).alert
    land(tmp_path, 2, y, g=groups)
    assert cli("update", "in", "--model", "model", "--max-flagged", 0.05).returncode == 3
    ((calm, moved),) = [entry["drift"] for entry in typicality.inspect(tmp_path / "model")["history"]]
    assert calm["expected_mean_score"] == 10 and calm["mean_score"] == pytest.approx(10, rel=0.05)
    assert moved["mean_score"] == pytest.approx(textbook_scores(x[1::2], 2, y[1::2]).mean())
    assert calm["flagged_share"] < 0.02 and moved["flagged_share"] > 0.2


def test_widening_never_drops_a_damaged_part_of_the_output(tmp_path, update):
    land(tmp_path, 1)
    update(out=tmp_path / "out")
    (part,) = (tmp_path / "out").glob("*.parquet")
    damaged = part.read_bytes()[:-20]
    part.write_bytes(damaged)
    land(tmp_path, 2, note=["new"] * 400)
    with pytest.raises(InputError, match="part of the output, so it cannot be skipped"):
        update(out=tmp_path / "out", skip_bad_shards=True)
    assert part.read_bytes() == damaged


def test_columns_whose_earlier_spelling_is_lost_when_they_become_text_are_named(tmp_path, update):
    (tmp_path / "in").mkdir()
    nights = [{"region": "NA", "version": "1.10", "size": 1}, {"region": "EU", "version": "1.10.2", "size": 1.5}, {}]
    warned = []
    for number, cells in enumerate(nights):
        pd.DataFrame(day(number), columns=ABC).assign(**cells).to_csv(tmp_path / f"in/{number}.csv", index=False)
        result = update(out=tmp_path / "out", features=ABC)
        said = " ".join(text for text in result.warnings if "spelling" in text)
        warned.append([name for name in nights[0] if f'"{name}"' in said])
    assert warned == [[], ["region", "version"], []]
