"""QuantLib's side of the comparison. It runs in an environment of its own, and prints JSON."""

import json
import math
import time

import QuantLib as ql  # type: ignore[import-not-found]

K, T, r, kappa, mean, sigma, rho, start = 10.0, 0.25, 0.1, 5.0, 0.16, 0.9, 0.1, 0.0625
SPOTS = range(8, 13)
today, calendar = ql.Date(1, 1, 2020), ql.Actual360()
ql.Settings.instance().evaluationDate = today
payoff = ql.PlainVanillaPayoff(ql.Option.Put, K)
exercise = ql.AmericanExercise(today, today + round(360 * T))


def process(spot: float) -> ql.HestonProcess:
    """Return the stock and its variance."""
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(today, q, calendar)) for q in (r, 0.0)]
    price = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.HestonProcess(*curves, price, start, kappa, mean, sigma, rho)


def engine(steps: int) -> list[float]:
    """Return the values by the engine for users, which solves once for each spot."""
    option, values = ql.VanillaOption(payoff, exercise), []
    for spot in SPOTS:
        model = ql.HestonModel(process(spot))
        option.setPricingEngine(ql.FdHestonVanillaEngine(model, steps, 400, 50))
        values.append(option.NPV())
    return values


def solver(steps: int) -> list[float]:
    """Return them by the solver inside that engine, once, on a mesh that is tuned for this put."""
    centre = math.log(K)
    mesh = ql.FdmMesherComposite(
        ql.Concentrating1dMesher(centre - 1.0, centre + 1.3, 250, (centre - 0.05, 0.08)),
        ql.Concentrating1dMesher(0.0, 1.3, 30, (0.06, 0.1)),
    )
    inner = ql.FdmLogInnerValue(payoff, mesh, 0)
    early = ql.FdmStepConditionComposite.vanillaComposite(
        ql.DividendSchedule(), exercise, mesh, inner, today, calendar
    )
    task = ql.FdmSolverDesc(mesh, ql.FdmBoundaryConditionSet(), early, inner, T, steps, 0)
    solved = ql.FdmHestonSolver(process(K), task, ql.FdmSchemeDesc.ModifiedCraigSneyd())
    return [solved.valueAt(spot, start) for spot in SPOTS]


report = {}
for solve, steps, rounds in ((engine, 50, 1), (solver, 30, 3)):
    seconds = math.inf
    for _ in range(rounds):
        started = time.perf_counter()
        # Its early exercise has order 1 in time, so it needs extrapolating.
        values = [2 * a - b for a, b in zip(solve(steps), solve(steps // 2), strict=True)]
        seconds = min(seconds, time.perf_counter() - started)
    report[solve.__name__] = {"seconds": seconds, "values": values}
print(json.dumps(report))
