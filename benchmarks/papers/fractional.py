"""The rates of Tables 1 and 2 of Nie, Sun and Deng. docs/methods.md says why the sizes differ."""

from functools import partial
from types import ModuleType

import firedrake as fd
from bspdefd.problems import subdiffusion, subdiffusion_brief
from bspdefd.schemes.bdf1 import scheme

import bspdefd as bs
from benchmarks.suite import Levels, say

# By (alpha, H1, H2): the measured and the predicted rate that the paper prints.
TABLE_1 = {
    (0.3, 0.2, 0.2): (0.0675, 0.08),
    (0.3, 0.3, 0.5): (0.4243, 0.395),
    (0.5, 0.2, 0.3): (0.1419, 0.1),
    (0.5, 0.4, 0.3): (0.1230, 0.15),
    (0.7, 0.4, 0.5): (0.2901, 0.29),
    (0.7, 0.5, 0.2): (0.0264, 0.025),
}
TABLE_2 = {
    (0.3, 0.2, 0.5): (0.7087, 0.7),
    (0.3, 0.5, 0.5): (0.9979, 1),
    (0.5, 0.2, 0.3): (0.5190, 0.4),
    (0.5, 0.5, 0.4): (0.9695, 1),
    (0.7, 0.4, 0.4): (0.5871, 0.5429),
    (0.7, 0.3, 0.4): (0.5073, 0.4429),
}


def main() -> bool:
    """Print all 12 rows, and check the predictions; the measured rates are not asymptotic."""
    ensemble, held = fd.Ensemble(fd.COMM_WORLD, 1), True
    tables: list[tuple[dict, ModuleType, Levels, Levels, int]] = [
        (TABLE_1, subdiffusion, [16, 32, 64, 128], 512, 200),
        (TABLE_2, subdiffusion_brief, 2048, [8, 16, 32, 64], 100),
    ]
    for number, (rows, example, steps, cells, samples) in enumerate(tables, 1):
        say(f"\nFractional diffusion, Table {number}")
        say(f"{'(alpha, H1, H2)':<17}{'our errors':<45}{'our rate':<17}predicted  published")
        for (alpha, space, time), (measured, predicted) in rows.items():
            make = partial(example.problem, alpha=alpha, space=space, time=time)
            study = bs.convergence(
                make, scheme, steps, cells=cells, samples=samples, seed=1, ensemble=ensemble
            )
            held &= abs(study.predicted["L2"] - predicted) < 1e-4
            errors = "  ".join(f"{error:.3E}" for error in study.errors["L2"])
            rate = f"{study.rates['L2']:.3f} ± {study.rate_margins['L2']:.3f}"
            say(
                f"{(alpha, space, time)!s:<17}{errors:<45}{rate:<17}{study.predicted['L2']:<11.4f}"
                f"{measured:.4f}"
            )
    return held
