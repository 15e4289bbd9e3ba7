"""Running a command in the test's own process, and reading its folder."""

import csv
import json
from importlib import import_module
from unittest.mock import patch

import pytest

from bspdefd._cli.arguments import parse
from bspdefd._cli.solving import Session

# Kept as in a command's own process. Collecting one as garbage can deadlock Open MPI.
ENSEMBLES = []


def bspdefd(folder, *words, code=0):
    start = Session.__init__

    def keeping(session, *given):
        start(session, *given)
        ENSEMBLES.append(session.ensemble)

    arguments = parse([*" ".join(words).split(), "--quiet", "--output", str(folder)])
    with patch.object(Session, "__init__", keeping):
        assert import_module(f"bspdefd._cli.{arguments.command}").command(arguments) == code


def files(folder):
    found = (file for file in folder.rglob("*") if file.is_file())
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in found}


def record(folder):
    return json.loads((folder / "record.json").read_text(), parse_constant=pytest.fail)


def table(file):
    with open(file, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))
