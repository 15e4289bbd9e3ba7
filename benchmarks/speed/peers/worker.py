"""Runs the peers in their own environment: a request and its answer are a line of JSON each.

A peer is a function that returns what solves its problem once. Making that may compile, and so is
not timed; nor is its first call.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable

solvers: dict[str, Callable[[], float]] = {}
for line in sys.stdin:
    if line not in solvers:
        name, options = json.loads(line)
        module, function = name.split(".")
        solvers[line] = getattr(importlib.import_module(f".{module}", __package__), function)(
            **options
        )
        solvers[line]()
    started = time.process_time()
    answer = solvers[line]()
    print(json.dumps([time.process_time() - started, answer]), flush=True)
