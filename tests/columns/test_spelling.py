"""Which rare labels are taken for another form of a common one, or for a slip."""

import numpy as np
import pytest

from typicality.columns.census import Labels
from typicality.columns.spelling import Likeness, Speller


def twin(rare, common, others=0):
    texts = [common, rare, *(f"name {k}" for k in range(others))]
    counts = np.array([500.0, *[1.0] * (1 + others)])
    found = Speller(Labels(np.arange(len(texts), dtype=float), counts, texts, True)).twin(rare, 1)
    return found and found.likeness


@pytest.mark.parametrize(("rare", "common"), [("Ca", "CA"), ("newyork", "New York"), ("St Louis", "St. Louis")])
def test_case_spacing_and_punctuation_are_only_form(rare, common):
    assert twin(rare, common) == Likeness.FORM


@pytest.mark.parametrize(("rare", "common"), [("Nantse", "Nantes"), ("Calfornia", "California"), ("Lyonn", "Lyon")])
def test_one_edit_is_a_slip(rare, common):
    assert twin(rare, common) == Likeness.SLIP


@pytest.mark.parametrize(
    ("rare", "common"),
    [
        ("Terry", "Perry"),
        ("West Baton Rouge", "East Baton Rouge"),
        ("Austria", "Australia"),
        ("A17", "A18"),
        ("1.5 mg", "15 mg"),
        ("ATK", "ATL"),
        ("Grade A+", "Grade A"),
        ("<5", ">5"),
        ("Ward III", "Ward II"),
        ("किला", "केला"),
    ],
)
def test_labels_that_mean_something_else_are_no_twins(rare, common):
    assert twin(rare, common) is None


def test_among_many_rare_names_a_short_word_needs_more_evidence():
    assert (twin("Marian", "Marion", 100), twin("Calfornia", "California", 100)) == (Likeness.NEAR, Likeness.SLIP)
