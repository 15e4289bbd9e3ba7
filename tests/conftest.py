import os

os.environ["MPLBACKEND"] = "agg"
# PETSc would list pytest's own flags as options that it did not use.
os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} -options_left no"
