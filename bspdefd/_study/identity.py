"""What tells one study from another, in a checkpoint."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bspdefd._forms.digest import digest_of
from bspdefd._job.identity import Datum, Identity


def joined(identities: Sequence[Identity]) -> Identity:
    """Return the identity of several runs: each datum has the values that it has in all of them."""
    names = dict.fromkeys(name for identity in identities for name in identity)
    data = {name: [each[name] for each in identities if name in each] for name in names}
    return {
        name: Datum(
            digest_of([datum.structure for datum in each]),
            np.concatenate([datum.numbers for datum in each]),
            [values for datum in each for values in datum.fields],
            each[0].comm,
        )
        for name, each in data.items()
    }
