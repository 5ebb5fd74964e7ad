"""Tiny problems for the general path, and the one helper that binds a problem to a slab.

Each distinct nonlinear formula costs half a second to compile, so the cases share a few.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcfrac import Problem, Slabs, Table
from hpcfrac.block import StageDerivatives
from hpcfrac.grid.graph import GraphSpace
from hpcfrac.march.history import make_history
from hpcfrac.march.initial_data import initial_data
from hpcfrac.march.run import Settings
from hpcfrac.refinement.run import CheckedRun
from hpcfrac.runtime.clock import Clock
from hpcfrac.runtime.comm import Comm

FIRST_WIDTH, SECOND_WIDTH = 0.2, 0.3  # of the run: wide, so that no term drowns the others


class SecondSlab:
    """The equations of a problem on its second slab, after a first one with random values.

    Nothing else in these tests touches the run, the equations or the history. The iterate V is
    (rows, N), and holds each unknown in units of its entry in `sizes`, which are powers of two.
    """

    def __init__(self, problem, sizes=None):
        run = CheckedRun(problem, Comm(), Settings("serial"), Clock())
        self.equations, self.space, self.N = run.system.equations, run.plan.space, run.plan.N
        assert isinstance(self.space, GraphSpace), "the tuned line has taken this problem"
        assert type(self.equations).__module__.startswith("hpcfrac.system.general")
        self.shape = (self.space.rows, self.N)
        self.sizes = np.ones(self.space.count) if sizes is None else np.array(sizes)

        history = make_history(run.plan, self.equations, initial_data(run.plan, Comm()))
        nodes, span = history.slab.nodes, run.plan.model.span
        first = history.block(0.0, FIRST_WIDTH, FIRST_WIDTH * nodes * span)
        rng = np.random.default_rng(0)
        ramp = nodes * self.sizes.min() / 4  # a larger history would drown the smallest unknown
        changes = [rng.random((self.space.term_points, 1)) * ramp for _ in first.terms]
        history.advance(FIRST_WIDTH, StageDerivatives(np.zeros(self.shape), tuple(changes)))

        times = (FIRST_WIDTH + SECOND_WIDTH * nodes) * span
        self.block = history.block(FIRST_WIDTH, SECOND_WIDTH, times)
        self.equations.bind(self.block)
        self.equations.rescale(self.sizes)

    def residual(self, V):
        out = np.full(self.shape, np.nan)
        self.equations.residual(V, out)
        return out

    def forcing(self, V):
        out = np.full(self.shape, np.nan)
        self.equations.forcing(V, out)
        return out

    def stage_derivatives(self, V, correction=None):
        return self.equations.stage_derivatives(V, self.equations.to_state(V), correction)

    def bind_constraints(self, values):
        self.equations.bind_constraints(values)

    def bind_slab(self):
        self.equations.bind(self.block)

    def linearise(self, V):
        self.equations.linearise(V)

    def action(self, W):
        out = np.full(self.shape, np.nan)
        self.equations.apply(W, out)
        return out

    def matrix(self):
        return self.equations.matrix()

    def mean_stencils(self):
        """Return the time-averaged stencils, by equation, unknown and offset."""
        return self.equations.bands.stencils

    def starts(self, initial):
        return self.equations.initial_arguments(initial)


def random_iterate(slab, seed=1):
    """Return a rough iterate between 0.5 and 1.5, where every case is smooth."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, slab.shape)


def without_space(equations, **changes):
    equations = {"u": equations} if isinstance(equations, str) else equations
    return Problem(equations=equations, **{"t": (0, 1), "time": Slabs(rtol=1e-4)} | changes)


def line(equations, **changes):
    """State a problem on seven nodes. Unless any are given, the conditions are u = 1."""
    stated = {"x": (0, 1), "M": 5, "check": False}
    if not {"all", "left", "right", "periodic"} & set(changes):
        stated["all"] = {"u": 1}
    return without_space(equations, **stated | changes)


def rectangle(equations, **changes):
    return line(equations, **{"y": (0, 0.7), "M": [3, 2]} | changes)


def box(equations, **changes):
    return line(equations, **{"y": (0, 0.7), "z": (0, 1.2), "M": [3, 2, 2]} | changes)


