"""`check`: judge some batches against those that a model has seen, and change nothing."""

from typicality.batches.judge import unchecked
from typicality.commands.nightly.checker import Checker, announce
from typicality.commands.result import Result, build_result
from typicality.commands.steps import apply_given_rule, required
from typicality.engine.counts import Counts
from typicality.engine.job import Job
from typicality.engine.reading.inputs import open_each
from typicality.errors import InputError
from typicality.model.file import load_model
from typicality.model.ledger import is_unchanged
from typicality.model.lineage import follow
from typicality.records import RunRecord
from typicality.tables.discover import list_inputs


def check(job: Job) -> Result:
    """Files that the model has absorbed are passed over, so that a job's whole input can be given."""
    if job.settings.flagging.top:
        raise InputError("--top flags the same number of rows in any batch, so check has no use for it.")
    place, expects = required(job, "model"), job.settings.expecting.expect_batch
    inputs = list_inputs(job.settings.paths.input, job.settings.running.storage, may_be_empty=expects)
    model = load_model(place, job.spread)
    followed = follow(inputs, model.shards, [])
    job.warn(*inputs.warnings)
    files = [
        *(file for file in inputs.files if not file.logged and not is_unchanged(file, model.shards)),
        *followed.new,
    ]
    shards, damaged = open_each(job, files)
    known = {(name, entry.digest) for name, entry in model.shards.items()}
    shards = [shard for shard in shards if (shard.file.identity, shard.digest) not in known]
    apply_given_rule(job, model)
    checker = Checker(job, model)
    deliveries = checker.deliveries(shards, damaged)
    notes = unchecked(checker.history)
    checker.judge(deliveries)
    problems = [problem for each in deliveries for problem in each.batch.problems] + checker.absence(deliveries)
    announce(job, problems)
    counts = Counts.total(each.counts for each in deliveries)
    fields = RunRecord(
        model=str(place),
        shards_read=len(shards),
        rows_read=sum(shard.rows for shard in shards),
        rows_scored=counts.rows_scored,
        rows_flagged=counts.rows_flagged,
        rows_skipped=counts.rows - counts.rows_scored,
        batches_checked=[each.batch.name for each in deliveries],
        problems=problems,
        unchecked=notes,
        alert=bool(problems),
    )
    return build_result(job, model, fields)
