"""What is said of rows is true of them, a guess is worded as one, and a value that peers share is not blamed."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import typicality
from tests.detection.local.claims import Claims
from tests.detection.local.making import sales
from tests.rules.claims import check_fault_claims

ANSWERS = ["label", "fault_kind", "fault_column", "true_value"]


def suspects(frame, **options):
    return typicality.scan(frame, **options).suspects.set_index("row")


@pytest.mark.parametrize(("folder", "exclude"), [("raw", []), ("planted", ANSWERS)])
def test_every_claim_about_real_tables_holds(shared, tmp_path, folder, exclude):
    checked, of_faults = Counter(), Counter()
    for path in sorted((shared / "data" / folder).glob("*.*")):
        result = typicality.scan(path, out=tmp_path / path.stem, exclude=exclude)
        checked += Claims(result).check_all()
        of_faults += check_fault_claims(result)
    assert all(of_faults[claim] >= 10 for claim in ("range", "order", "link" if exclude else "label")), of_faults
    assert all(checked[claim] >= 10 for claim in ("value", "tally", "rarity", "usual range", "blame", "side")), checked


def pets(rows=3000):
    random = np.random.default_rng(0)
    species = random.choice(["Cat", "Dog"], rows)
    breed = np.char.add(species, random.choice(list("abcdefgh"), rows))
    weight = np.where(species == "Cat", 4, 20) * random.lognormal(0, 0.15, rows)
    return pd.DataFrame(
        {"species": species, "breed": breed, "weight": weight.round(1), "age": random.gamma(3, 2, rows)}
    )


def test_a_species_is_not_blamed_where_its_whole_breed_has_it():
    frame = pets()
    frame.loc[:3, ["species", "breed", "weight"]] = "Pig", "Potbelly", 4.1
    frame.loc[9, ["species", "breed", "weight"]] = "Dog", "Cata", 4.0
    found = suspects(frame, top=60)
    pigs = found[found.index <= 3]
    assert len(pigs) and not {"Cat", "Dog"} & set(pigs.expected) and "species" not in set(pigs.reason)
    cats = (frame.breed == "Cata").sum()
    assert found.note[9] == f'species is "Dog", but of the {cats} fitted rows with this breed, {cats - 1} have "Cat"'


def test_a_number_is_not_blamed_where_the_other_rows_of_its_category_are_near_it():
    random = np.random.default_rng(0)
    state = random.integers(0, 20, 6000)
    frame = pd.DataFrame({"state": np.char.add("S", state.astype(str)), "size": random.normal(9, 1, 6000)})
    frame["longitude"] = (-120 + 2 * state + random.normal(0, 0.5, 6000)).round(2)
    frame.loc[:2, "state"], frame.loc[:2, "longitude"] = "Guam", [144.6, 144.7, 144.9]
    frame.loc[5, "longitude"] = 95.0
    found = suspects(frame)
    assert found.note[0].endswith("longitude is 144.6, and of the 3 fitted rows with this state, 3 have 144.6 to 144.9")
    assert (found.reason[0], pd.isna(found.expected[0]), found.reason[5]) == ("state", True, "longitude")


def test_a_rare_label_whose_rows_are_alike_is_given_no_correction():
    frame = sales().assign(size=np.random.default_rng(5).choice(list("SML"), 3000))
    rows = frame.index[(frame.depot == "Lyon") & (frame.grade == "premium")][:5]
    frame.loc[rows, "size"] = "XXL"
    found = suspects(frame, robust=False).loc[rows]
    assert set(found.note) == {'size is "XXL", which only 5 fitted rows have'} and found.expected.isna().all()


def test_counts_from_a_sample_and_from_a_group_say_so():
    frame = sales(140_000)[["grade", "depot", "country", "days"]]
    frame.loc[7, ["depot", "country"]] = "Porto", "Italy"
    assert " sampled rows with this " in suspects(frame, top=5, robust=False).note[7]
    assert " fitted rows in its group with this " in suspects(frame[:3000], by="grade", robust=False).note[7]


def test_a_value_is_too_high_only_if_it_is_high_for_its_column_too():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"dew": random.normal(60, 12, 3000).round(1), "wind": random.normal(size=3000)})
    frame["humidity"] = (frame.dew + random.normal(0, 0.05, 3000)).round(1)
    frame["echo"] = (frame.dew + random.normal(0, 0.05, 3000)).round(1)
    frame.loc[0, ["dew", "echo", "humidity"]] = 24.0, 24.0, 30.0
    assert frame.humidity[0] < frame.humidity.quantile(0.01)
    findings = typicality.scan(frame, robust=False).findings.set_index("row").finding
    assert findings[0] == "humidity is high for the rest of its row"


def test_a_correction_that_the_rest_of_the_row_rules_out_is_not_offered():
    random = np.random.default_rng(3)
    service, weight = random.choice(["road", "air", "rail"], 1000), random.uniform(2, 40, 1000).round(1)
    rate = pd.Series(service).map({"road": 1.5, "air": 4, "rail": 1})
    frame = pd.DataFrame({"service": service, "weight": weight, "volume": weight * random.normal(3, 0.15, 1000)})
    frame["price"] = ((5 + weight * rate) * random.normal(1, 0.03, 1000)).round(2)
    frame.loc[0] = "road", 40.4, 121.0, 67.5
    assert "service" not in set(suspects(frame, top=50).reason)


@pytest.mark.parametrize(
    ("label", "ending"),
    [
        ("Orle\u0301ans", '"Orléans" (its accent is encoded differently)'),
        ("Orléans ", '"Orléans" (its spaces differ)'),
        ("Orl\u200béans", '"Orléans" (it has U+200B zero width space)'),
        ("Orlé\u0430ns", '"Orléans" (it has U+0430 cyrillic small letter a)'),
        ("OrlÃ©ans", '"Orléans" (it was decoded in the wrong encoding)'),
        ("Orl\ufffdans", '"Orléans"'),
        ("ORLEANS", '"Orléans"'),
        ("Orléasn", '"Orléans"'),
    ],
)
def test_a_misspelling_says_how_it_differs_if_that_cannot_be_seen(label, ending):
    frame = sales(1000).replace("Lyon", "Orléans")
    frame.loc[row := frame.index[frame.depot == "Orléans"][0], "depot"] = label
    assert suspects(frame).note[row].endswith(f"which looks like a misspelling of {ending}")


@pytest.mark.parametrize("label", ["Terry", "Perry B", "Perri"])
def test_a_rare_name_is_no_misspelling_of_a_common_one_from_another_place(label):
    frame = sales(2000).replace("Lyon", "Perry")
    frame.loc[row := frame.index[frame.country == "Italy"][0], "depot"] = label
    found = suspects(frame)
    assert "misspelling" not in found.note[row] and found.expected[row] != "Perry"


def test_a_gap_that_may_run_either_way_is_told_the_way_that_it_runs():
    random = np.random.default_rng(0)
    due = pd.Timestamp("2026-01-01") + pd.to_timedelta(random.integers(0, 10**7, 2000), "s")
    frame = sales(2000).assign(due=due, arrived=due + pd.to_timedelta(random.normal(300, 600, 2000).round(), "s"))
    frame.loc[4, "arrived"] = frame.due[4] - pd.Timedelta(hours=9)
    found = typicality.scan(frame).findings.set_index("row").loc[4]
    assert found.finding == "arrived is too long before due"
    assert found.note.startswith("arrived is 9 h before due, where the model expects ") and " before to " in found.note
