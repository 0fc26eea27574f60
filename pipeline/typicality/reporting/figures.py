"""The charts and tables of the score distribution, the evaluation and the drift."""

from typing import NamedTuple

import numpy as np

from typicality.records import Evaluation
from typicality.reporting import text
from typicality.reporting.charts import Axis, Chart
from typicality.reporting.subject import Subject
from typicality.reporting.survey import EDGES, Survey

_BARS = 70
#: The distribution stops this many bins past the threshold, so that one wild score cannot flatten it.
_TAIL_BINS = 5 * 40
_OTHER_SHARES = (10, 5, 2, 0.5, 0.2, 0.1, 0.01)
_DRAWN_GROUPS = 5


def distribution(subject: Subject, survey: Survey) -> Chart | None:
    rows, flagged, _ = survey.counts
    if not len(filled := np.flatnonzero(rows)):
        return None
    middle = int(np.searchsorted(np.cumsum(rows), rows.sum() / 2))
    anchor = int(np.searchsorted(EDGES, subject.line, side="right")) if subject.line else middle
    anchor = int(np.clip(anchor, filled[0] - _TAIL_BINS, filled[-1] + _TAIL_BINS))
    first = min(max(filled[0], min(anchor, middle) - _TAIL_BINS), anchor - 1)
    last = max(min(filled[-1], max(anchor, middle) + _TAIL_BINS), anchor)
    step = (last - first) // _BARS + 1
    # A bar starts at the threshold, as nearly as the bins allow.
    bounds = np.arange(first - (first - anchor) % step, last + step + 1, step).clip(1, len(EDGES))
    edges, starts = np.log10(EDGES[bounds - 1]), [0, *bounds[1:-1]]
    heights = [np.log10(np.add.reduceat(counts, starts).clip(0.01)) for counts in (rows, flagged)]
    name = "score ÷ its group’s threshold" if subject.relative else "score"
    x = Axis.logarithmic(f"{name} (log scale)", edges[0], edges[-1], "×" * subject.relative)
    chart = Chart("Scores", x, Axis.logarithmic("rows (log scale)", -0.3, max(heights[0].max(), 1) + 0.4))
    for style, tops in zip(("usual", "flagged"), heights, strict=True):
        chart.bars(style, edges[:-1], edges[1:], tops)
    chart.legend = [("usual", "not flagged"), ("flagged", "flagged")][subject.scores.only_outliers :]
    if subject.line and x.low <= np.log10(subject.line) <= x.high:
        about = "≈ " * ("false_alarm" in subject.record["rule"])
        name = "threshold" if subject.relative else f"threshold {about}{text.number(subject.line)}"
        chart.rule = round(100 * float(x.share(np.log10(subject.line))), 2), name
    for side, beyond in (("first", rows[: bounds[0]].sum()), ("last", rows[bounds[-1] :].sum())):
        if beyond:
            chart.caption += f"The {side} bar includes {text.counted(beyond)} beyond the end of the axis. "
    return chart


class OtherThreshold(NamedTuple):
    threshold: str
    rows: int
    caught: int  # of the labelled outliers
    current: bool  # whether it is the run's own


class PastUpdate(NamedTuple):
    number: int
    finished: str
    rows_scored: int
    rows_flagged: int
    ratio: float  # its mean score, as a multiple of the expected one
    most_flagged: str  # the group


def other_thresholds(subject: Subject, survey: Survey) -> list[OtherThreshold]:
    """Exact counts above round thresholds that flag several times more, or fewer, rows than the run did."""
    rows, _, outliers = (counts.sum() - np.cumsum(counts)[:-1] for counts in survey.counts)
    flagged, scored = survey.flagged.total(), subject.totals["rows_scored"]
    usable = np.flatnonzero((rows > 0) & (rows < survey.scored.total()))
    options = {}
    for factor in _OTHER_SHARES if len(usable) else ():
        wanted = factor * (flagged or 0.01 * scored)
        k = usable[np.argmin(np.abs(np.log(rows[usable] / wanted)))]
        options[int(rows[k])] = text.number(EDGES[k]) + ("×" if subject.relative else ""), int(outliers[k])
    own = "1×" if subject.relative else text.rounded(subject.line, "≈ ") if subject.line else "per group"
    own = "by rank" if subject.record["settings"].get("top") else own
    own = "varied" if subject.record["command"] == "update" and subject.model.history else own
    options[flagged] = "by p-value" if "false_alarm" in subject.record["rule"] else own, survey.caught
    return [
        OtherThreshold(threshold, count, caught, current=count == flagged)
        for count, (threshold, caught) in sorted(options.items(), reverse=True)
    ]


