"""Models whose rates are formulas: written by the user, or built from a food web."""

from functools import cached_property

from sympy import Expr

from omnisa.equations import algebra
from omnisa.equations.ode import BioenergeticRates
from omnisa.models import formula
from omnisa.models.kinds.base import Kind, Rates
from omnisa.util.errors import InputError, at


class FormulaRates(Kind):
    """A model in which each state has a `rate` formula."""

    def validate(self) -> None:
        self.equations_with(self.rates)

    @property
    def rates(self) -> Rates:
        return self.rate_expressions

    @cached_property
    def rate_expressions(self) -> tuple[Expr, ...]:
        return tuple(map(self._rate, self.model.states))

    def _rate(self, name: str) -> Expr:
        text, names = self.model.states[name].rate, self.vocabulary
        with at(f"states.{name}.rate"):
            if text is None:
                raise InputError("this key is missing; add it.")
            return formula.parse(text, names)


class WebRates(FormulaRates):
    """A bioenergetic food web, solved from its list of links.

    Its rate formulas are slow to parse, and so are parsed only on demand.
    """

    def validate(self) -> None:
        _ = self.events

    @cached_property
    def rates(self) -> BioenergeticRates:
        model, web = self.model, self.model.web_terms
        assert web
        definitions = formula.definitions_in(model.definitions, web.formulas)
        names = formula.vocabulary(model.parameters, definitions)
        parsed = {text: formula.parse(text, names) for text in set(web.formulas)}
        constants = tuple(parsed[text] for text in web.formulas)
        return BioenergeticRates(web.links, web.producers, web.supplies, constants, self._parse)

    def _parse(self) -> tuple[Expr, ...]:  # a method, because a lambda could not be pickled
        return self.rate_expressions

    @property
    def names_used(self) -> set[str]:
        return algebra.names_in(*self.rates.constants)
