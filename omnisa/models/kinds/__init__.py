"""The four kinds of model. Each turns a declaration into equations, or into results."""

from omnisa.models.declaration import Declaration
from omnisa.models.kinds.base import Kind
from omnisa.models.kinds.formulas import FormulaRates, WebRates
from omnisa.models.kinds.python import PythonFunction, PythonRates


def kind_of(model: Declaration, until: float | None) -> Kind:
    """The model's kind. `until` is the latest time at which a Python right-hand side is called."""
    if model.function:
        return PythonFunction(model)
    if model.rhs:
        return PythonRates(model, until)
    return WebRates(model) if model.web_terms else FormulaRates(model)
