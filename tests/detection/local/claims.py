"""Hold every sentence of a scan against the table, with pandas alone."""

import re
from collections import Counter

import numpy as np
import pandas as pd

NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?"
UNUSUAL = "the row is unusual as a whole: "


def number(text):
    return float(text.replace(",", ""))


def slack(text):
    """Half of the last digit that a number shows."""
    digits, _, exponent = text.partition("e")
    return 0.5001 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def holds(cells, said):
    """Which cells hold a value, as a sentence gives it."""
    if said.startswith('"'):
        text = cells.astype("string").fillna("\0")
        return (text.str.startswith(said[1:-2]) if said.endswith('…"') else text == said[1:-1]).to_numpy(bool)
    if said in ("true", "false"):
        return (cells.astype("string").str.lower() == said).fillna(False).to_numpy(bool)
    return (np.abs(as_numbers(cells) - number(said)) <= slack(said)).to_numpy(bool)


def as_numbers(cells):
    if not pd.api.types.is_numeric_dtype(cells):
        cells = pd.to_numeric(cells.astype("string").str.removeprefix("$"), errors="coerce")
    return cells.astype(float)


class Claims:
    """Each method asserts one kind of claim, and `checked` counts them."""

    def __init__(self, result):
        scored = pd.read_parquet(result.out)
        self.rows, self.result, self.checked = scored, result, Counter()
        self.fitted = scored[scored["malformed_text"].isna()] if "malformed_text" in scored else scored
        self.columns = result.columns.set_index("column")
        names = "|".join(map(re.escape, sorted(self.columns.index, key=len, reverse=True)))
        self.name, self.value = f"(?P<name>{names})", rf'(?P<value>"[^"]*(?:"(?=[^,;])[^"]*)*"|{NUMBER}|true|false)'
        self.other = f"(?P<other>{names})"

    def check_all(self):
        for row, note in self.rows["outlier_note"].dropna().items():
            for check in (self.values, self.tallies, self.rarity, self.usual_ranges, self.blame, self.nothing_else):
                check(row, note)
        for finding in self.result.findings.itertuples():
            self.headline(finding)
        return self.checked

    def numbers(self, name):
        values = as_numbers(self.fitted[name])
        codes = [code["value"] for code in self.columns.missing_codes[name] if re.fullmatch(NUMBER, code["value"])]
        return values[~values.isin(list(map(float, codes))) & np.isfinite(values)]

    def peers(self, row, name):
        return self.fitted[self.fitted[name] == self.rows[name][row]]

    def values(self, row, note):
        for said in re.finditer(rf"(?:^|: |, | and ){self.name} is {self.value}(?=,| \(|$)", note):
            assert holds(self.rows[said["name"]][[row]], said["value"]).all(), note
            self.checked["value"] += 1

    def tallies(self, row, note):
        rows = rf"of the (?P<rows>[\d,]+) fitted rows? with this {self.other}, (?P<matching>[\d,]+) ha(?:s|ve) "
        if not (said := re.search(rf"{rows}(?:that|a gap of|{self.value}(?: to (?P<high>{NUMBER}))?)", note)):
            assert " with this " not in note, note
            return
        name = re.match(self.name, note.removeprefix(UNUSUAL))["name"]
        cells = self.peers(row, said["other"])[name]
        if said[0].endswith("that"):
            matching = cells == self.rows[name][row]
        elif said[0].endswith("a gap of"):
            matching = cells.notna()
        elif said["high"]:
            low, high = number(said["value"]) - slack(said["value"]), number(said["high"]) + slack(said["high"])
            matching = as_numbers(cells).between(low, high)
        else:
            matching = holds(cells, said["value"])
        assert (len(cells), matching.sum()) == (number(said["rows"]), number(said["matching"])), note
        self.checked["tally"] += 1

    def rarity(self, row, note):
        if said := re.match(rf"{self.name} is {self.value}, which only (?P<rows>[\d,]+) fitted", note):
            assert len(self.peers(row, said["name"])) == number(said["rows"]), note
            self.checked["rarity"] += 1

    def usual_ranges(self, row, note):
        ends = rf"(?P<low>{NUMBER})(?: to (?P<high>{NUMBER}))?"
        for said in re.finditer(
            rf"{self.name} is {NUMBER}(?: \(|, where the column's )usual range (?:is )?{ends}", note
        ):
            values, high = self.numbers(said["name"]), said["high"] or said["low"]
            low, high = number(said["low"]) - slack(said["low"]), number(high) + slack(high)
            assert values.between(low, high).mean() >= 0.975, note
            assert not values.quantile(0.02) < values[row] < values.quantile(0.98), note
            self.checked["usual range"] += 1

    def blame(self, row, note):
        """A label is not blamed on a category whose other rows all have that label too."""
        said = re.match(rf"{self.name} is {self.value}, (?:but of|where the model)", note)
        if not said or self.columns.role[said["name"]] != "category":
            return
        grounds = re.search("given its ([^;]*)|with this ([^,]*)", note)
        for other in (each["other"] for each in re.finditer(self.other, grounds[grounds.lastindex] if grounds else "")):
            if self.columns.role[other] == "category":
                cells = self.peers(row, other)[said["name"]].drop(row, errors="ignore")
                assert cells.empty or not holds(cells, said["value"]).all(), note
                self.checked["blame"] += 1

    def nothing_else(self, row, note):
        """Rows are spoken of only in the ways that are checked here."""
        rest = re.sub(rf'"[^"]*"|{self.name}|fitted rows?|^the row is unusual', "", note)
        assert not re.search(r"\brows?\b|\bnan\b|None", rest), note

    def headline(self, finding):
        name, text = finding.column, finding.finding
        if said := re.fullmatch(rf"{self.name} is {self.value}, which .* for a missing value", text):
            cells, code = self.rows[name], said["value"]
            assert (holds(cells, code) if code[0] == '"' else cells == float(code)).sum() == finding.rows, text
            self.checked["code"] += 1
        elif (side := re.search(r"(?:is too|with a) (high|low)", text)) and self.columns.role[name] == "quantity":
            values = self.numbers(name)
            beyond = values > values[finding.row] if side[1] == "high" else values < values[finding.row]
            assert beyond.mean() <= 0.011, text
            self.checked["side"] += 1
