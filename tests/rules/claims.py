"""Hold the counts in the sentences of a scan's faults against its own table."""

import re
from collections import Counter

import pandas as pd

_COUNT, _NUMBER = r"([\d,]+)", r"(-?[\d.e+-]+)"
_LABEL = re.compile(
    rf'{_COUNT} rows? ha(?:s|ve) (.+?) "([^"…]*)"\. (?:{_COUNT} of them ha(?:s|ve) (.+?) "([^"…]*)", )?'
)
_RANGE = re.compile(rf"(.+?) is from {_NUMBER} to {_NUMBER} in {_COUNT} of {_COUNT} rows\.")
_ORDER = re.compile(rf"(.+?) is at most (.+?) in {_COUNT} of {_COUNT} rows\.")
_FIRST = re.compile(r"are the same in every column(?: but (.+?))?\. The first is row (\d+)\.")


def whole(text):
    return int(text.replace(",", ""))


def check_fault_claims(result):
    """Returns how many claims of each sort were checked."""
    table, checked = pd.read_parquet(result.out), Counter()
    table = table[[name for name in table if not name.startswith(("outlier_", "is_outlier"))]]
    numbers = table.select_dtypes("number")
    for fault in result.faults.drop_duplicates("note").groupby(["column", "kind"], dropna=False).head(25).itertuples():
        if found := _LABEL.match(fault.note):
            rows = table[table[found[2]] == found[3]]
            assert len(rows) == whole(found[1]), fault.note
            assert not found[4] or (rows[found[5]] == found[6]).sum() == whole(found[4]), fault.note
            checked["link" if found[4] else "label"] += 1
        elif (found := _RANGE.match(fault.note)) and found[1] in numbers:
            values = numbers[found[1]]
            counts = values.between(float(found[2]), float(found[3])).sum(), values.count()
            assert counts == (whole(found[4]), whole(found[5])), fault.note
            checked["range"] += 1
        elif (found := _ORDER.match(fault.note)) and {found[1], found[2]} <= set(numbers):
            gaps = numbers[found[2]] - numbers[found[1]]
            assert ((gaps >= 0).sum(), gaps.count()) == (whole(found[3]), whole(found[4])), fault.note
            checked["order"] += 1
        elif (found := _FIRST.search(fault.note)) and not found[1] and not result.settings.get("exclude"):
            assert table.iloc[fault.source_row].equals(table.iloc[int(found[2])]), fault.note
            checked["copy"] += 1
    return checked
