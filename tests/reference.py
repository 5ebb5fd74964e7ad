"""Expected values by closed forms and by methods that share no code with hpcfrac."""

import mpmath
import numpy as np
import sympy
from pymittagleffler import mittag_leffler
from scipy.fft import dst

from hpcfrac import Global, Problem, Slabs

X, T, U = sympy.symbols("x t u")
JETS = [U, *sympy.symbols("u_x u_xx u_xxx u_xxxx u_xxxxx")]


def ml(z, alpha, beta=1.0):
    """E_(alpha,beta)(z)."""
    with np.errstate(all="ignore"):
        value = mittag_leffler(np.asarray(z, complex), float(alpha), float(beta))
    return value if np.iscomplexobj(z) else np.real(value)


def eigenvalue(M, k=1):
    """Of the three-point Laplacian on [0, 1], for sin(k pi x)."""
    return 4 * (M + 1) ** 2 * np.sin(k * np.pi / (2 * (M + 1))) ** 2


def by_modes(values, response):
    """Apply response(eigenvalues) -> (times, modes) to interior grid values, with zero ends."""
    M = len(values)
    k = np.arange(1, M + 1)
    amplitudes = dst(values, 1) / (M + 1)
    k = k[np.abs(amplitudes) > 1e-14]
    return (response(eigenvalue(M, k)) * amplitudes[k - 1]) @ np.sin(
        np.pi * np.outer(k, np.arange(1, M + 1)) / (M + 1)
    )


def step_response(alpha, t, rates):
    """Of D^alpha y = -rate y + 1 from rest, and zero before t = 0."""
    t = np.maximum(np.asarray(t, float), 0)[:, None]
    z = -rates * t**alpha
    return t**alpha * ml(np.where(t > 0, z, -1.0), alpha, alpha + 1)


def heat(alpha=0.5, initial="sin(pi*x)", rtol=1e-8, **changes):
    p = int(np.ceil(alpha))
    stated = {
        "alpha": alpha,
        "x": (0, 1),
        "t": (0, 2),
        "M": 99,
        "check": False,
        "initial": [initial] + [0] * (p - 1) if not isinstance(initial, list) else initial,
        "left": {"u": 0},
        "right": {"u": 0},
        "time": Slabs(rtol=rtol, atol=rtol / 100),
    }
    return Problem(**stated | changes)


def uniform(alpha, start, source, end, **changes):
    """Sealed and the same at every x, so that it is an ordinary differential equation."""
    sealed = {"left": {"flux": 0}, "right": {"flux": 0}, "M": 3, "times": [end], "time": Slabs()}
    return heat(alpha, start, source=source, t=(0, end), **sealed | changes)


def paper(alpha=0.5, K="u", N=10, **changes):
    """The paper's test problem."""
    end = {"u": "t" if alpha <= 1 else "t^2/2"}
    stated = {"x": (0, 1), "t": (0, 2), "M": 199, "left": end, "right": end, "time": Global(N=N)}
    return Problem(alpha=alpha, K=K, **stated | changes)


def over_tolerance(solution, exact):
    """The largest error at the interior points, as a share of the tolerance."""
    time = solution.problem.time
    error = np.abs(solution.u[:, 1:-1] - exact).max(axis=1)
    return (error / (time.atol + time.rtol * np.abs(exact).max(axis=1))).max()


def manufactured(q, K, left, right, order, M, alpha=0.5, reaction=0, **changes):
    """A problem whose solution is a polynomial in t, so that only the error in space counts.

    `left` and `right` list the kinds of condition; None stands for periodic ends.
    """
    p = int(np.ceil(alpha))
    wave = 2 * sympy.pi if left is None else sympy.Rational(5, 2)
    base = 2 + sympy.sin(wave * X + sympy.Rational(2, 5)) / 2
    change = sympy.cos(wave * X - sympy.Rational(1, 5)) / 2
    u = base + T**p * change
    state = {jet: u.diff(X, d) for d, jet in enumerate(JETS)}
    K, reaction = sympy.sympify(K), sympy.sympify(reaction)
    along = K.xreplace(state)
    in_time = change * T ** (p - alpha) * float(sympy.gamma(p + 1) / sympy.gamma(p + 1 - alpha))
    data = {jet.name: value for jet, value in state.items()} | {"flux": -along.diff(X, q - 1)}

    def conditions(kinds, x):
        sign = 1 - 2 * x
        robin = {"u_x": sign * 2 * (U - u) + u.diff(X)}
        radiation = {"flux": -sign * (U**2 - u**2) + data["flux"]}
        special = {"robin": robin, "radiation": radiation}
        return {
            k: g for kind in kinds for k, g in special.get(kind, {kind: data.get(kind)}).items()
        }

    ends = {"periodic": True}
    if left is not None:
        ends = {"left": conditions(left, 0), "right": conditions(right, 1)}
    stated = {"x": (0, 1), "t": (0, 0.5), "time": Global(N=2), **ends, **changes}
    return Problem(
        alpha=alpha,
        q=q,
        K=K,
        source=in_time - along.diff(X, q) + reaction - reaction.xreplace(state),
        exact=u,
        initial=[base] + [0] * (p - 1),
        order=order,
        M=M,
        **stated,
    )


