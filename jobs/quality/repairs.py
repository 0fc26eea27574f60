"""How much `repair` helps, with no options: each dirty table is scanned, repaired, and held against its clean twin.

DATA holds the folder pairs. Every third table by name is held out.
"""

import logging
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import typicality
from jobs.quality.fault_protocols import BLANKS, Pair, mends

_PARTS = ("development", "held-out")


def repaired(dirty: Path, *, estimates: bool) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The output as text, its changes, and the input's row for each of its rows."""
    logging.getLogger("typicality").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        faults, out = Path(folder, "faults.csv"), Path(folder, "out")
        typicality.scan(dirty, faults=faults, workers=1)
        result = typicality.repair(dirty, faults=faults, out=out, estimates=estimates, workers=1)
        table, aside = pq.read_table(out), pq.read_table(out / "_set_aside")["source_row"]
        texts = table.cast(pa.schema((name, pa.string()) for name in table.column_names)).to_pandas()
        return texts.fillna(""), pd.read_parquet(out / "_changes"), np.delete(np.arange(result.rows_read), aside)


def outcomes(pair: Pair, output: pd.DataFrame, changes: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """The changes, each with the clean value, and with what the output itself holds."""
    cells = changes["source_row"].to_numpy(int), output.columns.get_indexer(changes["column"])
    seen, true = pair.dirty.to_numpy()[cells], pair.clean.to_numpy()[cells]
    new = np.array([text.strip() for text in output.to_numpy()[rows.searchsorted(cells[0]), cells[1]]], object)
    is_blank, was_wrong = new == "", pair.wrong[cells]
    is_exact = (new == true) | (pd.to_numeric(new, errors="coerce") == pd.to_numeric(true, errors="coerce"))
    is_exact |= is_blank & np.isin([text.lower() for text in true], BLANKS)
    is_mended = np.array([mends(*each) for each in zip(seen, new, true, strict=True)], bool)
    return changes.assign(
        clean=true,
        judged=pair.judged[cells],
        was_wrong=was_wrong,
        exact=is_exact,
        # A null is right in place of a wrong cell. In place of a right one, it is a new wrong cell.
        right=is_exact | (was_wrong & (is_mended | is_blank)),
        blank=is_blank,
    ).query("judged")


def measure(path: Path, part: str, estimates: bool) -> tuple[dict[str, Any], pd.DataFrame]:
    pair = Pair.read(path)
    changes = outcomes(pair, *repaired(path / "dirty.csv.gz", estimates=estimates))
    before, is_wrong = int(pair.wrong.sum()), ~changes["exact"]
    counts = {
        "wrong_before": before,
        "wrong_after": before - int(changes["was_wrong"].sum()) + int(is_wrong.sum()),
        "changes": len(changes),
        "right": int(changes["right"].sum()),
        "exact": int(changes["exact"].sum()),
    }
    return {"table": path.name, "part": part, **counts}, changes[~changes["right"]].assign(table=path.name)


def summary(results: pd.DataFrame) -> str:
    lines = []
    for part, rows in [("all", results), *results.groupby("part")]:
        total, changed = rows.sum(numeric_only=True), rows[rows["changes"] > 0]
        worse = rows["table"][rows["wrong_after"] > rows["wrong_before"]]
        lines.append(
            f"{len(rows):3} {part:12} {total['changes']:,} changes, {total['right'] / max(total['changes'], 1):.1%} "
            f"right ({total['exact'] / max(total['changes'], 1):.1%} exactly; mean of {len(changed)} tables "
            f"{(changed['right'] / changed['changes']).mean():.1%}); wrong cells {total['wrong_before']:,} to "
            f"{total['wrong_after']:,}; worse: {', '.join(worse) or 'none'}"
        )
    return "\n".join(lines)


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--part", type=click.Choice(_PARTS), help="Measure only these tables.")
@click.option("--estimates", is_flag=True, help="Repair with --estimates.")
@click.option("--workers", default=2, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), default="out/repairs.csv", show_default=True)
def main(data: Path, part: str | None, estimates: bool, workers: int, out: Path) -> None:
    paths = sorted((data.resolve() / "pairs").glob("*"))
    trials = [(path, _PARTS[k % 3 == 2], estimates) for k, path in enumerate(paths)]
    if not (trials := [trial for trial in trials if part in (None, trial[1])]):
        raise click.UsageError(f"{data} has no such tables in pairs.")
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        results, mistakes = zip(*pool.map(measure, *zip(*trials, strict=True)), strict=True)
    out.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(results).to_csv(out, index=False)
    pd.concat(mistakes).to_csv(out.with_stem(f"{out.stem}-mistakes"), index=False)
    click.echo(summary(pd.DataFrame(results)))


if __name__ == "__main__":
    main()
