"""Fills one rank's quota at each stage of a run, on two spatial ranks."""

import gc
import resource
import sys
from pathlib import Path

from mpi4py import MPI

import bspdefd as bs
from bspdefd._cli import backward, run
from bspdefd._cli.arguments import parse

gc.disable()  # collecting an ensemble of an earlier command can deadlock Open MPI
world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
words = f"run sine_wave euler --cells 8 --steps 2 --spatial-ranks 2 --quiet --output {folder}"
limits = resource.getrlimit(resource.RLIMIT_FSIZE)


def files():
    world.Barrier()
    found = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    world.Barrier()
    return found


run.command(parse([*words.split(), "--history"]))
before = files()
for owner, name, rank, message in [
    (bs.BackwardLoop, "run", 0, "the history"),
    (bs.BackwardLoop, "_step", 0, "the history"),
    (bs.BackwardLoop, "_finish", 0, "the checkpoint"),
    (backward.BackwardRun, "write", 0, "the results"),
    (backward.BackwardRun, "_write_fields", 0, "the results"),
    (backward.BackwardRun, "_write_fields", 1, "the results"),
    (backward, "draw_backward", 0, "the results"),
    (run.Session, "write_record", 0, "the results"),
]:
    stage = getattr(owner, name)

    def limited(*arguments, stage=stage, rank=rank, **keywords):
        if world.rank == rank:
            resource.setrlimit(resource.RLIMIT_FSIZE, (50, limits[1]))
        return stage(*arguments, **keywords)

    setattr(owner, name, limited)
    try:
        run.command(parse([*words.split(), "--history", "--overwrite"]))
        said = "nothing"
    except bs.StorageError as error:
        said = str(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    setattr(owner, name, stage)
    if f"cannot write {message}" not in said or files() != before:
        print(f"in {name} on rank {rank}, rank {world.rank} said {said}", flush=True)
        world.Abort(1)
print("nothing was lost")
