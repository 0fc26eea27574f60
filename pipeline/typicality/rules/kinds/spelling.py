"""`spelling`: a slip, or another case, spacing, punctuation or encoding of a label."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from rapidfuzz.distance import Prefix

from typicality.christoffel.arrays import Floats, Ints
from typicality.christoffel.kernels.search import find
from typicality.columns.phrases import quoted
from typicality.columns.spelling import hidden_difference
from typicality.records import FaultKind
from typicality.rules.column import Column
from typicality.rules.evidence.forms import form_of, is_untidy, odds_of_form, right_forms
from typicality.rules.evidence.pairing import partners_of
from typicality.rules.evidence.slips import Rates, Slip, Speller
from typicality.rules.rows import Rows
from typicality.rules.rule import SURE, Break, Counted, Rule, alike, confidence_of
from typicality.rules.training import Training

#: New texts are held against the labels only if the repeated ones hold this share of the rows. Otherwise new is usual.
_CLOSED = 0.5
#: A column with too many labels to count has many rare ones that the training rows did not show.
_CLOSED_IF_MANY = 0.8
#: A column that a label fixes this well says whether two labels are the same thing, within these factors on the odds.
_TELLING, _WITNESSES, _MOST_AGAINST, _MOST_FOR = 0.15, 2, 0.01, 4.0
#: Beside the values that the right label has there, it is taken to have so many rows of any other.
_STRAYS = 0.15
#: The first two bytes of a UTF-8 character, as Windows-1252 or Latin-1 shows them, or the sign for a lost character.
_GARBLED = "[\u00c2-\u00df\u00e2][\u0080-\u00bf\u0152-\u0192\u02c6-\u02dc\u2013-\u2122]|\ufffd"


class Verdict(NamedTuple):
    right: int  # the label's place among the rule's
    confidence: float
    is_clear: bool  # no other label is nearly as likely to be the right one


@dataclass(frozen=True, eq=False)
class Spelling(Rule):
    kind = FaultKind.SPELLING

    column: Column
    labels: Floats  # the sound ones, ascending
    label_rows: Floats
    misspelt: Floats  # the training labels that are not, ascending
    verdicts: list[Verdict]  # on each of those
    rates: Rates

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        """Slips in some columns make them likelier in the others, so a dirty table is gone through twice."""
        columns = [_Labels(column, training) for column in training.columns if column.is_text]
        columns = [each for each in columns if each.has_repeats]
        rules = [cls._of(each, training.slip_rate) for each in columns]
        rates = [rule.rates for rule in rules if rule._is_closed]
        if not training.is_dirty and any(each.is_dirty for each in rates):
            shares = [each.slips / each.rows if each.is_dirty else 0 for each in rates]
            training.slip_rate = float(np.mean(shares))
            rules = [cls._of(each, training.slip_rate) for each in columns] if training.is_dirty else rules
        return iter(rules)

    @classmethod
    def _of(cls, labels: "_Labels", table_rate: float) -> Self:
        rates, slips = labels.weigh(table_rate)
        wrong = sorted(k for k, slip in slips.items() if confidence_of(slip.odds) >= SURE)
        sound = np.setdiff1d(np.arange(len(labels.values)), wrong)
        place = {label: k for k, label in enumerate(sound.tolist())}
        verdicts = []
        for slip in (slips[k] for k in wrong):
            right = slip.meant
            while right not in place:  # A slip may be nearest to another form of the right label.
                right = slips[right].meant
            verdicts.append(Verdict(place[right], confidence_of(slip.odds), slip.is_clear))
        return cls(labels.column, labels.values[sound], labels.counts[sound], labels.values[wrong], verdicts, rates)

    def check(self, rows: Rows) -> Iterator[Break]:
        values = rows.x[self.column.index]
        odd = np.flatnonzero((find(self.labels, values) < 0) & ~np.isnan(values))
        known = find(self.misspelt, values[odd])
        for some in alike(np.flatnonzero(known >= 0), known[known >= 0]):
            yield self._break(odd[some], self.verdicts[known[some[0]]])
        new = odd[known < 0]
        if len(new) and self._is_closed:
            new = new[rows.has_text(self.column.index)[new]]
            _, first, which = np.unique(values[new], return_index=True, return_inverse=True)
            verdicts = self._judge(rows.texts(self.column.index, new[first]))
            wrong = np.flatnonzero(np.isin(which, list(verdicts)))
            for some in alike(wrong, which[wrong]):
                yield self._break(new[some], verdicts[int(which[some[0]])])

    def _break(self, rows: Ints, verdict: Verdict) -> Break:
        found, right = Break(rows, self.column.index, verdict.confidence, verdict), float(self.labels[verdict.right])
        return found._replace(expected=self.column.texts[right], mended=right) if verdict.is_clear else found

    def _judge(self, texts: list[str]) -> dict[int, Verdict]:
        """Texts that the training rows did not have."""
        slips = self._speller.judge(texts, self.rates)
        for k, text in enumerate(texts):
            if (right := self._by_form.get(form_of(text))) is not None and _writes_alike(self.column, text):
                slips[k] = Slip(right, odds_of_form(text, self._texts[right], 1, self.label_rows[right]), True)
        verdicts = {k: Verdict(slip.meant, confidence_of(slip.odds), slip.is_clear) for k, slip in slips.items()}
        return {k: verdict for k, verdict in verdicts.items() if verdict.confidence >= SURE}

    @property
    def _is_closed(self) -> bool:
        least = _CLOSED if self.column.labels.complete else _CLOSED_IF_MANY
        return bool(self.label_rows[self.label_rows >= 2].sum() >= least * self.rates.rows)

    @cached_property
    def _texts(self) -> list[str]:
        return [self.column.texts[value] for value in self.labels.tolist()]

    @cached_property
    def _speller(self) -> Speller:
        return Speller(self._texts, self.label_rows)

    @cached_property
    def _by_form(self) -> dict[str, int]:
        """The labels that have one form, which is no mere punctuation."""
        forms = list(map(form_of, self._texts))
        first, last = dict(zip(forms[::-1], range(len(forms))[::-1], strict=True)), {f: k for k, f in enumerate(forms)}
        return {form: k for form, k in last.items() if form and first[form] == k}

    def count(self, rows: Rows) -> Ints:
        """The rows of each sound label."""
        return np.bincount(find(self.labels, rows.raw[self.column.index]) + 1, minlength=len(self.labels) + 1)[1:]

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        verdict: Verdict = found.evidence
        seen, right = value or "", self._texts[verdict.right]
        difference, is_a_form = hidden_difference(seen, right), form_of(seen) == form_of(right)
        if quoted(seen) == quoted(right):  # They are cut short before they differ.
            start = max(Prefix.similarity(seen, right) - 30, 0)
            seen, right = f"…{seen[start:]}", f"…{right[start:]}"
        evidence = f"{counted.have(counted.counts[verdict.right])} {self.column.name} {quoted(right)}."
        if difference:
            return f"{evidence} This one has {quoted(seen)}: {difference}."
        if is_a_form:
            return f"{evidence} This one writes it {quoted(seen)}."
        doubt = "" if verdict.is_clear else " or for another label"
        return f"{evidence} This one has {quoted(seen)}, which looks like a slip for it{doubt}."

    def statements(self, counted: Counted) -> list[str]:
        if not self.column.labels.complete or self.column.profile.role != "category" or len(self.labels) > 1000:
            return []
        labels = quoted(self._texts[0]) if len(self.labels) == 1 else f"one of {len(self.labels):,} labels"
        return [f"{self.column.name} is {labels} in {counted.rows(int(counted.counts.sum()))}."]


def _writes_alike(column: Column, text: str) -> bool:
    """Titles, and very many names, may differ in case or punctuation alone. A stray space is wrong even there."""
    return (column.profile.role != "free text" and column.labels.complete) or is_untidy(text)


class _Labels:
    """The training labels of one column, with what the other columns say of them."""

    def __init__(self, column: Column, training: Training) -> None:
        counts = training.label_counts(column)
        self.column, self._training = column, training
        self.values, self.counts = np.array(list(counts), float), np.array(list(counts.values()), float)
        self._texts = [column.texts[value] for value in counts]
        levels = training.levels(column)
        self._unknown = levels.counts[~np.isin(levels.values, self.values)].astype(float)  # labels with no text

    @property
    def has_repeats(self) -> bool:
        return bool((self.counts >= 2).any())

    def weigh(self, table_rate: float) -> tuple[Rates, dict[int, Slip]]:
        """The other forms of a label are found first, and count towards it when slips are weighed."""
        forms, counts = self._other_forms, self.counts.copy()
        for k, slip in forms.items():
            counts[slip.meant] += counts[k]
        rest = [k for k in range(len(counts)) if k not in forms]
        speller = Speller([self._texts[k] for k in rest], counts[rest], self._unknown)
        rates, slips = speller.learn(lambda seen, meant: self._witness(rest[seen], rest[meant]), table_rate)
        return rates, forms | {rest[k]: slip._replace(meant=rest[slip.meant]) for k, slip in slips.items()}

    @cached_property
    def _other_forms(self) -> dict[int, Slip]:
        found = {}
        for k, right in right_forms(self._texts, self.counts).items():
            odds = odds_of_form(self._texts[k], self._texts[right], self.counts[k], self.counts[right])
            odds *= _writes_alike(self.column, self._texts[k])
            if self.column.is_identifier and self.counts[right] < 3 and not is_untidy(self._texts[k]):
                continue  # Two films may have nearly one title.
            if confidence_of(odds := odds * min(witness := self._witness(k, right), witness**0.5)) >= SURE:
                found[k] = Slip(right, odds, is_untidy(self._texts[k]) or self.counts[right] >= 2 * self.counts[k])
        return found

    def _witness(self, seen: int, meant: int) -> float:
        """Medina is no slip for Media if its rows are in Ohio, and Media's are in Pennsylvania."""
        factor = 1.0
        for partner in self._partners:
            levels = self._training.levels(partner)
            ours, theirs = (levels.codes[self._rows_of(label)] for label in (seen, meant))
            ours, theirs = ours[ours >= 0], theirs[theirs >= 0]
            if len(ours) and len(theirs):
                usual = np.bincount(ours).argmax()
                anywhere = levels.counts[usual] / levels.counts.sum()
                factor *= (np.count_nonzero(theirs == usual) + _STRAYS * anywhere) / (len(theirs) + _STRAYS) / anywhere
        return float(np.clip(factor, _MOST_AGAINST, _MOST_FOR))

    @cached_property
    def _partners(self) -> list[Column]:
        partners = partners_of(self.column, self._training)
        return [each.column for each in partners if each.strength >= _TELLING and each.column.is_text][:_WITNESSES]

    @cached_property
    def _in_order(self) -> tuple[Floats, Ints]:
        values = self._training.x[self.column.index]
        order = np.argsort(values, kind="stable")
        return values[order], order

    def _rows_of(self, label: int) -> Ints:
        ordered, order = self._in_order
        start, end = ordered.searchsorted(self.values[label]), ordered.searchsorted(self.values[label], "right")
        return order[start : end : (end - start) // 500 + 1]


@dataclass(frozen=True, eq=False)
class Garbled(Rule):
    """Text that was decoded in the wrong encoding, whether or not the table also has it right."""

    kind = FaultKind.SPELLING

    column: Column

    @classmethod
    def learn(cls, training: Training) -> Iterator[Self]:
        return (cls(column) for column in training.columns if column.is_text)

    def check(self, rows: Rows) -> Iterator[Break]:
        j = self.column.index
        suspects = np.flatnonzero(rows.matches(j, _GARBLED))
        groups = list(alike(suspects, rows.raw[j, suspects]))
        for some, text in zip(groups, rows.texts(j, np.array([each[0] for each in groups], np.int64)), strict=True):
            from ftfy import fix_encoding  # It is slow to import, and most tables never need it.

            if "\ufffd" in text:
                yield Break(some, j, 0.95, mended=rows.raw[j, some[0]])
            elif (right := fix_encoding(text)) != text:
                yield Break(some, j, 0.98, expected=right, mended=rows.raw[j, some[0]])

    def note(self, found: Break, value: str | None, counted: Counted) -> str:
        start = f"{self.column.name} is {quoted(value or '')}"
        if found.expected is None:
            return f"{start}, with the sign that a decoder puts for a character that it cannot read."
        return f"{start}, which is {quoted(found.expected)} decoded in the wrong encoding."
