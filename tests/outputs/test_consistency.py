"""Outputs agree with the run that they come from. The values are closed forms."""

import numpy as np
import pytest
from helpers import model, one
from pytest import approx
from scipy.special import logit

import omnisa
from omnisa.dynamics.attractors.search_state import Averages


def summary(given, **formula):
    row = one(given, [{"name": "it", **formula}])
    return row["it_reason"] if np.isnan(row["it"]) else row["it"]


@pytest.mark.parametrize(
    "catch", ["0.5*(N > K)", "0.5*(N >= K)", "0 if N < K else 0.5", "0 if 1 > N/K else 0.5"]
)
@pytest.mark.parametrize("window", [{}, {"window": [100, 200]}])
def test_the_mean_on_a_threshold_balances_the_growth(catch, window):
    fished = model({"N": "0.8*N*(1 - N) - (0.5 if N > K else 0)"}, K=0.5)
    assert summary(fished, mean=catch, **window) == approx(0.8 * 0.5 * 0.5, rel=1e-4)


def test_means_on_a_spiky_cycle():
    """Over a period, infections balance recoveries and deaths."""
    rates = {
        "S": "mu*(1 - x - S) - b*S*I",
        "I": "I*(b*S - 0.1 - mu)",
        "x": "0.0001313*x*(1 - x)*(28400*I - 1)",
    }
    outputs = [{"name": "new", "mean": "b*S*I"}, {"name": "ill", "mean": "I"}, "size_I"]
    row = one(model(rates, [0.05, 1e-4, 0.9], mu=5.5e-5, b=1.325), outputs)
    assert row["ill"] == row["size_I"] == approx(1 / 28400, rel=1e-3)
    assert row["new"] == approx(0.100055 / 28400, rel=1e-3)


def test_a_mean_is_withheld_if_its_lap_is_not_the_runs(monkeypatch):
    true = Averages.of_latest_segment

    def off(batch, rows):
        found = true(batch, rows)
        return found._replace(mean=1.01 * found.mean)

    monkeypatch.setattr(Averages, "of_latest_segment", off)
    assert "disagree" in summary(model({"x": "2 + sin(t) - x"}), mean="x**2")


