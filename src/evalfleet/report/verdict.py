"""Which model is best, which cannot be told from it, and what would settle the matter."""

import math

from evalfleet.report import stats, wording
from evalfleet.report.figures import ScoreSummary, Verdict
from evalfleet.report.pairs import Pair
from evalfleet.report.series import Series
from evalfleet.report.standings import Standing
from evalfleet.support.text import plural


def reach_verdict(standings: list[Standing], pairs: list[Pair]) -> Verdict:
    pairs = [pair for pair in pairs if pair.a.main_score == pair.scorer == pair.b.main_score]
    verdicts = [_judge(group, pairs) for group in _comparable_groups(standings, pairs)]
    if len(verdicts) == 1:
        return verdicts[0]
    if not verdicts:
        return Verdict(text="There are no models to report on yet.")
    apart = "Models with no examples or score in common are not ranked against each other."
    contests = [verdict.text for verdict in verdicts if len(verdict.ranking) > 1]
    return Verdict(text=" ".join([apart, *contests]), groups=verdicts)


def _comparable_groups(standings: list[Standing], pairs: list[Pair]) -> list[list[Standing]]:
    labels = {standing: place for place, standing in enumerate(standings)}
    for pair in pairs:
        keep, drop = sorted((labels[pair.a], labels[pair.b]))
        if keep != drop:
            labels = {member: keep if label == drop else label for member, label in labels.items()}
    groups: dict[int, list[Standing]] = {}
    for standing, label in labels.items():
        groups.setdefault(label, []).append(standing)
    return list(groups.values())


def _judge(group: list[Standing], pairs: list[Pair]) -> Verdict:
    scorer = group[0].main_score
    if scorer is None:
        return Verdict(text=f"{group[0].model} has no score to go by.", ranking=[group[0].model])

    def height(standing: Standing) -> float:
        mean = standing.series[scorer].summary.mean
        return -math.inf if mean is None else mean

    leader, *rivals = ranked = sorted(group, key=height, reverse=True)
    verdict = Verdict(text="", scorer=scorer, ranking=[standing.model for standing in ranked])
    summary = leader.series[scorer].summary
    if summary.mean is None:
        verdict.text = f"Nothing has been scored on {scorer} yet."
        return verdict
    verdict.leader = leader.model
    if rivals:
        _weigh(verdict, leader, rivals, [pair for pair in pairs if pair.scorer == scorer])
    else:
        verdict.text = _describe_alone(leader.model, scorer, summary)
    return verdict


def _describe_alone(model: str, scorer: str, summary: ScoreSummary) -> str:
    text = f"{model} scores {wording.score(summary.mean)} on {scorer}"
    text += f" over {plural(summary.n, 'example')}"
    if summary.low is not None:
        text += f" (95% interval {wording.score(summary.low)} to {wording.score(summary.high)})"
    return text + (f", with {plural(summary.missing, 'row')} missing." if summary.missing else ".")


def _weigh(verdict: Verdict, leader: Standing, rivals: list[Standing], pairs: list[Pair]) -> None:
    """Fill in the verdict from the leader's pairing with each rival."""
    against = {p.b if p.a is leader else p.a: p for p in pairs if leader in (p.a, p.b)}
    beaten, close = [], []
    for rival in rivals:
        pair = against.get(rival)
        if pair and pair.significant and pair.lead(leader) > 0:
            beaten.append(rival)
        else:
            verdict.tied.append(rival.model)
            close += [pair] if pair and pair.gap.n else []
        if pair and _could_overtake(pair.series(rival), pair.series(leader)):
            verdict.could_overtake.append(rival.model)

    name, scorer = leader.model, verdict.scorer
    if not verdict.tied and not verdict.could_overtake:
        verdict.winner = name
        nearest = against[rivals[0]]
        verdict.text = (
            f"{name} is best on {scorer}. It is ahead of "
            f"{'the runner-up, ' if rivals[1:] else ''}{rivals[0].model}{',' if rivals[1:] else ''}"
            f" by {wording.score(nearest.lead(leader))}, which is more than chance would explain "
            f"({wording.p_equals(nearest.p_adjusted)})."
        )
        return

    opening = "No winner yet" if verdict.could_overtake else "No clear winner"
    sentences = [f"{opening} on {scorer}."]
    if verdict.tied:
        level = any(pair.lead(leader) == 0 for pair in close)
        lead = "" if level else " has the highest score, but"
        sentences.append(f"{name}{lead} cannot be told from {wording.listed(verdict.tied)}.")
    if beaten:
        behind = wording.listed([rival.model for rival in beaten])
        so_far = " on the rows scored so far" if verdict.could_overtake else ""
        sentences.append(f"{'It' if verdict.tied else name} is ahead of {behind}{so_far}.")
    if verdict.could_overtake:
        chasers = wording.listed(verdict.could_overtake)
        sentences.append(f"The missing rows could still put {chasers} level with it or ahead.")
    if close:
        undecided = sum(not pair.significant and pair.gap.n > 0 for pair in pairs)
        sentences.append(_what_would_settle(verdict, leader, close, undecided))
    verdict.text = " ".join(sentences)


def _could_overtake(rival: Series, leader: Series) -> bool:
    return bool(rival.summary.missing or leader.summary.missing) and not leader.stays_above(rival)


def _what_would_settle(verdict: Verdict, leader: Standing, close: list[Pair], tests: int) -> str:
    needs = [(stats.examples_to_settle(pair.gap, tests), pair) for pair in close]
    needed, pair = max(needs, key=lambda need: need[0] or math.inf)
    rival = (pair.b if pair.a is leader else pair.a).model
    shared = plural(pair.gap.n, "example")
    if needed is None:
        return f"It is level with {rival} on {shared}, so there is no gap for more to confirm."
    verdict.examples_needed = needed
    return (
        f"If the gap to {rival} ({wording.score(abs(pair.lead(leader)))} on {shared}) is real, "
        f"about {needed:,} examples in all would show it."
    )
