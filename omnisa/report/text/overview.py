"""The overview: the report's opening sentences, which compare its models and outputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from omnisa.analysis.comparison import reference_rows
from omnisa.analysis.direction import direction, main_effect
from omnisa.analysis.findings import Finding
from omnisa.report.text import omnivory
from omnisa.report.text.formatting import listed, name_of, percent
from omnisa.report.text.names import Names, legend_labels
from omnisa.report.text.sentences import MAX_LEADERS, in_prose

MAX_GROUPS = 3  # sets of models or outputs that are compared
MAX_MODELS_NAMED = 4  # or pairs of models, in the sentences on omnivory
MIN_SHIFT = 0.05  # of a share; a smaller one may be significant, but is not worth the first lines
MAX_MINOR_SHARE = 0.1
# By the least rank correlation that earns the words.
AGREEMENT = {
    0.9: "agree closely",
    0.7: "mostly agree",
    0.4: "partly agree",
    -np.inf: "hardly agree",
}


def compared(findings: Sequence[Finding]) -> list[list[Finding]]:
    """Groups of findings to compare: the models of each shared output, or else all outputs."""
    known = [f for f in findings if f.estimate and not (f.auxiliary or f.spec.series)]
    by_output: dict[str, list[Finding]] = {}
    for finding in known:
        by_output.setdefault(finding.output, []).append(finding)
    groups = [group for group in by_output.values() if len(group) > 1] or [known]
    return [group for group in groups if len(group) > 1][:MAX_GROUPS]


def on_omnivory(findings: Sequence[Finding]) -> list[Finding]:
    """The findings on what omnivory does; none if there is one output, whose answer says it."""
    own = [finding for finding in findings if finding.output in finding.subject.outputs]
    return [finding for finding in own if len(own) > 1 and omnivory.effects(finding)]


def kinds_in_common(group: Sequence[Finding]) -> list[str]:
    """The kinds of factor to compare by: the finest if all share it, or else types and levels."""
    meanings = [(f.finest, {k: p.description for k, p in f.subject.varied.items()}) for f in group]
    if all(one == meanings[0] for one in meanings):
        return [group[0].finest]
    return [k for k in ("type", "level") if all(len(f.index(k, "share")) > 1 for f in group)]


def _leader(finding: Finding, kind: str) -> str | None:
    """The leading factor; None unless the intervals set it apart from the next."""
    if kind == finding.finest:
        ranking = finding.ranking
        return ranking.index[0] if ranking["rank_high"].iloc[0] == 1 else None
    shares = finding.index(kind, "share").sort_values("estimate", ascending=False)
    return shares.index[0] if (shares["high"].iloc[1:] < shares["low"].iloc[0]).all() else None


def _shift(before: Finding, after: Finding, kind: str) -> pd.DataFrame:
    """The shares whose intervals do not overlap, from the greatest loss to the greatest gain."""
    old, new = before.index(kind, "share").align(after.index(kind, "share"), fill_value=0.0)
    table = pd.DataFrame({"old": old["estimate"], "new": new["estimate"]})
    table["gain"] = table["new"] - table["old"]
    sure = (new["low"] > old["high"]) | (old["low"] > new["high"])
    return table[sure & (table["gain"].abs() > MIN_SHIFT)].sort_values("gain")


def _in_pairs(some: int, count: int) -> str:
    which = "all" if some == count else f"{some} of the"
    return f" in {which} {count} pairs of models that differ in it" if count > 1 else ""


@dataclass(frozen=True)
class _Comparison:
    """Sentences that compare the findings of several models, or of several outputs."""

    group: Sequence[Finding]
    for_readers: bool

    def names(self) -> Names:
        return Names(self.group[0], self.for_readers)

    @property
    def of_models(self) -> bool:
        return len({finding.output for finding in self.group}) == 1

    def member(self, finding: Finding) -> str:
        place = next(k for k, one in enumerate(self.group) if one is finding)
        return legend_labels(self.group, self.for_readers)[place]

    def among(self, some: Sequence[Finding]) -> str:
        word, count = "in" if self.of_models else "for", len(self.group)
        things = "models" if self.of_models else "outputs"
        if len(some) == count:
            return f"{word} {'both' if count == 2 else f'all {count}'} {things}"
        if len(some) > 2:
            return f"{word} {len(some)} of the {count} {things}"
        return f"{word} {listed(list(map(self.member, some)))}"

    def factor(self, kind: str, name: str, explained: bool = False) -> str:
        own = kind == "parameter"
        return self.names().factor(kind, name, explained) if own else in_prose(kind, name)

    def leaders(self, kind: str) -> str:
        led: dict[str | None, list[Finding]] = {}
        for finding in self.group:
            led.setdefault(_leader(finding, kind), []).append(finding)
        order = sorted(led, key=lambda name: (name is None, -len(led[name])))
        who = (self.factor(kind, name, True) if name else f"no one {kind}" for name in order)
        parts = [f"{a} leads {self.among(led[name])}" for a, name in zip(who, order, strict=True)]
        opening = f"For {self.names().output}" if self.of_models else "Across the outputs"
        return f"{opening}{'' if kind == 'parameter' else f', by {kind}'}: {'; '.join(parts)}."

    def leaders_direction(self) -> Iterator[str]:
        """Say in which direction the parameter acts that leads most often."""
        leaders = [name for f in self.group if (name := _leader(f, "parameter"))]
        if not leaders:
            return
        name, trends = max(leaders, key=leaders.count), dict[str, list[Finding]]()
        for finding in self.group:
            if finding.ranking["detectable"][name] and (trend := direction(finding, name)):
                trends.setdefault(trend, []).append(finding)
        what = self.names().output if self.of_models else "the value"
        if parts := [f"{trend} {what} {self.among(some)}" for trend, some in trends.items()]:
            yield f"A higher {self.factor('parameter', name)} {'; it '.join(parts)}."

    def _gain(self, kind: str, shifts: pd.DataFrame) -> str:
        name, (old, new, _) = shifts.index[-1], shifts.iloc[-1]
        return f"{self.factor(kind, name)} from {percent(old)} to {percent(new)}"

    def largest_shift(self, kind: str) -> Iterator[str]:
        shifts = [(a, b, _shift(a, b, kind)) for a in self.group for b in self.group if a is not b]
        if shifts := [(a, b, table) for a, b, table in shifts if (table["gain"] > 0).any()]:
            a, b, table = max(shifts, key=lambda shift: shift[2]["gain"].iloc[-1])
            ends, gain = f"from {self.member(a)} to {self.member(b)}", self._gain(kind, table)
            yield f"The largest shift is {ends}, which takes the share of {gain}."

    def _one_pair(self, plain: Finding, other: Finding, links: list[tuple[str, str]]) -> str:
        level = {name: f"level {state.level}" for name, state in other.subject.states.items()}
        eats = listed([f"{level[eater]} also eats {level[food]}" for food, eater in links])
        shifts = [(kind, _shift(plain, other, kind)) for kind in ("level", "type")]
        gains = [self._gain(kind, table) for kind, table in shifts if (table["gain"] > 0).any()]
        moved = f"the share of {', and that of '.join(gains)}" if gains else "no share by much"
        old, new = (np.nanmedian(finding.values) for finding in (plain, other))
        return (
            f"In {self.member(other)}, {eats}. That moves the median from {old:.3g} to {new:.3g}, "
            f"and {moved}."
        )

    def added_links(self) -> Iterator[str]:
        """Say what omnivory changes, between models that differ only in omnivorous links."""
        if not (pairs := list(omnivory.pairs(self.group)) if self.of_models else []):
            return
        output, weightier, rises = self.names().output, 0, []
        for plain, other, links in pairs:
            gain = _shift(plain, other, "level")["gain"]
            weightier += all(gain.get(str(other.subject.states[x].level), 0) > 0 for _, x in links)
            rises.append(np.sign(np.nanmedian(other.values) - np.nanmedian(plain.values)))
        if weightier:
            where = _in_pairs(weightier, len(pairs))
            yield f"Omnivory makes the omnivore's own level matter more for {output}{where}."
        trends = {"raises": rises.count(1), "lowers": rises.count(-1), "leaves": rises.count(0)}
        (verb, count), *others = sorted(trends.items(), key=lambda trend: -trend[1])
        rest = "".join(f", and {word} it in {n}" for word, n in others if n)
        where = f" in {count} of them" if weightier and pairs[1:] else _in_pairs(count, len(pairs))
        yield f"{'It' if weightier else 'Omnivory'} {verb} the median of {output}{where}{rest}."
        yield from (self._one_pair(*pair) for pair in pairs[:MAX_MODELS_NAMED])

    def everywhere(self, kind: str) -> Iterator[str]:
        """Name the factors that always matter, and those that never do."""
        shares = pd.DataFrame([f.index(kind, "share")["estimate"] for f in self.group]).fillna(0)
        always = shares.min()[lambda least: least > MAX_MINOR_SHARE].sort_values(ascending=False)
        never, parts = shares.max()[lambda most: most <= MAX_MINOR_SHARE], []
        for some, verb, word in ((always, "at least", "min"), (never, "at most", "max")):
            if len(some):
                who = listed([self.factor(kind, name) for name in some.index])
                holds = "each hold" if len(some) > 1 else "holds"
                share = percent(some.agg(word))  # which may be a bound itself: "under 0.1%"
                parts.append(f"{who} {holds} {f'{verb} {share}' if share[0].isdigit() else share}")
        if parts:
            among, index = self.among(self.group), name_of(self.group[0].headline)
            yield f"{among.capitalize()}, as shares of {index}: {'; '.join(parts)}."

    def varied_omnivory(self) -> Iterator[str]:
        """Say what a parameter of the type omnivory does, if all the models vary it."""
        first = self.group[0].subject
        for name in (name for name, given in first.varied.items() if given.type == "omnivory"):
            if self.of_models and all(name in f.subject.varied for f in self.group):
                parts: list[str] = []
                for finding in self.group[:MAX_MODELS_NAMED]:
                    mean = main_effect(finding, finding.subject.factors.names.index(name)).mean
                    trend = direction(finding, name) or "has no clear effect on"
                    what = "it" if parts else self.names().output
                    ends = f"{mean[0]:.2g} to {mean[-1]:.2g}"
                    parts.append(f"{trend} {what} in {self.member(finding)} ({ends})")
                yield f"More omnivory {listed(parts)}."
                yield "In brackets are the means with the least omnivory and with the most."

    def sentences(self) -> list[str]:
        kinds, added = kinds_in_common(self.group), list(self.added_links())
        said = [*self.varied_omnivory(), *added]
        for kind in kinds[:1] if added else kinds:
            # What omnivory does has been said, and another direction would distract from it.
            trend = self.leaders_direction() if kind == "parameter" and not said else ()
            said += [self.leaders(kind), *trend, *self.everywhere(kind)]
        return said if added or not kinds else [*said, *self.largest_shift(kinds[0])]


def _agreement(
    findings: Sequence[Finding], comparison: pd.DataFrame, readers: bool
) -> Iterator[str]:
    """Say how far the reference's ranks agree with this study's."""
    ranked = [
        (f, rows) for f in findings if len(rows := reference_rows(f, comparison)) > MAX_LEADERS
    ]
    if not ranked:
        return
    rhos = [rows["reference"].rank().corr(rows["estimate"].rank()) for _, rows in ranked]
    how = next(word for least, word in AGREEMENT.items() if not np.median(rhos) < least)
    models = (Names(finding, readers).model for finding, _ in ranked)
    each = listed([f"{rho:z.2f} in {model}" for rho, model in zip(rhos, models, strict=True)])
    yield f"The reference's ranks {how} with this study's."
    yield f"The rank correlation of {name_of(ranked[0][0].headline)} is {each}."
    tops = [
        [rows[key].abs().nlargest(MAX_LEADERS).index for key in ("reference", "estimate")]
        for _, rows in ranked
    ]
    same, shared = sum(a[0] == b[0] for a, b in tops), sum(len(a.intersection(b)) for a, b in tops)
    yield (
        f"Its leader leads here too in {same} of {len(ranked)} cases, and {shared} of the "
        f"{MAX_LEADERS * len(ranked)} in its first {MAX_LEADERS} places are in ours."
    )
    rows = pd.concat([rows for _, rows in ranked])
    if "replay" in rows:
        centred, raw = (
            rows["reference"].between(rows[f"{k}_low"], rows[f"{k}_high"]).sum()
            for k in ("replay", "uncentred")
        )
        yield (
            f"Of its {len(rows)} values, {centred} lie within the spread that its own protocol has "
            f"by chance, and {raw} within that for an output that is not centred."
        )


def overview(
    findings: Sequence[Finding], comparison: pd.DataFrame, for_readers: bool = True
) -> list[str]:
    """The sentences that open the report; none for a study with one answer."""
    shown = [f for f in findings if not (f.auxiliary or f.spec.series)]
    said = list(_agreement(shown, comparison, for_readers))
    several = len({finding.subject.name for finding in shown}) > 1
    for names in (Names(f, for_readers) for f in on_omnivory(shown)):
        place = f"In {names.model}, o" if several else "O"
        said += [place + sentence[1:] for sentence in omnivory.in_words(names)]
    for group in [] if "reference" in comparison and said else compared(findings):
        said += _Comparison(group, for_readers).sentences()
    return said
