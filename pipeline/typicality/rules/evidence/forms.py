"""Labels that differ only in their case, spacing, punctuation or encoding, as "Kansas city" and "Kansas City" do."""

import re
from collections import defaultdict
from collections.abc import Sequence

from typicality.christoffel.arrays import Floats
from typicality.columns.spelling import tokens_of

#: In a code this short, the case or a sign may be the meaning: "Aa" is a genotype beside "AA".
_SHORT = 3
#: The right form of such a code is this many times as common as all the others together.
_COMMONER = 3.5
_ODDS_IF_UNTIDY, _ODDS_BY_CASE, _ODDS_OTHERWISE = 50.0, 6.0, 4.0
#: A single star may be a grade, as in A*. Several only mark the label.
_STARS = re.compile(r"\*{2,}")
_PLAIN = re.compile(r"[A-Za-z ]*")


def form_of(text: str) -> str:
    """What all the forms of a label have in common. Numbers stay apart, so "1 23" is not "12 3"."""
    if _PLAIN.fullmatch(text):
        return text.replace(" ", "").lower()
    return "".join(f"{token}\0" if token[0].isdigit() else token for token in tokens_of(_STARS.sub("", text)))


def is_untidy(text: str) -> bool:
    """Whether it has spaces at an end, two in a row, or an invisible character."""
    return text != " ".join(text.split()) or not text.isprintable()


def right_forms(texts: Sequence[str], counts: Floats) -> dict[int, int]:
    """For each label that is a rarer form of another, the place of that other."""
    groups = defaultdict(list)
    for k, text in enumerate(texts):
        groups[form_of(text)].append(k)
    found: dict[int, int] = {}
    for form, members in groups.items():
        if form and len(members) > 1:
            right = max(members, key=lambda k: (counts[k] * (1 if is_untidy(texts[k]) else 4), texts[k]))
            others = [k for k in members if k != right]
            if len(form) > _SHORT or counts[right] >= _COMMONER * counts[others].sum():
                found |= dict.fromkeys(others, right)
    return found


def odds_of_form(seen: str, meant: str, rows: float, right_rows: float) -> float:
    """That `seen` is wrong, and `meant` right. With as many rows each, nothing says which of the two is."""
    if is_untidy(meant) and not is_untidy(seen):
        return 0.0
    if is_untidy(seen) and not is_untidy(meant):
        return _ODDS_IF_UNTIDY
    if right_rows <= rows:
        return 0.0
    return (_ODDS_BY_CASE if seen.casefold() == meant.casefold() else _ODDS_OTHERWISE) * (right_rows / rows) ** 0.5
