"""A report by ydata-profiling, in its fastest mode: `python -m jobs.benchmark.profiler INPUT OUTPUT`.

It pins old releases of our dependencies, so it runs in an environment of its own, and imports nothing of ours.
"""

import os
import sys
from pathlib import Path


def profile(source: Path, out: Path) -> None:
    os.environ["YDATA_PROFILING_NO_ANALYTICS"] = "1"  # It would report each use to its makers.
    import pandas as pd
    from ydata_profiling import ProfileReport

    frame = pd.read_parquet(source) if source.is_dir() else pd.read_csv(source)
    out.mkdir()
    ProfileReport(frame, minimal=True, pool_size=2, progress_bar=False).to_file(out / "report.html")


if __name__ == "__main__":
    profile(Path(sys.argv[1]), Path(sys.argv[2]))