def untraceable(u):
    """Compute 1 + u^3 in a way that only NumPy can follow."""
    return np.polyval([1.0, 0.0, 0.0, 1.0], np.asarray(u, float))


@dataclass(frozen=True)
class Case:
    """A problem that is stated only when a test needs it, and the sizes of its unknowns."""

    state: partial
    sizes: tuple | None = None

    def second_slab(self):
        return SecondSlab(self.state(), self.sizes)


def case(domain, equations, sizes=None, **changes):
    return Case(partial(domain, equations, **changes), sizes)


# A coefficient of x before u_x is what keeps a linear equation off the tuned line.
DRIFTING = "u_xx - x*u_x"
DIFFUSION = "div((1 + u^2)*grad(u))"
NONLINEAR = f"(1 + u^2)*caputo(u, 0.7) = {DIFFUSION}"
ROUGH = "div(exp(sin(3*x*y))*grad(u))"
TENSOR = "div([u_x + u_y/3, u_x/5 + 2*u_y])"
STRETCHED = {"x": "s*(1 + 2*s)/3"}
EXCHANGE = {"c": "caputo(c, 0.7) = laplace(c) - c*m", "m": "m_t = laplace(m)/2 + c*m"}
CAHN_HILLIARD = {"c": "caputo(c, 0.9) = laplace(mu)", "mu": "mu = c^3 - c - 0.1*laplace(c)"}
SEALED = {"flux_c": 0, "flux_m": 0}
KNOTS = np.linspace(0, 2, 9)
TABLES = {"D": Table(np.column_stack([KNOTS, 1 + KNOTS**2]))}
CUT = {"inside": "x^2 + 2*y^2 < 0.9", "M": [4, 3]}
WAVE = {"u": "1 + x", "u_t": "x"}

TERMS_IN_TIME = {
    "first derivative": case(line, f"u_t = {DRIFTING}"),
    "second derivative": case(line, f"u_tt = {DRIFTING}", initial=WAVE),
    "derivative of a function": case(line, "dt(u^3) = u_xx", initial={"u": 1}),
    "Caputo": case(line, f"caputo(u, 0.6) = {DRIFTING}"),
    "Caputo of a function": case(line, "caputo(u^3, 0.6) = u_xx", initial={"u": 1}),
    "Caputo above 1": case(line, f"caputo(u, 1.5) = {DRIFTING}", initial=WAVE),
    "Caputo above 2": case(line, f"caputo(u, 2.5) = {DRIFTING}", initial=WAVE),
    "order of x": case(line, "caputo(u, 0.4 + x/2) = u_xx"),
    "order of t": case(line, "caputo(u, 0.4 + t/2) = u_xx"),
    "order of x and t above 1": case(line, "caputo(u, 1.2 + x*t/2) = u_xx", initial=WAVE),
    "tempered": case(line, f"caputo(u, 0.6, 2) = {DRIFTING}"),
    "distributed": case(line, f"distributed(u, 2*order, 0, 1) = {DRIFTING}"),
    "memory kernel": case(line, f"memory(u, exp(-t)/sqrt(t)) = {DRIFTING}"),
    "Riemann-Liouville": case(line, f"riemann_liouville(u, 0.6) = {DRIFTING}"),
    "Riemann-Liouville data": case(
        line, None, alpha=0.6, source="-x*u_x", derivative="riemann-liouville", initial="x"
    ),
    "memory on a Laplacian": case(line, "u_t = riemann_liouville(u_xx, 0.4)"),
    "memory on a flux": case(line, "u_t = dx(riemann_liouville((1 + u^2)*u_x, 0.4))"),
    "capacity of x and t": case(line, "(1 + x*t)*caputo(u, 0.7) = u_xx"),
    "capacity of u": case(line, NONLINEAR),
    "sum of terms": case(line, "(1 + u^2)*u_t + 0.2*caputo(u, 0.5) = u_xx"),
}

