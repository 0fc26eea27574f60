"""Turn a flagging rule into thresholds, reading the scores again only when the sample cannot."""

import math
from functools import partial

import numpy as np

from typicality.christoffel.arrays import HUGE
from typicality.detection.block import WHOLE, Key
from typicality.detection.calibration import TIE
from typicality.detection.tails import NO_SCORES, Highest, TailSearch, unresolved
from typicality.engine.counts import Counts
from typicality.engine.decide import GroupScorers, TopThreshold
from typicality.engine.job import Job
from typicality.engine.reading.source import Source
from typicality.model.definition import Variables
from typicality.model.describe import group_listing
from typicality.model.model import Model
from typicality.progress import log
from typicality.settings import DEFAULT_CONTAMINATION, Flagging, Writing
from typicality.tables.table import Table
from typicality.tables.tasks import Task, plan_tasks

#: Up to here, factoring every group takes under a second. One takes as long as reading so many keys.
_MANY_GROUPS, _ROWS_PER_FACTORING = 500, 20_000
#: The default rule flags up to so many plainly wrong rows, however small the table.
GRAVE_ROWS = 10


def set_first_thresholds(job: Job, model: Model, training: Table | None) -> None:
    """The default rule of a method whose scores say when a row is wrong does not let a few such rows pass."""
    flagging, grave = job.settings.flagging, model.fit.grave
    if grave is None or flagging.given():
        return set_thresholds(job, model, flagging.or_default(), training)
    set_thresholds(job, model, flagging.or_default(), training, may_flag_none=False)
    missed = wrong = 0.0
    for key in [key for key, threshold in model.thresholds.items() if threshold > grave]:
        scores, rows = model.calibrations[key], model.fit.calibrating[key].rows
        few = scores.threshold(min(GRAVE_ROWS / rows, 0.5))
        threshold = min(model.thresholds[key], max(few, grave))
        if model.fit.has_stray_words:  # They all score alike, and thirty must not go unflagged for being over ten.
            threshold = max(scores.taking_in_ties(threshold, DEFAULT_CONTAMINATION), grave)
        model.thresholds[key] = threshold
        wrong = max(wrong, scores.share_above(grave))
        missed += rows * (scores.share_above(grave) - scores.share_above(model.thresholds[key]))
    if missed >= 1:
        job.warn(
            f"about {missed:,.0f} more rows look plainly wrong than are flagged by default. "
            f"To flag them too, give --contamination {min(math.ceil(wrong * 200) / 200, 0.5):g}."
        )
    return None


def set_thresholds(
    job: Job, model: Model, flagging: Flagging, training: Table | None, *, may_flag_none: bool = True
) -> None:
    """Give a model its rule. `training` is the whole of its training rows, if they can be read again."""
    model.set_rule(flagging)
    summaries = {key: model.fit.calibrating[key] for key in model.scored_keys}
    samples = {key: summary.sample for key, summary in summaries.items()}
    alarm = flagging.false_alarm
    if small := [key for key, sample in samples.items() if alarm and alarm < 1 / (len(sample) + 1)]:
        least = 1 / (max(len(samples[key]) for key in small) + 1)
        job.warn(f"--false-alarm {alarm:g} can flag nothing{_where(model, small)}: no p-value is below {least:.2g}.")
    if not (share := flagging.contamination):
        return
    if may_flag_none and (small := [key for key in samples if share * summaries[key].support <= 0.5]):
        job.warn(
            f"--contamination {share:g} is under half a row{_where(model, small)}, so only a row that outscores "
            "every training row is flagged there. Raise it, or use --top."
        )
    keys = [key for key in unresolved(summaries, share) if key != WHOLE]
    if keys and training is None:
        job.warn(
            f"the threshold for --contamination {share:g} rests on about "
            f"{share * min(len(samples[key]) for key in keys):.0f} sampled rows above it, so the flagged share "
            "is rough. A fresh fit without a window sets it from all the rows."
        )
    elif keys and training:
        log.info("the sample cannot resolve a share of %g, so one more read sets the threshold", share)
        searches = {k: TailSearch.plan(model.detectors[k], share * model.summaries[k].rows, len(keys)) for k in keys}
        source = Source.of(training, model.scoring, strict=job.settings.reading.strict)
        tasks = plan_tasks(training.shards, job.runner.threads, len(source.schema))
        counts = {key: search.length for key, search in searches.items()}
        tails = job.read("threshold", _tails, tasks, (source, searches), partial(_merge_tails, counts))
        model.thresholds |= {key: searches[key].threshold(tail) for key, tail in tails.items()}


