"""The degree and the widths of the slabs, from the tolerance and an error estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass

MOST_NODES = 14
_NOTCHES = 8  # widths to an octave
_GROWTH = 4.0


def nodes_for(rtol: float) -> int:
    """Nodes on a slab. With about a digit to a node, slabs can nearly double as they grade."""
    digits = -math.log10(max(rtol, 1e-13))
    return min(max(2 * math.ceil(digits / 2 + 0.9), 6), MOST_NODES)


def _on_ladder(width: float) -> float:
    """Widths come from a ladder, so that weights and factors recur, and so that rounding in the
    error estimate does not change the slabs from one number of ranks to another."""
    return float(2.0 ** (math.floor(math.log2(width) * _NOTCHES + 1e-6) / _NOTCHES))


@dataclass
class Controller:
    """Widths are in units of the run's length. `ratio` is the error over what is allowed."""

    N: int
    width: float = 0.0  # of the next slab
    reach: float = 0.0  # how far back the solution is known to be smooth
    rejections: int = 0  # of the slab now being tried
    last_width: float = 0.0
    last_ratio: float = 0.0

    def restart(self, width: float) -> None:
        self.width = _on_ladder(width)
        self.reach = self.last_width = self.last_ratio = 0.0

    def propose(self, remaining: float, longest: float) -> float:
        if self.width > longest:
            self.width = _on_ladder(longest)
        if self.width * (1.0 if self.rejections else 1.2) >= remaining:
            return remaining
        return remaining / 2 if self.width > remaining * 0.7 else self.width

    def accept(self, width: float, ratio: float) -> None:
        """Extrapolate the trend of the last two slabs, which lets a graded mesh keep its pace."""
        ratio = max(ratio, 1e-30)
        factor = (0.2 / ratio) ** (1 / self.N)
        if self.last_width and not self.rejections:
            trend = width / self.last_width * (self.last_ratio / ratio) ** (1 / self.N)
            # A ratio far below its target is likely rounding, which has no trend.
            factor *= min(max(trend, 0.7 if ratio > 0.05 else 1.0), 1.7)
        if self.rejections and self.last_width:
            factor = min(factor, 1.0)
        if not 0.97 < factor < 1.1:
            self.width = _on_ladder(width * min(max(factor, 0.3), _GROWTH))
        else:
            self.width = _on_ladder(width)
        self.reach += width
        self.rejections, self.last_width, self.last_ratio = 0, width, ratio

    def reject(self, width: float, ratio: float | None, better: float | None = None) -> None:
        """`ratio` is None where there is no estimate. `better` is a width that would do."""
        if better:
            factor = better / width
        elif ratio is None:  # at a start, a small alpha makes a shorter slab only a little easier
            factor = 0.25 ** (1 if self.last_width else 1 + self.rejections)
        elif not self.last_width:  # at a singularity the error falls slowly
            factor = min(max(0.3 / ratio, 1e-6), 0.25)
        else:
            factor = min(max((0.2 / ratio) ** (1 / self.N), 0.2), 0.4 if self.rejections else 0.85)
        self.width = _on_ladder(width * factor)
        self.reach = min(self.reach, 30 * self.width)
        self.rejections += 1


def persistence(alpha: float, dispersive: bool) -> float:
    """How strongly an error made over a time h is felt a time d later, in units of h/d.

    The modes of the solution decay like exp(cos(theta/alpha) |mu|^(1/alpha) d), where theta is
    the angle of their eigenvalue mu. Undamped modes keep their errors for good.
    """
    angle = (math.pi / 2 if dispersive else math.pi) / alpha
    damping = -math.cos(min(angle, math.pi))
    return 1 / damping if damping > 1e-9 else math.inf