TERMS_IN_SPACE = {
    "Laplacian of a function": case(line, "u_t = laplace(u^3) - x*u_x"),
    "slope in the source": case(line, "u_t = u_xx + u_x^2"),
    "outside a divergence": case(line, "u_t = (1 + x*t)*u_xx"),
    "root": case(line, "u_t = u_xx - x*u_x - sqrt(u)"),
    "first order in x": case(line, "u_t = -(1 + x)*u_x", left={"u": 1}),
    "upwinded flux": case(line, "u_t = dx(u_x/100 - (x - 0.45)*u)", points=STRETCHED),
    "upwinded source": case(line, "u_t = u_xx/100 - (x - 0.45)*u_x"),
    "upwinded nonlinear flux": case(line, "u_t = dx(u_x/12 - u^2/2)", points={"x": "s"}),
    "upwinded nonlinear source": case(line, "u_t = u_xx/10 - u*u_x"),
    "upwinded with a capacity": case(line, "dt(u^3) = dx(u_x/4 - exp(u))", initial={"u": 1}),
    "table of u": case(line, "u_t = dx(D(u)*u_x) - x*u_x", tables=TABLES),
    "table of x": case(line, "u_t = dx(D(x)*u_x) - x*u_x", tables=TABLES),
    "traced Python function": case(line, None, alpha=0.7, K=lambda u: u**3, source="-x*u_x"),
    "opaque Python function": case(line, None, alpha=0.7, K=untraceable, source="-x*u_x"),
    "tensor flux": case(rectangle, f"(1 + t)*u_t = {TENSOR}", all={"flux": "u"}),
    "tensor flux in a box": case(box, "(1 + t)*u_t = div([u_x + u_z/3, u_y, u_x/3 + u_z])"),
    "mixed derivative": case(rectangle, "(1 + t)*u_t = laplace(u) + x*u_xy"),
    "flux of the whole gradient": case(rectangle, "u_t = div((1 + u_x^2 + u_y^2)*grad(u))"),
}

SYSTEMS = {
    "reactions": case(line, EXCHANGE, all=SEALED),
    "different scales": case(line, EXCHANGE, (2.0**-3, 2.0**4), all=SEALED),
    "scales far apart": case(
        line,
        {"c": "c_t = c_xx + 1e-12*m", "m": "caputo(m, 0.5) = m_xx + 1e12*c"},
        (2.0**-20, 2.0**20),
        all={"c": 0, "m_x": 0},
    ),
    "cross-diffusion": case(
        line,
        {"c": "c_t = dx(c_x + m*m_x)", "m": "caputo(m, 0.5) = dx(m_x + c_x/4)"},
        (2.0, 0.5),
        all={"c_x": "c - m", "m": 1},
    ),
    "immobile unknown": case(
        line, {"c": "c_t = c_xx - c + m", "m": "m_t = c - m"}, (0.5, 4.0), all={"c": 1}
    ),
    "memory of another unknown": case(
        line, {"c": "c_t + caputo(m, 0.5) = c_xx", "m": "m_t = c - m"}, (0.5, 4.0), all={"c": 1}
    ),
    "constraint": case(line, CAHN_HILLIARD, (1.0, 4.0), all={"c_x": 0, "flux_c": 0}),
}

CONDITIONS = {
    "Dirichlet": case(line, NONLINEAR, left={"u": "1 + t"}, right={"u": "cos(t)"}),
    "Neumann": case(line, NONLINEAR, left={"u_x": "t"}, right={"u_x": -1}),
    "Robin": case(line, NONLINEAR, left={"u_x": "2*u - t"}, right={"u_x": "1 - u"}),
    "nonlinear Robin": case(line, NONLINEAR, left={"u_x": "u^2"}, right={"u_x": "-t*u^4"}),
    "Robin under a Laplacian": case(line, "u_t = laplace(u^3) - x*u_x", all={"u_x": "1 - u"}),
    "flux": case(line, NONLINEAR, left={"flux": "t"}, right={"flux": 0}),
    "nonlinear flux": case(line, NONLINEAR, left={"flux": "1 - u"}, right={"flux": "u^4 - t"}),
    "periodic": case(line, NONLINEAR, periodic=True),
    "nonlinear Dirichlet": case(
        line, EXCHANGE, (0.5, 2.0), left={"c": "m^2/(1 + m)", "flux_m": "c*m"}, right=SEALED
    ),
    "one of each on a rectangle": case(
        rectangle,
        NONLINEAR,
        left={"u": "y*t"},
        right={"flux": "y*u^4"},
        bottom={"u_y": "u - x"},
        top={"u": 1},
    ),
    "periodic along y": case(rectangle, NONLINEAR, periodic=["y"], all={"u_x": "y*u"}),
    "periodic tensor flux": case(rectangle, f"(1 + t)*u_t = {TENSOR}", periodic=True),
}