@pytest.mark.parametrize("threshold", [0.3, 0.461, 0.7])
def test_the_least_period_with_events(threshold):
    events = {"events": [{"when": "G > th", "set": {"G": "0.1*G", "T": "0.592*T"}}]}
    rates = {"G": "G*(1.029*(1 - G) - 0.5*T)", "T": "0.05445*T*(1 - T)"}
    found = one(model(rates, [0.1, 0.05], events, th=threshold), ["period"])["period"]
    assert found == approx((logit(threshold) - logit(threshold / 10)) / 1.029, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("k", [0.01, 7.962])
def test_the_exponent_of_a_forced_linear_equation_is_its_decay(k):
    forced = model({"B": "1 + 0.5*sin(2*pi*t/365) - k*B"}, k=k)
    assert one(forced, ["lyapunov"])["lyapunov"] == approx(-k, rel=1e-4)


COUNTED = model({"N": "N*(1 - N)", "C": "0.01*N"}, [0.1, 0])


def test_a_tally_reaches_its_limit_long_after_the_rest_has_settled():
    assert summary(COUNTED, first_time="C > 3") == approx(300 + np.log(10), rel=1e-6)
    assert summary(COUNTED, first_time="C < -1") == "never_happens"


@pytest.mark.parametrize(
    ("formula", "total"),
    [
        ("N*exp(-C)", approx(100, rel=1e-6)),
        ("N/(1 + C)**2", approx(100, rel=1e-6)),
        ("N*exp(50 - C) if C > 50 else 0", approx(100, rel=1e-5)),
        ("N*C", "diverged"),
    ],
)
def test_integrals_of_a_tally(formula, total):
    assert summary(COUNTED, integral=formula) == total


def test_integrals_over_a_power_law():
    pairs = model({"A": "-k*A**2"}, k=0.1614)
    assert summary(pairs, integral="A**2") == approx(1 / 0.1614, rel=1e-6)
    assert summary(pairs, integral="A") == "diverged"


@pytest.mark.parametrize(("n", "known"), [(4, True), (20, False)])
def test_an_eigenvalue_that_rounding_moves_is_withheld(n, known):
    """A chain's Jacobian is a tridiagonal Toeplitz matrix."""
    a, b, k = 0.8863, 0.001296, 1.736
    above, below = ["1", *(f"a*x{i}" for i in range(n))], [*(f"b*x{i}" for i in range(1, n)), "0"]
    rates = {f"x{i}": f"{above[i]} + {below[i]} - k*x{i}" for i in range(n)}
    row = one(model(rates, a=a, b=b, k=k), ["resilience"])
    right = row["resilience"] == approx(k - 2 * np.sqrt(a * b) * np.cos(np.pi / (n + 1)), rel=1e-4)
    assert right or (not known and row["resilience_reason"].startswith("ill_conditioned"))


def test_a_factor_that_is_exactly_0_keeps_its_slope():
    rates = {"N": "N*((1 - N)*(N + P) - 1.6*P)/(N + P)", "P": "P*(0.6*N - 0.7*(N + P))/(N + P)"}
    starts = {"N": np.linspace(0.3, 0.9, 7)}
    found = omnisa.evaluate(model(rates, 0.1), starts, ["resilience"])["resilience"]
    assert list(found) == approx([0.1] * 7)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_resilience_does_not_depend_on_the_unit_of_a_lost_stage(unit):
    rates = {"R": "R*(1e7 - R)/1e7", "A": "0.5*J/u - A", "J": "u*0.5e-7*R*A - J"}
    assert one(model(rates, [5e6, 1e6, 0], u=unit), ["resilience"])["resilience"] == approx(0.5)


def test_a_threshold_at_0_leaves_no_resilience():
    fished = model({"N": "0.424*N*(1 - N/1000) - (94.9 if N > 0 else 0)"}, 163.6)
    assert one(fished, ["resilience"])["resilience_reason"] == "on_a_switch"


@pytest.mark.parametrize(("formula", "total"), [("x - 1", np.pi), ("(x - 1)**2", 1.5 * np.pi)])
def test_an_integrand_that_starts_as_a_difference_of_equals(formula, total):
    """x = 2 - cos(t)."""
    spring = model({"x": "v", "v": "2 - x"}, [1, 0], {"solver": {"max_steps": 1000}})
    assert summary(spring, integral=formula, window=[0, np.pi]) == approx(total, rel=1e-6)


@pytest.mark.parametrize("power", [1.2, 3])
def test_a_thermostat_is_on_for_the_share_that_balances_the_loss(power):
    room = model({"T": "(a if T < 1 else 0) - T"}, 0, a=power)
    assert summary(room, mean="T < 1") == approx(1 / power, rel=1e-4)


def test_the_share_of_time_above_a_distant_threshold():
    forced = model({"x": "1e-3*sin(t) + 300 - x"}, 300, {"solver": {"max_steps": 10_000}})
    assert summary(forced, mean="x > 300") == approx(0.5, rel=1e-3)


@pytest.mark.parametrize("source", ["1.5", "N"])
def test_a_first_time_before_a_reset_to_0(source):
    more = {"events": [{"when": "v > 1", "set": {"v": "0"}}]}
    neuron = model({"v": f"{source} - v", "N": "N*(1.5 - N)"}, [0, 1.5], more)
    assert summary(neuron, first_time="v > 0.5") == approx(np.log(1.5), rel=1e-6)


@pytest.mark.parametrize(("flow", "value"), [("1", 5), ("sin(t)", 1 / 1.04)])
def test_a_discounted_tally_has_a_present_value(flow, value):
    rates = {"N": "N*(1 - N)", "V": f"{flow}*N*exp(-t/5)", "C": "N"}
    row = one(model(rates, [1, 0, 0], {"solver": {"transient": 100}}), ["size"])
    assert row["size_V"] == approx(value, rel=1e-5) and row["size_C_reason"] == "diverged"


def test_a_stiff_state_at_rest_does_not_lengthen_a_forced_period():
    rates = {
        "N": "D*(3.81 - N) - 79.3*R*N/(0.38 + N)",
        "R": "R*(79.3*N/(0.38 + N) - 3.75)",
        "u": "23*(0.6 - u) + 1.2*sin(88.6*t)",
    }
    rows = {"D": np.geomspace(5, 500, 40)}
    found = omnisa.evaluate(model(rates, [5.7, 0.257, 0.5], D=24), rows, ["period"])
    assert found["period"].to_numpy() == approx(2 * np.pi / 88.6)


def plankton(n=1.0, p=1.0):
    """Franks's closed NPZ model, with N and P in other units."""
    uptake, grazing = f"V*P/{p}*N/{n}/(1 + N/{n})", f"1.55*Z*(1 - exp(-L*P/{p}))"
    rates = {
        "N": f"{n}*(0.1*P/{p} + 0.2*Z + 0.3*{grazing} - {uptake})",
        "P": f"{p}*({uptake} - {grazing} - 0.1*P/{p})",
        "Z": f"0.7*{grazing} - 0.2*Z",
    }
    return model(rates, [0.4 * n, 0.3 * p, 0.1], V=1.32, L=1.33)


def test_a_total_keeps_its_eigenvalue_out_of_the_resilience_in_any_units():
    found = [one(plankton(*units), ["resilience"], L=0.1) for units in [(1, 1), (1e9, 1e-9)]]
    assert found[1]["resilience"] == approx(found[0]["resilience"]) and found[0]["resilience"] > 0


def test_a_total_does_not_lift_a_mirrored_state_out_of_its_trough():
    outputs = [{"name": "size_Z", "times": [100]}]
    usual, mirrored = (one(plankton(p=p), outputs, N=14.9)["size_Z@100"] for p in (1, -1))
    assert mirrored == approx(usual, rel=1e-4, abs=0)


def test_lost_species_whose_terms_cancel_leave_an_equilibrium():
    rates = {
        "N": "0.738356*C*R/(2.56*C + R) + 0.546*C + 0.13*D - 0.6195*D*exp(-1.22*C) + 0.6195*D"
        "- 1.39*N*R/(N + 0.558) + 0.461*R",
        "R": "-50.9728*C*R/(2.56*C + R) + 75.616*N*R/(N + 0.558) - 25.0784*R",
        "C": "0.198644*C*R/(2.56*C + R) - 0.546*C + 0.826*D*exp(-1.22*C) - 0.826*D",
        "D": "-0.13*D - 0.2065*D*exp(-1.22*C) + 0.2065*D",
    }
    row = one(model(rates, [5.37, 1.15, 0.0638, 0.266]), ["size", "regime"])
    total = 5.37 + 1.15 / 54.4 + 0.0638 + 0.266
    assert row["regime"] == "equilibrium" and row["size_N"] + row["size_R"] / 54.4 == approx(total)


def test_a_state_at_0_beside_a_huge_one_hides_no_leak_from_the_resilience():
    """Were C + E + I taken for a total, the resilience would be 0.0294."""

    def resilience(n, r, e, i):
        N, R, C, E, I = f"(N/{n})", f"(R/{r})", f"(C/{r})", f"(E/{e})", f"(I/{i})"  # noqa: E741
        uptake, grazing = f"2.51*{R}*{N}/(7.03e-5 + {N})", f"2.35*{C}*{R}/(6.62e-5 + {R})"
        infection = f"0.49*{C}*{I}/({C} + {E} + {I})"
        rates = {
            "N": f"{n}*(0.533*(5.33e-5 - {N}) - {uptake})",
            "R": f"{r}*({uptake} - 0.0664*{R} - {grazing})",
            "C": f"{r}*(0.2377*{grazing} - 0.456*{C} - {infection} + 0.485*{I} + 2.7e-11)",
            "E": f"{e}*({infection} - 1.83*{E})",
            "I": f"{i}*(1.8*{E} - 0.72*{I})",
            "y": f"{R}*2e4*{r} - y",
        }
        start = [7.5e-4 * n, 4.79e-5 * r, 7.22e-6 * r, 0, 1.22e-6 * i, r]
        return one(model(rates, start), ["resilience"])["resilience"]

    assert resilience(1e-3, 1e9, 1e-3, 1e-9) == approx(resilience(1, 1, 1, 1))
