"""Residuals of the conservation laws, kept over the run.

The local residual is the paper's Err: the largest ``|D_t G + D_x F - source|``. The global one
is the change of the total, less what crossed the ends and what the source added. Each is also
given relative to the terms that cancel in it, since rounding alone leaves eps times those.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcfrac.arrays import Array
from hpcfrac.spatial.space import Residuals, Space

KINDS = ("local", "local_relative", "global", "global_relative")


class Ledger:
    def __init__(self, space: Space) -> None:
        self._model, self.laws = space.model, space.laws
        self.balance = np.zeros((2, len(self.laws)))  # the drift so far, and its terms
        self.worst = np.zeros((len(KINDS), len(self.laws)))

    def enter(self, residuals: Residuals, steps: Array) -> Array:
        """Add an accepted slab. Gives its residuals, by kind, law and node."""
        drift = self.balance[0][:, None] + np.cumsum(residuals.imbalance * steps, axis=1)
        terms = self.balance[1][:, None] + np.cumsum(residuals.global_terms * steps, axis=1)
        self.balance = np.array([drift[:, -1], terms[:, -1]])
        local, drift = residuals.local, np.abs(drift)
        entries = np.array([local, local / residuals.local_terms, drift, drift / (terms + 1e-300)])
        self.worst = np.maximum(self.worst, entries.max(axis=2))
        return entries

    def report(self) -> list[dict[str, Any]]:
        return [
            {
                "equation": self._model.unknowns[law.equation],
                "j": law.j,
                "k": law.k,
                "axis": self._model.axes[law.axis].name,
                **dict(zip(KINDS, worst.tolist(), strict=True)),
            }
            for law, worst in zip(self.laws, self.worst.T, strict=True)
        ]