GEOMETRIES = {
    "no space": case(without_space, "u_tt + 0.3*caputo(u, 0.5) = -u^3", initial={"u": 1}),
    "no space, constraint": case(without_space, {"c": "c_t = -c*m", "m": "m = c^3"}, (2.0, 8.0)),
    "stretched": case(line, NONLINEAR, points=STRETCHED, all={"u_x": "u"}),
    "stretched, jump": case(line, "u_t = dx(where(x < 0.4, 1, 9)*u_x)", points=STRETCHED),
    "cylinder": case(line, NONLINEAR, geometry="cylinder", right={"flux": "u^4"}),
    "sphere": case(line, NONLINEAR, geometry="sphere", points=STRETCHED, right={"u": 1}),
    "spherical shell": case(line, NONLINEAR, geometry="sphere", x=(1, 2), all={"u_x": "u"}),
    "axisymmetric": case(rectangle, NONLINEAR, geometry="cylinder", all={"flux": "u"}),
    "stretched rectangle": case(rectangle, NONLINEAR, points=STRETCHED | {"y": "0.7*s^2"}),
    "uniform rectangle": case(rectangle, "caputo(u, 0.5) = laplace(u)"),
    "order of x and y": case(rectangle, "caputo(u, 0.3 + x*y/2) = laplace(u)"),
    "shape with a value": case(rectangle, NONLINEAR, **CUT),
    "shape with a slope and a tensor": case(
        rectangle, f"u_t = {TENSOR} + x*u_yy - u_x", **CUT, all={"u_n": "u^2 - t"}
    ),
    "shape in a system": case(
        rectangle,
        {"h": "0 = laplace(h)", "c": "caputo(c, 0.7) = div(grad(c) + c*grad(h)) - log(c)"},
        **CUT,
        walls={"wall": {"h": "c", "c_n": 0}},
        all={"h": 1, "outflow_c": "c"},
    ),
    "shape in a box": case(box, NONLINEAR, inside="x + y + z/3 < 1.3", all={"outflow": "u^4"}),
    "system on a rectangle": case(rectangle, CAHN_HILLIARD, (0.5, 4.0), periodic=True),
    "box": case(box, NONLINEAR, periodic=["y"], back={"u": 1}, all={"flux": "u"}),
}

#: On a uniform line these take the line's own stencils and ghost points, and not finite volumes.
HIGH_ORDER = {
    "order 4, Dirichlet": case(line, "u_t = laplace(u^3) + u_x^2", order=4, M=11),
    "order 4, periodic": case(line, "u_t = u_xx + u_x^2", order=4, M=11, periodic=True),
    "order 6, Robin and flux": case(
        line, NONLINEAR, order=6, M=17, left={"u_x": "u^2 - t"}, right={"flux": "u^4"}
    ),
    "third derivative": case(
        line, "u_t = -u_xxx + u_x^2", M=11, left={"u": 1}, right={"u": 1, "u_x": "t"}
    ),
    "fourth derivative": case(
        line, "(1 + u^2)*u_t = -u_xxxx", M=11, left={"u": 1, "u_xx": 0}, right={"u": 1, "u_x": "u"}
    ),
    "thin film": case(line, "(1 + x)*u_t = -dx(u^3*u_xxx)", M=11, all={"u_x": 0, "flux": 0}),
}

#: Linear, with constant coefficients in time, and with no separation of variables.
FOR_MULTIGRID = {
    "rough medium": case(rectangle, f"caputo(u, 0.5) = {ROUGH}"),
    "rough medium, two terms": case(
        rectangle, f"(1 + x)*u_t + y*caputo(u, 0.5) = {ROUGH} - 2*u", all={"u_x": "u", "u_y": 1}
    ),
    "rough medium, periodic": case(rectangle, f"caputo(u, 1.5) = {ROUGH}", periodic=True),
    "rough box": case(box, f"u_t = {ROUGH} - 30*u_z", top={"flux": "u"}, all={"u": 0}),
    "constant tensor": case(rectangle, f"u_t = {TENSOR}", all={"flux": 0}),
}

CASES = (
    TERMS_IN_TIME | TERMS_IN_SPACE | SYSTEMS | CONDITIONS | GEOMETRIES | HIGH_ORDER | FOR_MULTIGRID
)
