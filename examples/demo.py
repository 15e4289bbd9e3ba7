"""Verify a scheme, and reproduce a row of a published table with it.

Run it with ``mpiexec -n 2 python examples/demo.py``.
"""

from bspdefd.problems import sine_wave
from firedrake import COMM_WORLD, Ensemble
from firedrake.petsc import PETSc

import bspdefd as bs

# Sun, Zhao and Zhao (2024), Table 1, third set: y and z in L2, then in H1.
PUBLISHED = {
    32: (3.7794e-05, 4.0674e-04, 1.2767e-04, 1.9769e-02),
    64: (1.0050e-05, 1.0682e-04, 3.3947e-05, 5.0288e-03),
    128: (2.5893e-06, 2.7385e-05, 8.8247e-06, 1.2686e-03),
    256: (6.5703e-07, 6.9334e-06, 2.5405e-06, 3.1862e-04),
}
say = PETSc.Sys.Print

trapezoid = bs.ThetaScheme(1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 2, 1 / 4)
say(bs.verify(trapezoid))

ensemble = Ensemble(COMM_WORLD, 1)
problem = sine_wave.problem(cells=160, degree=2, comm=ensemble.comm)
say(f"\nSun, Zhao and Zhao's Example 1 on {COMM_WORLD.size} rank(s): our errors (the paper's)")
say("steps" + "".join(f"  {key:<23}" for key in ("y_L2", "z_L2", "y_H1", "z_H1")))
for steps, published in PUBLISHED.items():
    errors = bs.solve(problem, trapezoid, steps=steps, ensemble=ensemble).errors()
    pairs = zip(errors.values(), published, strict=True)
    say(f"{steps:5}" + "".join(f"  {ours:.4E} ({theirs:.4E})" for ours, theirs in pairs))
