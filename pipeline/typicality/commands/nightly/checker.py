"""The steps that `check` and `update --check` share: from new files to their batches' problems."""

import posixpath
from collections.abc import Collection, Sequence

from typicality.batches.case import Case, Findings, ProblemKind
from typicality.batches.history import Batch
from typicality.batches.judge import judge, record
from typicality.batches.kinds.scores import is_suspect
from typicality.commands.cautions import most_to_blame
from typicality.commands.nightly.retyping import turned_to_text, typed_output_columns
from typicality.commands.nightly.seeding import seed_history
from typicality.engine.batches.fault_rates import fault_rates, malformed_rate
from typicality.engine.batches.sampling import Taken
from typicality.engine.batches.survey_pass import Delivery, survey
from typicality.engine.faults.dismissal import dismissal_warnings
from typicality.engine.job import Job
from typicality.engine.thresholds import focus
from typicality.errors import listing
from typicality.model.model import Model
from typicality.model.watch import batches_of
from typicality.progress import redact
from typicality.records import ProblemRecord
from typicality.tables.names import rejoined
from typicality.tables.schema import shard_fields
from typicality.tables.shards import Shard, Unreadable, renamed
from typicality.tables.table import Table

#: The samples of a long backlog would not fit in memory together.
_BATCHES_PER_READ = 100


def announce(job: Job, problems: Sequence[ProblemRecord], remedy: str = "") -> None:
    """One line for each problem. The last ends in the remedy."""
    for problem in problems:
        batch = problem["batch"]
        ending = remedy if problem is problems[-1] else ""
        job.warn(f"{batch}: {problem['message']}{ending}" if batch else problem["message"])


def no_batch(job: Job, earlier: Sequence[str] = ()) -> list[ProblemRecord]:
    latest = f" The latest was {earlier[-1]}." if earlier else ""
    message = redact(f"no new batch has come in {listing(job.settings.paths.input)}.{latest}")
    return [{"kind": ProblemKind.NO_BATCH.value, "column": None, "batch": None, "message": message}]


def as_the_model_knows(job: Job, model: Model, shards: Sequence[Shard]) -> list[Shard]:
    """Accepted renames are undone. A dropped column stays, empty, in an output that names its columns."""
    watch = model.watch
    return [renamed(shard, watch.renamed, watch.dropped if job.settings.writing.keep else ()) for shard in shards]


class Checker:
    def __init__(self, job: Job, model: Model) -> None:
        self._job, self._model, self.history = job, model, model.watch.history
        self._typed = typed_output_columns(job)

    def deliveries(self, shards: Sequence[Shard], damaged: Sequence[Unreadable]) -> list[Delivery]:
        """A batch with a damaged file is not read at all."""
        readable = {shard.file.identity: shard for shard in as_the_model_knows(self._job, self._model, shards)}
        reasons = {each.file.identity: each.reason for each in damaged}
        files, found = [*(each.file for each in shards), *(each.file for each in damaged)], []
        for batch in batches_of(files, self._model.definition, self.history):
            table = Table([readable[name] for name in batch.shards if name in readable])
            refusal = next((reasons[name] for name in batch.shards if name in reasons), None)
            batch.rows = 0 if refusal else table.rows
            batch.contents = [shard.digest for shard in table.shards]
            found.append(Delivery(batch, table, refusal))
        return found

    def read(self, deliveries: Sequence[Delivery]) -> None:
        job, model = self._job, self._model
        job.warn(*dismissal_warnings(job.settings.checking.dismiss, model.definition.variables.features))
        if not any(each.refusal or self._lacking(each) for each in deliveries):
            focus(job, model, Table([shard for each in deliveries for shard in each.table.shards]))
        columns = [name for each in deliveries for name in each.table.columns]
        survey(job, model, deliveries, rejoined(job.settings.fitting.exclude, columns))
        if deliveries and not self.history.batches:
            seed_history(model, deliveries[0].batch)

    def judge(self, deliveries: Sequence[Delivery], accepted: Collection[str] = ()) -> None:
        """Give each batch its problems. One that has none, or is accepted, joins the history before the next."""
        for number, delivery in enumerate(deliveries):
            if number % _BATCHES_PER_READ == 0:
                self.read(deliveries[number : number + _BATCHES_PER_READ])
            case = self.case(delivery)
            problems = judge(case)
            if (
                self._model.method.reads_raw_tables
                and is_suspect(case)
                and all(p.kind is ProblemKind.SCORES for p in problems)
            ):
                with self._job.timing("rules"):
                    case.findings.faults += fault_rates(self._model, delivery, self._job.settings.checking.dismiss)
                problems = judge(case)
            batch = record(case, [each._replace(message=redact(each.message)) for each in problems])
            delivery.taken = Taken()
            if not problems or batch.name in accepted:
                self.history.add(batch)
                self._typed = [each for each in self._typed if each.name not in case.findings.turned_to_text]
        self.history.forget_strangers()

    def case(self, delivery: Delivery) -> Case:
        rule = self._model.flagging
        findings = Findings(
            needed=self._lacking(delivery),
            refusal=delivery.refusal,
            copy_of=self._original(delivery.batch),
            expected_flags=rule.contamination or rule.false_alarm or 0.25,
            max_flagged=self._job.settings.alerting.max_flagged,
            faults=malformed_rate(delivery),
        )
        if delivery.batch.rows and not delivery.refusal:
            findings.turned_to_text = turned_to_text(self._job, self._model, delivery.table, self._typed)
        if delivery.counts.rows_flagged > 2 * findings.expected_flags * delivery.batch.rows or findings.max_flagged:
            findings.blamed = most_to_blame(self._model, delivery.counts)
        return Case(delivery.batch, self.history, findings)

    def _lacking(self, delivery: Delivery) -> list[str]:
        layouts = {id(shard.schema): shard for shard in delivery.table.shards if shard.rows}.values()
        fields = list(map(shard_fields, layouts))
        return [name for name in self._model.scoring.names if not all(each.find(name) for each in fields)]

    def _original(self, batch: Batch) -> str | None:
        absorbed = {entry.digest: name for name, entry in self._model.shards.items() if entry.rows}
        if not batch.contents or not all(digest in absorbed for digest in batch.contents):
            return None
        name = absorbed[batch.contents[0]]
        return next((each.name for each in self.history.batches if name in each.shards), posixpath.basename(name))

    def absence(self, deliveries: Sequence[Delivery]) -> list[ProblemRecord]:
        """The problem of a run that was to find a new batch."""
        if deliveries or not self._job.settings.expecting.expect_batch:
            return []
        came = [batch for batch in [*self.history.batches, *self.history.held] if batch.shards]
        if all(batch.day is not None for batch in came):
            came.sort(key=lambda batch: batch.day or 0)
        return no_batch(self._job, [batch.name for batch in came])
