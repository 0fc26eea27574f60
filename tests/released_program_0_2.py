"""A program written against release 0.2.0. Later releases must give it the results that that release gave.

Those results are in fixtures/program-0.2.0.json. Neither this file nor that one is ever changed.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from deltalake import write_deltalake
from pyiceberg.catalog.sql import SqlCatalog

import typicality

RECORD = [
    *("command", "shards_read", "rows_read", "rows_skipped", "rows_scored", "rows_flagged", "rows_without_model"),
    *("invalid", "alert", "features", "left_out", "by", "method", "robust", "rule", "threshold", "rows_fitted"),
    *("kept_columns", "shards_moved", "reads"),
]
OTHER_KEYS = ["why_rewritten", "cautions", "findings", "suspects", "columns"]
ROW_KEYS = ["shard", "row", "score", "reason", "expected", "note", "cells", "wrong"]
FLAGS = {
    "scan": [
        *("out", "model", "features", "exclude", "roles", "missing", "by", "robust", "no-robust", "transform"),
        *("window", "window-by", "contamination", "threshold", "top", "false-alarm", "keep", "only-outliers"),
        *("pvalues", "score-missing", "max-flagged", "overwrite", "strict", "skip-bad-shards", "csv-encoding"),
        *("csv-delimiter", "csv-decimal", "csv-missing", "scheduler", "workers", "config", "json", "quiet"),
    ],
    **{name: ["method", "roles", "missing"] for name in ("run", "fit", "update")},
}
JOB_FILE = """
input = "in"
out = "from-file"
robust = false
missing = [-99, "n/k"]
top = 8

