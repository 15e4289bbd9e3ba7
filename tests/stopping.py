"""Stopping a job by a real signal, at a chosen step."""

import itertools
import os
import signal
from contextlib import contextmanager
from unittest import mock

from bspdefd._job.job import Job


@contextmanager
def signal_after(steps, number=signal.SIGTERM):
    """Have the process send itself the signal when a job has come to that many meetings."""
    count, after_step = itertools.count(1), Job.after_step

    def counting(job, save):
        if next(count) == steps:
            os.kill(os.getpid(), number)
        after_step(job, save)

    with mock.patch.object(Job, "after_step", counting):
        yield
