"""A Firedrake whose private interfaces are gone, and one that is too old."""

import json
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import ranks

import bspdefd as bs
from bspdefd import _versions

PROGRAM = Path(__file__).with_name("hidden_program.py")


def test_without_the_private_interfaces_the_general_path_is_taken_with_a_warning():
    output = ranks.run(1, PROGRAM).stdout
    general, found, unasked, said = json.loads(output)
    with warnings.catch_warnings(action="ignore", category=bs.ResolutionWarning):
        expected = runpy.run_path(str(PROGRAM))["answers"](fast=True)
    np.testing.assert_allclose([general, found], [expected, expected], rtol=1e-9)
    assert not any("fast path" in message for message in unasked)
    assert any("does not know this Firedrake's internals" in message for message in said)


@pytest.mark.parametrize("version", ["0.13.0+6500.g1234", "2025.10.2", "2026.4.1"])
def test_an_old_firedrake_is_refused_in_one_line(version, monkeypatch, tmp_path, request):
    record = tmp_path / f"firedrake-{version}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: firedrake\nVersion: {version}\n")
    monkeypatch.syspath_prepend(tmp_path)
    _versions.require_recent_firedrake.cache_clear()
    request.addfinalizer(_versions.require_recent_firedrake.cache_clear)
    with pytest.raises(ImportError, match=r"^bspdefd needs Firedrake 2026\.10 or newer.*$"):
        bs.ForwardProblem  # noqa: B018
    assert bs.verify
