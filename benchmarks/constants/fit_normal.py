"""Fit the rational approximations used by ``skmvn._normal`` and print their coefficients.

Sanathanan-Koerner iteration at 60 digits on Chebyshev nodes, minimising the relative error.
"""

import mpmath as mp

mp.mp.dps = 60


def fit_rational(function, nodes, numerator_degree, denominator_degree, scale):
    """Return both coefficient lists, lowest power first, and the worst scaled error."""
    values = [function(x) for x in nodes]
    denominators = [mp.mpf(1)] * len(nodes)
    for _ in range(8):
        rows, targets = [], []
        for x, y, previous in zip(nodes, values, denominators, strict=True):
            weight = 1 / (previous * scale(y))
            rows.append(
                [weight * x**k for k in range(numerator_degree + 1)]
                + [-weight * y * x**k for k in range(1, denominator_degree + 1)]
            )
            targets.append(weight * y)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        top, bottom = solution[: numerator_degree + 1], [1, *solution[numerator_degree + 1 :]]
        denominators = [sum(c * x**k for k, c in enumerate(bottom)) for x in nodes]
    errors = [
        abs(sum(c * x**k for k, c in enumerate(top)) / d - y) / scale(y)
        for x, y, d in zip(nodes, values, denominators, strict=True)
    ]
    return top, bottom, max(errors)


def chebyshev_nodes(low, high, count=90):
    """Nodes spread evenly in the angle of log(1 + x), which is where the error equioscillates."""
    a, b = mp.log1p(low), mp.log1p(high)
    return [mp.expm1(a + (b - a) * (1 - mp.cospi(k / mp.mpf(count))) / 2) for k in range(count + 1)]


def scaled_tail(x):
    return mp.ncdf(-x) * mp.exp(x * x / 2)


def tail_quantile(t):
    return mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + t * t / 2, t - 1)


def main():
    fits = {
        "scaled tail": fit_rational(scaled_tail, chebyshev_nodes(0, 38), 7, 8, abs),
        "tail quantile": fit_rational(
            tail_quantile, chebyshev_nodes(mp.sqrt(2 * mp.log(2)), 38), 7, 6, lambda y: 1 + abs(y)
        ),
    }
    for name, (top, bottom, error) in fits.items():
        print(name, "error", mp.nstr(error, 3))
        print([float(c) for c in top], [float(c) for c in bottom], sep="\n")


if __name__ == "__main__":
    main()
