"""The kernel of the memory integral, as a sum of exponentials.

For 0 < beta < 1,

    t^(beta - 1) / Gamma(beta) = sin(pi beta)/pi * integral of s^(-beta) exp(-s t) ds.

The trapezoid rule in log s converges geometrically for all t at once. Its infinitely many slow
terms, which hardly vary over the run, are merged into a short Gauss rule.
"""

from __future__ import annotations

import math

import numpy as np

from hpcfrac.arrays import Array

_STEP = 0.26  # the rule's relative error is about exp(-pi^2 / _STEP)
_SLOW_TERMS = 7


def _gauss_rule(points: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """The Gauss rule of a discrete measure, by Lanczos with full reorthogonalisation."""
    basis = np.sqrt(masses / masses.sum())[None]
    for _ in range(count - 1):
        vector = points * basis[-1]
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
    nodes, vectors = np.linalg.eigh((basis * points) @ basis.T)
    return np.maximum(nodes, 0.0), masses.sum() * vectors[0] ** 2


class Exponentials:
    """``t^(beta-1)/Gamma(beta) = sum(weights * exp(-rates * t))`` for t up to 1."""

    def __init__(self, beta: float) -> None:
        self._beta = beta
        self._factor = _STEP * math.sin(math.pi * min(beta, 1 - beta)) / math.pi
        rates, weights = self._terms(np.arange(-160, 0))
        rest = weights[0] / math.expm1(_STEP * (1 - beta))  # a geometric series, at rate zero
        self._slow = _gauss_rule(np.append(0.0, rates), np.append(rest, weights), _SLOW_TERMS)

    def _terms(self, index: Array) -> tuple[Array, Array]:
        rates = np.exp(_STEP) ** index
        return rates, self._factor * rates / rates**self._beta

    def count(self, fastest: float) -> int:
        """How many terms have a rate below `fastest`."""
        return _SLOW_TERMS + max(math.ceil(math.log(fastest) / _STEP), 0)

    def first(self, count: int) -> tuple[Array, Array]:
        """Rates and weights, slowest first."""
        rates, weights = self._terms(np.arange(count - _SLOW_TERMS))
        return np.append(self._slow[0], rates), np.append(self._slow[1], weights)