[roles]
zone = "category"
"""


def parcels(number, rows=700):
    """Rows 3 to 8 each have a wrong cell, and -99 is a code for a missing temperature."""
    random = np.random.RandomState(number)  # NumPy keeps this generator's stream fixed.
    service, depot = random.randint(3, size=rows), random.randint(4, size=rows)
    weight = random.lognormal(2, 0.4, rows).round(2)
    sent = pd.Timestamp(2026, 3, number) + pd.to_timedelta(np.sort(random.randint(86_400, size=rows)), "s")
    hours = 48 / 2.0**service * random.uniform(0.9, 1.1, rows)
    frame = pd.DataFrame(
        {
            "id": rows * number + np.arange(rows),
            "service": np.array(["economy", "standard", "express"])[service],
            "depot": np.array(["Lyon", "Porto", "Ghent", "Nantes"])[depot],
            "country": np.array(["France", "Portugal", "Belgium", "France"])[depot],
            "zone": 10 * depot + 10,
            "weight": weight,
            "price": (weight * 2.0**service * random.normal(1, 0.02, rows)).round(2),
            "temperature": np.where(random.rand(rows) < 0.03, -99, random.normal(6, 1, rows).round(1)),
            "insured": np.where(random.rand(rows) < 0.2, np.nan, (30 * weight + random.normal(0, 9, rows)).round()),
            "sent": sent.as_unit("us"),
            "delivered": (sent + pd.to_timedelta((3600 * hours).round(), "s")).as_unit("us"),
        }
    )
    frame.loc[3, "price"] *= 10
    frame.loc[4, "weight"] *= -1
    frame.loc[5, ["depot", "country", "zone"]] = "Nantse", "France", 40
    frame.loc[6, ["depot", "country", "zone"]] = "Porto", "Belgium", 20
    frame.loc[7, "delivered"] -= pd.Timedelta(days=4)
    frame.loc[8, "insured"] = 5000
    return frame


def land(number):
    Path(f"in/day={number}").mkdir(parents=True)
    parcels(number).to_parquet(f"in/day={number}/part.parquet")


def record(result):
    data = result if isinstance(result, dict) else vars(result)
    roles = pd.DataFrame(data["columns"], columns=["column", "role", "used", "missing_codes"])
    return {name: data[name] for name in RECORD} | {
        "other keys": [name for name in OTHER_KEYS if name in data],
        "roles": roles.to_numpy(),
        "groups": [[group["group"], group["rows_fitted"]] for group in data["groups"]],
    }


def output(folder):
    """The words of a note may be bettered, so only which rows have one is kept."""
    frame = pd.read_parquet(folder)
    added = [name for name in frame if name.startswith("outlier_") and name != "outlier_note"]
    shown = frame[frame["is_outlier"] | (frame.index % 150 == 0)]
    return {
        "columns": list(frame),
        "flagged": np.flatnonzero(frame["is_outlier"]),
        "noted": np.flatnonzero(frame["outlier_note"].notna()) if "outlier_note" in frame else None,
        "values": json.loads(shown[added].to_json(orient="values", double_precision=12)),
    }


def frames(result):
    return {
        "findings": json.loads(result.findings[["column", "rows", "reason", "row"]].to_json(orient="values")),
        "suspects": json.loads(result.suspects[["score", "reason", "expected", "row"]].to_json(orient="values")),
        "columns": [list(each) for each in (result.findings, result.suspects, result.columns)],
    }


def command(*arguments):
    done = subprocess.run([sys.executable, "-m", "typicality", *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout


def functions():
    found = {}
    result = typicality.scan("in", out="scanned", pvalues=True)
    found["scan"] = record(result), frames(result), output("scanned"), Path("scanned/_report.html").exists()
    found["scan in memory"] = frames(typicality.scan(parcels(5, 3000), robust=False, contamination=0.002))
    calls = {
        "local": {"method": "local", "explain": True, "roles": {"zone": "quantity"}, "exclude": ["insured"]},
        "local groups": {"method": "local", "by": ["service", "country"], "top": 10, "explain": True},
        "coded": {"method": "polynomial", "degree": 2, "features": "weight,temperature", "missing": [-99]},
        "ensemble groups": {"method": "ensemble", "features": "weight,price", "by": "service,depot", "top": 5},
    }
    for name, options in calls.items():
        found[name] = record(typicality.run("in", out=name, **options)), output(name)
    for number in (1, 2):
        typicality.fit(f"in/day={number}", model=f"m{number}", method="local", robust=True)
    found["merge"] = record(typicality.merge(["m1", "m2"], model="both", false_alarm=0.005))
    parcels(7, 200).to_parquet("new.parquet")
    found["score"] = record(typicality.score("new.parquet", model="both", out="new", explain=True)), output("new")
    nightly = {"model": "nightly.typicality", "out": "nightly", "method": "local", "explain": True}
    typicality.update("in", **nightly)
    land(3)
    found["update"] = record(typicality.update("in", **nightly)), output("nightly")
    model = typicality.inspect("nightly.typicality")
    found["inspect"] = [model[name] for name in ("format", "method", "shards", "rows_fitted", "threshold")]
    found["report"] = typicality.report("nightly", out="report.html")["rows_flagged"]
    return found


def inputs():
    found, fitting = {}, {"features": ["weight", "price"], "degree": 2}
    first, second = (pa.Table.from_pandas(parcels(number, 300)) for number in (1, 2))
    catalog = SqlCatalog("released", uri="sqlite:///:memory:")
    catalog.create_namespace("n")
    iceberg = catalog.create_table("n.t", first.schema, location=f"file://{Path('iceberg').resolve()}")
    for rows in (first, second):
        write_deltalake("delta", rows, mode="append")
        iceberg.append(rows)
        for name in ("delta", "iceberg"):
            result = typicality.update(name, model=f"{name}.typicality", out=f"{name} scores", **fitting)
            found[name] = record(result), output(f"{name} scores")
    text = parcels(4).assign(price=lambda frame: frame["price"].map("${:.2f}".format))
    text.to_csv("text.csv.xz", index=False, date_format="%d.%m.%Y %H:%M:%S")
    text.to_json("text.jsonl", orient="records", lines=True, date_format="iso")
    for name in ("text.csv.xz", "text.jsonl"):
        found[name] = frames(typicality.scan(name))
    return found


def command_line():
    found = {}
    for name, flags in FLAGS.items():
        words = command(name, "--help")[1].split()
        found[f"{name} flags"] = [flag for flag in flags if f"--{flag}" in words]
    Path("job.toml").write_text(JOB_FILE)
    status, printed = command("scan", "--config", "job.toml", "--json")
    result = json.loads(printed)
    found["job file"] = status, record(result), output("from-file")
    worst, finding = result["suspects"][0], result["findings"][0]
    found["suspect"] = [name for name in ROW_KEYS if name in worst], worst["cells"], worst["wrong"]
    found["finding"] = [name for name in ("finding", "column", "rows", "example") if name in finding]
    flags = ["--no-robust", "--roles", "zone=category", "--missing", "-99,n/k", "--max-flagged", "0.001", "--quiet"]
    found["alert"] = command("scan", "in", *flags)
    return found


def estimator():
    frame, new = parcels(9), parcels(10, 12)
    detector = typicality.ChristoffelDetector(method="local", roles={"zone": "category"}, robust=True)
    detector.fit(frame[:400]).partial_fit(frame[400:]).save("estimator.typicality")
    found = {method: getattr(detector, method)(new) for method in ("transform", "predict", "pvalues")}
    group = typicality.ChristoffelDetector.load("ensemble groups/_model.typicality", group=("express", "Lyon"))
    return found | {
        "blamed": detector.explain(new[3:9]).argmax(axis=1),
        "loaded": typicality.ChristoffelDetector.load("estimator.typicality").transform(new),
        "group": group.transform(new[["weight", "price"]]),
    }


def results():
    """Run everything in the working folder, which must be empty."""
    land(1)
    land(2)
    found = {"functions": functions(), "inputs": inputs(), "command line": command_line(), "estimator": estimator()}
    return json.loads(json.dumps(found, default=lambda value: value.tolist()))