def evaluation_charts(evaluation: Evaluation, survey: Survey) -> list[Chart]:
    groups = sorted((g for g in evaluation["groups"] if g["curve"]), key=lambda group: -group["outliers"])
    curves = [(f"series{k}", text.group_name(g["group"]), g["curve"]) for k, g in enumerate(groups[:_DRAWN_GROUPS])]
    curves.append(("overall", "all rows", evaluation["curve"]))
    found = "labelled outliers found"
    least = max(np.log10(100 / evaluation["rows"]), -3)
    share = Axis.logarithmic("rows flagged (log scale)", min(least, 0), 2.05, "%")
    paper = Chart("Outliers found against rows flagged", share, Axis.percent(found))
    chance = np.linspace(share.low, 2, 60)
    paper.line("chance", chance, 10**chance / 100)
    precision = Chart("Precision against recall", Axis.percent(found), Axis.percent("flags that are right"))
    precision.line("chance", [0, 1], [evaluation["outliers"] / evaluation["rows"]] * 2)
    for style, _, curve in curves:
        assert curve is not None
        paper.line(style, np.log10(curve["flagged"]) + 2, curve["recall"])
        # Steps, whose area is the average precision.
        precision.line(style, np.repeat([0, *curve["recall"]], 2)[1:-1], np.repeat(curve["precision"], 2))
    legend = [(f"stroke {style}", name) for style, name, _ in curves] + [("stroke chance", "chance")]
    if flagged := survey.flagged.total():
        recall = survey.caught / evaluation["outliers"]
        paper.dots("flagged big", [np.log10(100 * flagged / survey.scored.total())], [recall])
        precision.dots("flagged big", [recall], [survey.caught / flagged])
        legend.append(("dot flagged", "this run"))
    paper.legend = precision.legend = legend
    return [paper, precision]


def updates(subject: Subject) -> list[PastUpdate]:
    """The past updates that scored rows."""
    found = []
    for number, entry in enumerate(subject.model.history, 1):
        groups = [group for group in entry["drift"] if group["mean_score"]]
        if rows := sum(group["rows_scored"] for group in groups):
            ratios = [(group["mean_score"] or 0) / group["expected_mean_score"] for group in groups]
            ratio = sum(each * (group["rows_scored"] / rows) for each, group in zip(ratios, groups, strict=True))
            worst = max(groups, key=lambda group: group["rows_flagged"])
            most = text.group_name(worst["group"]) if worst["rows_flagged"] else "–"
            found.append(
                PastUpdate(number, entry["finished"], entry["rows_scored"], entry["rows_flagged"], ratio, most)
            )
    return found


def drift_charts(subject: Subject, entries: list[PastUpdate]) -> list[Chart]:
    if not entries:
        return []
    numbers = [entry.number for entry in entries]
    ticks = [(float(k), str(k)) for k in numbers[:: len(numbers) // 8 + 1]]
    x = Axis("update", numbers[0] - 0.5, numbers[-1] + 0.5, ticks)
    shares = [entry.rows_flagged / entry.rows_scored for entry in entries]
    rule = subject.record["rule"]
    asked = rule.get("contamination") or rule.get("false_alarm")
    ratios = np.log10([entry.ratio for entry in entries])
    times = Axis.logarithmic("mean ÷ expected (log scale)", min(*ratios, -0.2) - 0.1, max(*ratios, 0.2) + 0.1, "×")
    flagged = Chart("New rows flagged", x, Axis.percent("share flagged", 1.1 * max(*shares, asked or 0.001)))
    mean = Chart("Mean score of new rows", x, times)
    for chart, values, expected in ((flagged, shares, asked), (mean, ratios, 0)):
        if expected is not None:
            chart.line("chance", [x.low, x.high], [expected] * 2)
            chart.legend = [("stroke chance", "expected without drift")]
        chart.line("overall", numbers, values)
        chart.dots("overall", numbers, values)
    return [flagged, mean]
