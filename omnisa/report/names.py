"""What outputs, models, parameters and reasons are called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from omnisa.analysis.findings import Finding
from omnisa.models.formula import NAME
from omnisa.report.symbols import typeset
from omnisa.report.words import label

_OUTPUTS = {
    "attractor_permanence": "attractor permanence",
    "attractor_permanence_margin": "the margin of attractor permanence",
    "cascade": "cascade strength",
    "kappa": "κ",
    "lyapunov": "the Lyapunov exponent",
    "max_level": "the highest surviving level",
    "max_size": "the highest size of {}",
    "min_log_size": "the lowest log size",
    "min_size": "the lowest size of {}",
    "peak": "the peak of {}",
    "peak_time": "the time of the peak of {}",
    "permanence_margin": "the margin of permanence",
    "shannon": "Shannon diversity",
    "simpson": "Simpson diversity",
    "size": "the size of {}",
    "susceptibility": "the susceptibility of {}",
    "susceptibility_ratio": "the susceptibility ratio of {}",
    "total_size": "the total size",
}
"""By family. The others' names are words already."""
_REASONS = {
    r"(.+)_extinct": r"\1 dies out",
    r"(.+)_absent": r"\1 is absent from the start",
    r"chain_(.+)": r"\1 without omnivory",
    r"without_top_(.+)": r"\1 without the top species",
    r"shifted_(.+)": r"\1 after the shift",
    r"unstable_saddle": "the equilibrium is a saddle",
    r"unstable_oscillatory": "the equilibrium is an unstable focus",
}


def capital(text: str) -> str:
    """For the start of a sentence. A symbol or an identifier keeps its case."""
    is_word = re.match(r"[a-z]{2,}\b(?!\()", text)
    return text[0].upper() + text[1:] if is_word else text


@dataclass(frozen=True)
class Names:
    """For readers of a report; or else as in the files, for those who are to type them."""

    finding: Finding
    for_readers: bool = True

    def state(self, name: str) -> str:
        if not self.for_readers:
            return name
        return self.finding.subject.states[name].label or typeset(name) or name

    def _column(self, name: str) -> str:
        outputs, states = self.finding.subject.outputs, self.finding.subject.states
        if not self.for_readers:
            return name
        if name not in outputs and (base := re.fullmatch(r"(.+)_undecided_as_(.)", name)):
            return f"{self._column(base[1])} (undecided as {base[2]})"
        if name not in outputs and name.endswith("_defined"):
            return f"whether {self._column(name.removesuffix('_defined'))} has a value"
        like = (m for key, m in outputs.items() if name in (key, m.series))
        family = next((measure.family for measure in like), "")
        if (state := name.removeprefix(f"{family}_")) in states and state != name:
            return _OUTPUTS.get(family, name).format(self.state(state))
        return _OUTPUTS.get(family, name) if name == family else name

    @property
    def output(self) -> str:
        return self._column(self.finding.output)

    @property
    def indicator(self) -> str:
        """The output that says where this one has a value."""
        return self._column(f"{self.finding.output}_defined")

    @property
    def model(self) -> str:
        subject = self.finding.subject
        return (self.for_readers and subject.title) or subject.name

    def heading(self, series: bool = False) -> str:
        measure = self.finding.measure
        output = self._column(measure.series or "") if series else self.output
        if measure.transform:
            output = f"{measure.transform}({output})"
        built_in = self.for_readers and (" " in output or output == measure.family)
        return f"{capital(output) if built_in else output} in {self.model}"

    def meaning(self, parameter: str) -> str:
        """The description, with any states in it by their symbols."""
        subject = self.finding.subject

        def symbol(word: re.Match[str]) -> str:
            is_state = self.for_readers and word[0] in subject.states and word[0][-1].isdigit()
            return (is_state and typeset(word[0])) or word[0]

        return NAME.sub(symbol, subject.varied[parameter].description)

    def parameter(self, name: str) -> str:
        """One without a description has only its name to go by, which stays as it was written."""
        varied = self.finding.subject.varied
        if not (self.for_readers and (meaning := varied[name].description)):
            return name
        alone = sum(other.description == meaning for other in varied.values()) == 1
        return typeset(name) or (self.meaning(name) if alone and not name.isalpha() else name)

    def explained(self, name: str) -> str:
        short, meaning = self.parameter(name), self.meaning(name)
        return f"{short} ({meaning})" if meaning and meaning != short else short

    def factor(self, kind: str, name: str, explained: bool = False) -> str:
        if kind != "parameter":
            return label(kind, name)
        return self.explained(name) if explained else self.parameter(name)

    def reason(self, text: str) -> str:
        if not self.for_readers or ":" in text:
            return text
        for pattern, words in _REASONS.items():
            if match := re.fullmatch(pattern, text):
                return match.expand(words)
        return text.replace("_", " ")


def members(findings: Sequence[Finding], for_readers: bool = True) -> list[str]:
    """Whichever of model and output differs between the findings."""
    names = [Names(finding, for_readers) for finding in findings]
    if len({finding.output for finding in findings}) == 1:
        return [one.model for one in names]
    one_model = len({finding.subject.name for finding in findings}) == 1
    return [one.output if one_model else one.heading() for one in names]
