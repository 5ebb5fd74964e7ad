"""The interior scheme for d^q/dx^q K(u, u_x, ...): where K lives, and the stencils around it."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from hpcfrac.spatial.line.stencils import HALF, Stencil, centred


@dataclass(frozen=True)
class SpaceScheme:
    """Inner stencils take u to the K-points, and the outer one takes K back to the nodes."""

    q: int
    r: int  # the highest derivative in K
    order: int

    @property
    def derivatives(self) -> int:
        """The equation's order in x."""
        return self.q + self.r

    @cached_property
    def shift(self) -> Fraction:
        """K-point m lies at node m + shift.

        An odd outer derivative of a K that holds derivatives is compact only from the
        midpoints. From the nodes it would decouple odd points from even ones.
        """
        return HALF if self.q % 2 and self.r else Fraction(0)

    @cached_property
    def outer(self) -> Stencil:
        return centred(self.q, self.order, self.shift)

    @cached_property
    def inner(self) -> tuple[Stencil, ...]:
        return tuple(centred(d, self.order, -self.shift) for d in range(self.r + 1))

    @cached_property
    def halo(self) -> int:
        """How many nodes a row reads on each side."""
        return -self.outer.first - min(stencil.first for stencil in self.inner)

    @cached_property
    def extra_points(self) -> int:
        """A run of rows reads this many more K-points than it has rows."""
        return self.outer.last - self.outer.first
