"""How likely a text is as one of a column's own labels, from the runs of three characters in its other labels."""

import math
from collections import Counter
from collections.abc import Iterable

_START, _END = "\x02\x02", "\x03"
#: An estimate from n cases keeps n / (n + this) of the weight, and the estimate from a shorter context has the rest.
_SMOOTHING = 2.0
_ALPHABET, _FEW_LABELS = 100, 20


def _grams(text: str) -> list[str]:
    """Each character with no, one and two characters before it."""
    padded = _START + text + _END
    return [padded[end - length : end] for end in range(3, len(padded) + 1) for length in (1, 2, 3)]


class Trigrams:
    def __init__(self, texts: Iterable[str]) -> None:
        self._texts = set(texts)
        self._grams = Counter(gram for text in self._texts for gram in _grams(text))
        self._contexts = _contexts_of(self._grams)

    def expected_labels(self, text: str, neighbour: str) -> float:
        """How many of the column's labels would be this very text. A label does not vouch for itself.

        Nor does the neighbour that it may be a slip for, where the labels are so few that it would be all the evidence.
        """
        left_out = (text, neighbour) if len(self._texts) <= _FEW_LABELS else (text,)
        own = Counter(gram for each in left_out if each in self._texts for gram in _grams(each))
        own_contexts, log_chance, chance = _contexts_of(own), 0.0, 1 / _ALPHABET
        for gram in _grams(text):
            seen, cases = self._grams[gram] - own[gram], self._contexts[gram[:-1]] - own_contexts[gram[:-1]]
            chance = (seen + _SMOOTHING * chance) / (cases + _SMOOTHING)
            if len(gram) == 3:
                log_chance, chance = log_chance + math.log(chance), 1 / _ALPHABET
        return len(self._texts) * math.exp(log_chance)


def _contexts_of(grams: Counter[str]) -> Counter[str]:
    contexts = Counter[str]()
    for gram, count in grams.items():
        contexts[gram[:-1]] += count
    return contexts