def _where(model: Model, keys: list[Key]) -> str:
    return (
        f" in the groups {group_listing(model, ['(the others)' if key == WHOLE else key for key in keys])}"
        if model.definition.variables.by
        else ""
    )


def _tails(task: Task, shared: tuple[Source, dict[Key, TailSearch]]) -> dict[Key, Highest]:
    source, searches = shared
    tails = dict.fromkeys(searches, NO_SCORES)
    for block in source.blocks(task):
        for key, rows, x in block.groups():
            if key in searches:
                rows = np.arange(x.shape[1]) if rows is None else rows
                tails[key] = searches[key].add(tails[key], x, block.position, rows)
    return tails


def _merge_tails(counts: dict[Key, int], parts: list[dict[Key, Highest]]) -> dict[Key, Highest]:
    return {key: Highest.of([part[key] for part in parts], count) for key, count in counts.items()}


def focus(job: Job, model: Model, table: Table) -> None:
    """With many groups, find those that a table holds, so that the others are never factored."""
    by = model.definition.variables.groups
    if by and len(model.detectors) > max(_MANY_GROUPS, table.rows / _ROWS_PER_FACTORING):
        source = Source.of(table, Variables((), (), by), strict=job.settings.reading.strict) if table.rows else None
        tasks = plan_tasks(table.shards, job.runner.threads, 1)
        model.present = job.read("groups", _keys, tasks, (source, set(model.detectors)), _union) if source else set()


def _keys(task: Task, shared: tuple[Source, set[Key]]) -> set[Key]:
    (source, known), found = shared, set()
    for block in source.blocks(task):
        assert block.codes is not None
        found |= {block.keys[code] for code in np.unique(block.codes).tolist()} & known
    return found


def _union(parts: list[set[Key]]) -> set[Key]:
    return set().union(*parts)


def rank_top(job: Job, model: Model, table: Table, count: int) -> TopThreshold:
    """Find the N-th highest score of a table, over all groups. The model's rule becomes that threshold."""
    log.info("--top needs one more read, to rank the scores")
    model.set_rule(Flagging(threshold=HUGE))
    writing = Writing(score_missing=job.settings.writing.score_missing)
    source = Source.of(table, model.scoring, strict=job.settings.reading.strict)
    tasks = plan_tasks(table.shards, job.runner.threads, len(source.schema))
    scorers = GroupScorers(
        model.scorers(writing), source.variables.features, writing, flags_malformed=model.method.reads_raw_tables
    )
    top = job.read("rank", _top, tasks, (source, scorers, count), partial(Highest.of, count=count))
    if len(top.scores) < count:
        job.warn(f"--top {count:,} flags every scored row, as there are only {len(top.scores):,}.")
    last = TopThreshold(float(top.scores[-1]), int(top.positions[-1])) if len(top.scores) else TopThreshold(HUGE, -1)
    model.set_rule(Flagging(threshold=last.score * (1 - TIE)))
    return last


def _top(task: Task, shared: tuple[Source, GroupScorers, int]) -> Highest:
    (source, scorers, count), top = shared, NO_SCORES
    for block in source.blocks(task):
        scores = scorers.decide(block, Counts()).scores
        top = top.then(scores, block.position + np.arange(len(scores)), count)
    return top