def inverted(transform, times, nodes=32):
    """The inverse Laplace transform on Talbot's contour, of a number or a vector."""
    found = []
    with mpmath.workdps(nodes + 5):
        for t in times:
            r, total = mpmath.mpf(2) * nodes / (5 * t), 0
            for k in range(nodes):
                angle = k * mpmath.pi / nodes
                cot = mpmath.cot(angle) if k else 0
                s = r * angle * (cot + 1j) if k else r
                slope = 1 + 1j * (angle + (angle * cot - 1) * cot) if k else 0.5
                total += transform(s) * mpmath.exp(s * t) * slope * r / nodes
            found.append(
                [float(mpmath.re(z)) for z in (total if hasattr(total, "rows") else [total])]
            )
    return np.array(found).squeeze()


BRUSSELATOR = {
    "equations": {"u": "u_t = u_xx/50 + 1 - 4*u + u^2*v", "v": "v_t = v_xx/50 + 3*u - u^2*v"},
    "x": (0, 1),
    "t": (0, 10),
    "M": 31,
    "initial": {"u": "1 + sin(2*pi*x)/2", "v": 3},
    "all": {"flux_u": 0, "flux_v": 0},
}

# Loam after van Genuchten, in cm and days, under 1 cm of water. x is the depth.
_SATURATION = "(1 + (0.036*max(-h, 0))^1.56)^-m"
_CONDUCTIVITY = f"24.96*({_SATURATION})^0.5*(1 - (1 - ({_SATURATION})^(1/m))^m)^2"
RICHARDS = {
    "equations": {"h": f"dt(0.078 + 0.352*{_SATURATION}) = dx({_CONDUCTIVITY}*(h_x - 1))"},
    "parameters": {"m": "1 - 1/1.56"},
    "x": (0, 100),
    "t": (0, 0.5),
    "initial": {"h": -100},
    "left": {"h": 1},
    "right": {"h_x": 0},
    "probes": {"water": f"integral(0.352*{_SATURATION})"},
}

# Two orders, one of which varies, memory on a flux, a constraint and every kind of probe.
MIXTURE = {
    "equations": {
        "c": "c_t + caputo(c, 0.3 + 0.2*sin(2*pi*x)^2) = dx((1 + w)*c_x) - c_x - (c - m)",
        "m": "m_t = riemann_liouville(m_xx/9, 0.3) + c - m",
        "w": "w = c^2/2",
    },
    "x": (0, 1),
    "t": (0, 0.5),
    "M": 27,
    "time": Slabs(rtol=1e-4),
    "times": 4,
    "initial": {"c": "1 + sin(2*pi*x)/2"},
    "left": {"c": "1 + t", "flux_m": 0},
    "right": {"flux_c": "c", "m": 0},
    "probes": {
        "p": "c(0.49) + m_x(1)",
        "e": "integral(c_x^2 + w)",
        "f": "flux(c, left) - flux(m, right)",
    },
}


# A stretched sphere with a coat and a point mass.
BEAD = {
    "equations": {"u": "caputo(u, 0.6) = div(where(x < 0.7, 1, 0.1)*grad(u))"},
    "geometry": "sphere",
    "x": (0, 1),
    "t": (0, 1),
    "M": 41,
    "points": {"x": "s*(3 - s)/2"},
    "initial": "1 + delta(x - 0.5)/99",
    "right": {"flux": 0},
    "time": Slabs(rtol=1e-5),
    "times": 4,
}
