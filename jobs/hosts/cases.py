"""What is run. In a command, `{input}` is the case's table and `{out}` a folder for all that it writes."""

from typing import NamedTuple


class Cut(NamedTuple):
    """A worker is cut off once it has ended so many tasks of a step."""

    step: str
    tasks: int


class Case(NamedTuple):
    table: str  # a function of `tables`
    command: str
    before: str | None = None  # a command that prepares for it, and is not measured
    cut: Cut | None = None
    status: int = 0


_POLYNOMIAL = Case("traffic", "run {input} --degree 3 --transform log --out {out}/scores")
_SCAN = Case("shards", "scan {input} --out {out}/scores")
_UPDATE = "--method local --model {out}/model --out {out}/scores"

CASES = {
    "polynomial": _POLYNOMIAL,
    "polynomial-cut": _POLYNOMIAL._replace(cut=Cut("score", 10)),
    "scan": _SCAN,
    "scan-cut-scoring": _SCAN._replace(cut=Cut("score", 5)),
    "scan-cut-finishing": _SCAN._replace(cut=Cut("finish", 1)),
    "scan-csv": _SCAN._replace(table="text"),
    "update": Case(
        "daily",
        "update {input} --check " + _UPDATE,
        before="update {input}/day=2026-03-0* {input}/day=2026-03-1[0-7] " + _UPDATE,
        status=3,
    ),
    "repair": Case(
        "shards",
        "repair {input} --faults {out}/faults --drop-duplicates --set-aside --out {out}/mended",
        before="scan {input} --faults {out}/faults",
    ),
}
