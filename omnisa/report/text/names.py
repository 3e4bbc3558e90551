"""The display names of outputs, models, parameters and reasons."""

import re
from collections.abc import Mapping, Sequence

from omnisa.analysis.findings import Finding
from omnisa.models.formula import NAME
from omnisa.models.parameters import Parameter
from omnisa.models.states import State
from omnisa.report.text.formatting import label
from omnisa.report.text.symbols import typeset

# By family of outputs. The names of the other families are words already.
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
    """Capitalise the start of a sentence. A symbol or an identifier keeps its case."""
    is_word = re.match(r"[a-z]{2,}\b(?!\()", text)
    return text[0].upper() + text[1:] if is_word else text


class ModelNames:
    """The names of a model's states and parameters, and of the reasons for missing values.

    With `for_readers` they are words and symbols; without, they are as a user would type them.
    """

    def __init__(
        self,
        states: Mapping[str, State],
        parameters: Mapping[str, Parameter],
        for_readers: bool = True,
    ) -> None:
        self.states, self.parameters, self.for_readers = states, parameters, for_readers

    def symbol(self, name: str) -> str:
        return (self.for_readers and typeset(name)) or name

    def state(self, name: str) -> str:
        return (self.for_readers and self.states[name].label) or self.symbol(name)

    def built_in(self, name: str, family: str) -> str:
        """A column of a built-in family of outputs, in words. Any other column keeps its name."""
        if (state := name.removeprefix(f"{family}_")) in self.states and state != name:
            return _OUTPUTS.get(family, name).format(self.state(state))
        return _OUTPUTS.get(family, name).removesuffix(" of {}") if name == family else name

    def on_axis(self, column: str) -> str:
        """An axis label for a column, by the first family of outputs that fits its name."""
        worded = (self.built_in(column, family) for family in _OUTPUTS)
        return next((text for text in worded if text != column), column).removeprefix("the ")

    def meaning(self, parameter: str) -> str:
        """A parameter's description, with any numbered states in it as symbols."""

        def symbol(word: re.Match[str]) -> str:
            is_state = word[0] in self.states and word[0][-1].isdigit()
            return self.symbol(word[0]) if is_state else word[0]

        return NAME.sub(symbol, self.parameters[parameter].description)

    def parameter(self, name: str) -> str:
        """A parameter's symbol or description. Without a description, its name stays as written."""
        if not (self.for_readers and (meaning := self.parameters[name].description)):
            return name
        alone = sum(other.description == meaning for other in self.parameters.values()) == 1
        return typeset(name) or (self.meaning(name) if alone and not name.isalpha() else name)

    def beside_meaning(self, name: str) -> str:
        """A parameter's name for a table that has its description in another column."""
        return self.symbol(name) if self.parameters[name].description else name

    def explained(self, name: str) -> str:
        short, meaning = self.parameter(name), self.meaning(name)
        return f"{short} ({meaning})" if meaning and meaning != short else short

    def factor(self, kind: str, name: str, explained: bool = False) -> str:
        if kind == "pair" and set(pair := name.split(":")) <= self.parameters.keys():
            return " with ".join(map(self.parameter, pair))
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


class Names(ModelNames):
    """The names in a finding's model, with those of the model itself and of its outputs."""

    def __init__(self, finding: Finding, for_readers: bool = True) -> None:
        super().__init__(finding.subject.states, finding.subject.varied, for_readers)
        self.finding = finding

    def column(self, name: str) -> str:
        outputs = self.finding.subject.outputs
        if not self.for_readers:
            return name
        if name not in outputs and (base := re.fullmatch(r"(.+)_undecided_as_(.)", name)):
            return f"{self.column(base[1])} (undecided as {base[2]})"
        if name not in outputs and name.endswith("_defined"):
            return f"whether {self.column(name.removesuffix('_defined'))} has a value"
        like = (m for key, m in outputs.items() if name in (key, m.series))
        return self.built_in(name, next((spec.family for spec in like), ""))

    @property
    def output(self) -> str:
        return self.column(self.finding.output)

    @property
    def indicator(self) -> str:
        """The name of the output that is 1 where this output has a value, and 0 elsewhere."""
        return self.column(f"{self.finding.output}_defined")

    @property
    def model(self) -> str:
        subject = self.finding.subject
        return (self.for_readers and subject.title) or subject.name

    def heading(self, series: bool = False) -> str:
        spec = self.finding.spec
        output = self.column(spec.series or "") if series else self.output
        if spec.transform:
            output = f"{spec.transform}({output})"
        built_in = self.for_readers and (" " in output or output == spec.family)
        return f"{capital(output) if built_in else output} in {self.model}"


def legend_labels(findings: Sequence[Finding], for_readers: bool = True) -> list[str]:
    """Label each finding by what differs between them: the model, the output, or both."""
    names = [Names(finding, for_readers) for finding in findings]
    if len({finding.output for finding in findings}) == 1:
        return [one.model for one in names]
    one_model = len({finding.subject.name for finding in findings}) == 1
    return [one.output if one_model else one.heading() for one in names]
