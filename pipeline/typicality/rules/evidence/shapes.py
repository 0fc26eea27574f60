"""The pattern that a column of codes keeps to, such as two capitals, a dash and six digits."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: This share of a column's distinct texts must have its pattern, and they must be this many.
_USUAL, LEAST_TEXTS = 0.6, 10
#: A run has a fixed length, or a fixed case, if this share of the texts agree on it.
_FIXED = 0.75
#: Longer texts are sentences, and not codes.
_MOST_RUNS = 24
_NUMBER = r"[-+]?(?:[0-9][0-9,]*(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_LETTER = "[A-Za-z\u00c0-\U0010ffff]"
#: Three ways to cut a text into runs. The second suits hashes, and the third amounts.
_DIGITS_APART = re.compile(rf"(?P<digits>[0-9]+)|(?P<letters>{_LETTER}+)|(?s:.)")
_MIXED = re.compile(r"(?P<mixed>[0-9A-Za-z]+)|(?s:.)")
_NUMBERS = re.compile(rf"(?P<number>{_NUMBER})|(?P<letters>{_LETTER}+)|(?s:.)")
_CLASSES = {code: "9" if chr(code).isdigit() else "A" if chr(code).isupper() else "a" for code in range(0x250)}
_CLASSES = {code: sign for code, sign in _CLASSES.items() if chr(code).isalnum()}


class Run(NamedTuple):
    """One part of a pattern."""

    pattern: str
    length: int | None = None  # if it is fixed
    mark: str | None = None  # the one character that it is, if it is no letter or digit


def fine_shape(text: str) -> str:
    """AB-12c becomes AA-99a."""
    return text.translate(_CLASSES)


def coarse_shape(text: str) -> tuple[str, ...]:
    return _shape(text, _DIGITS_APART)


def _shape(text: str, cutter: re.Pattern[str]) -> tuple[str, ...]:
    return tuple(match.lastgroup or match.group() for match in cutter.finditer(text))


def usual_runs(texts: Sequence[str]) -> list[Run] | None:
    """The pattern of most of some distinct texts, if they are codes or amounts."""
    if np.mean([any(map(str.isdigit, text)) or text.isupper() for text in texts]) < _USUAL:
        return None
    apart, mixed, numbers = (_runs(texts, cutter) for cutter in (_DIGITS_APART, _MIXED, _NUMBERS))
    for runs in (apart, mixed):
        parts = [run for run in runs or () if not run.mark]
        has_digits = any("0-9" in run.pattern for run in parts)
        is_code = any(run.length for run in parts) if has_digits and runs is apart else all(r.length for r in parts)
        if parts and is_code:
            return runs
    is_amount = numbers and sum(run.pattern == _NUMBER for run in numbers) >= 1 and len(numbers) <= 6
    return numbers if is_amount else None


def _runs(texts: Sequence[str], cutter: re.Pattern[str]) -> list[Run] | None:
    shapes = [_shape(text, cutter) for text in texts]
    ((usual, count),) = Counter(shapes).most_common(1)
    if count < max(LEAST_TEXTS, _USUAL * len(texts)) or not 0 < len(usual) <= _MOST_RUNS:
        return None
    cut = [[match.group() for match in cutter.finditer(t)] for t, s in zip(texts, shapes, strict=True) if s == usual]
    runs = []
    for sort, parts in zip(usual, zip(*cut, strict=True), strict=True):
        if sort == "digits":
            runs.append(digit_run(parts, is_one_of_several=usual.count("digits") > 2))
        elif sort in ("letters", "mixed"):
            runs.append(_letter_run(parts, "[0-9A-Za-z]" if sort == "mixed" else _LETTER))
        else:
            runs.append(Run(_NUMBER) if sort == "number" else Run(_escaped(sort), 1, sort))
    return runs


def _escaped(mark: str) -> str:
    return f"\\x{ord(mark):02x}" if mark.isascii() else mark


def _usual_length(parts: Sequence[str]) -> int | None:
    ((length, count),) = Counter(map(len, parts)).most_common(1)
    return length if count >= _FIXED * len(parts) else None


def _letter_run(parts: Sequence[str], letter: str) -> Run:
    """Words vary in length. Capitals, and runs of letters and digits, are codes if they do not."""
    are_capitals = np.mean([part.isupper() and part.isascii() for part in parts]) >= _FIXED
    has_digits = np.mean([not part.isalpha() for part in parts]) >= _FIXED
    length = _usual_length(parts)
    if length and letter == _LETTER and are_capitals:
        return Run(f"[A-Z]{{{length}}}", length)
    return Run(f"{letter}{{{length}}}", length) if length and has_digits else Run(f"{letter}+")


def digit_run(parts: Sequence[str], *, is_one_of_several: bool = False) -> Run:
    """A number that counts or measures gets longer as it grows. One that is padded, or names something, does not."""
    length = _usual_length(parts)
    usual = [part for part in parts if len(part) == length]
    if length is None or length > 30:
        return Run("[0-9]+")
    fixed = f"[0-9]{{{length}}}"
    if length > 1 and np.mean([part[0] == "0" for part in usual]) >= 0.02:
        return Run(fixed, length)
    if length < (3 if is_one_of_several else 4) or _grows_through(parts, length):
        return Run("[0-9]+")
    may_overflow = max(usual)[0] >= "5" and not is_one_of_several
    return Run(f"1?{fixed}" if may_overflow else fixed, length)


def _grows_through(parts: Sequence[str], length: int) -> bool:
    """Whether the shorter or the longer numbers carry on from the usual ones, as 998 and 999 do from 1000."""
    least = 10 ** (length - 1)
    usual = [int(part) for part in parts if len(part) == length]
    shorter = [int(part) for part in parts if len(part) < length]
    longer = [int(part) for part in parts if len(part) == length + 1]
    lowest, highest = sum(each < 2 * least for each in usual), sum(each >= 5 * least for each in usual)
    if shorter and lowest and (len(shorter) >= 0.25 * lowest or np.median(shorter) >= 0.9 * least):
        return True
    return bool(longer and highest and np.median(longer) < 25 * least)


def pattern_of(runs: Sequence[Run]) -> str:
    return "^" + "".join(run.pattern for run in runs) + "$"


def repunctuated(text: str, runs: Sequence[Run]) -> str | None:
    """The text in the usual pattern, if only its marks or its case are otherwise: (555) 123-4567 as 555-123-4567."""
    rest, parts = re.sub(r"[\W_]", "", text), []
    if not all(run.length for run in runs):
        return None
    for run in runs:
        if run.mark:
            parts.append(run.mark)
        else:
            part, rest = rest[: run.length], rest[run.length :]
            parts.append(part.upper() if run.pattern.startswith("[A-Z]") else part)
    return "".join(parts) if not rest and re.match(pattern_of(runs), "".join(parts)) else None
