"""The rate of each kind of fault in a batch's sample, beside that in the training rows.

Learning and applying the rules costs more than scoring does, so it is done only for a batch with many flagged rows.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from typicality.batches.case import FaultRate
from typicality.engine.batches.sampling import in_one_chunk
from typicality.engine.batches.survey_pass import Delivery
from typicality.engine.faults.block_rows import BlockRows, Widening
from typicality.engine.faults.checking import Pending, by_column, with_values
from typicality.engine.faults.dismissal import is_dismissed
from typicality.engine.reading.blocks import TableBlock
from typicality.model.model import Model
from typicality.records import FaultKind
from typicality.rules.rulebook import Rulebook, RuleBreak
from typicality.settings import Dismissal


def fault_rates(model: Model, delivery: Delivery, dismissals: Sequence[Dismissal]) -> list[FaultRate]:
    rulebook = model.rulebook or Rulebook.learn(model.fit, model.definition.variables.by)
    sample = in_one_chunk(delivery.taken.samples)
    if not sample.num_rows:
        return []
    block = TableBlock.of(0, sample, model.scoring)
    detectors = dict(model.detectors.of(model.scored_keys))
    scores = np.full(sample.num_rows, np.nan)
    for group, rows, x in block.groups():
        scores[slice(None) if rows is None else rows] = detectors[model.fit.served_by(group)].score(x)
    checked = BlockRows(block, scores, Widening(rulebook.columns, model.scoring, [], detectors))
    counts, examples = Counter[tuple[str | None, str]](), dict[tuple[str | None, str], Pending]()
    for column, findings in by_column(rulebook.check(checked)).items():
        for suspect in with_values(findings, None if column is None else checked.cells(column), 0):
            if not is_dismissed(dismissals, *(key := _key(rulebook, suspect)), suspect.value):
                counts[key] += len(suspect.found.rows)
                examples.setdefault(key, suspect)
    if not counts:
        return []
    findings, trained_rows = rulebook.check_training(model.fit)
    trained = Counter[tuple[str | None, str]]()
    for finding in findings:
        trained[_key(rulebook, finding)] += len(finding.found.rows)
    return [
        FaultRate(*key, count, sample.num_rows, trained[key] / trained_rows, _note(rulebook, examples[key]))
        for key, count in counts.items()
    ]


def malformed_rate(delivery: Delivery) -> list[FaultRate]:
    """The reader counts these, with every method."""
    table = delivery.table
    return (
        [FaultRate(None, FaultKind.MALFORMED_ROW.value, table.malformed, table.rows, 0.0, "")]
        if table.malformed
        else []
    )


def _key(rulebook: Rulebook, each: Pending | RuleBreak) -> tuple[str | None, str]:
    column = None if each.found.column is None else rulebook.columns[each.found.column].name
    return column, rulebook.rules[each.rule].kind.value


def _note(rulebook: Rulebook, suspect: Pending) -> str:
    return rulebook.rules[suspect.rule].note(suspect.found, suspect.value, rulebook.training_counts(suspect.rule))
