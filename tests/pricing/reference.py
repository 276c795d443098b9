"""Prices by other means than the package's: SciPy's quadrature, a plain tree, and Fourier steps."""

import numpy as np
from scipy import integrate, optimize, special, stats


def black(forward, strike, variance, sign=1):
    """Return the undiscounted price."""
    d = np.log(forward / np.asarray(strike)) / np.sqrt(variance) + np.sqrt(variance) / 2
    return sign * (
        forward * special.ndtr(sign * d) - strike * special.ndtr(sign * (d - np.sqrt(variance)))
    )


def factor_law(name, p):
    """Return Z(tau) and Sigma of one of `tests.cases.CURVES`, from the papers' formulas."""
    if name == "nelson-siegel":
        sigma = np.outer(p["factor_sd"], p["factor_sd"]) * p["factor_corr"]

        def loadings(tau):
            slope = special.exprel(-p["decay"] * tau)
            return np.array([1, slope, slope - np.exp(-p["decay"] * tau)])

        return loadings, sigma
    if "factor_sd" in p:
        sd, corr, speeds = p["factor_sd"], p["factor_corr"], np.r_[0, p["kappa"]][-3:]
    elif "sigma_chi" in p:
        sd, corr = [p["sigma_chi"], p["sigma_xi"]], [[1, p["rho"]], [p["rho"], 1]]
        speeds = np.array([p["kappa"], p.get("gamma", 0)])
    else:
        sd, corr, speeds = [p["sigma"]], 1, np.array([p.get("kappa", 0)])
    return lambda tau: np.exp(-speeds * tau), np.outer(sd, sd) * corr


def covariance_rate(name, p, first, second):
    """Return the yearly covariance of two contracts' log prices, as a function of time."""
    loadings, sigma = factor_law(name, p)

    def scale(tau):
        return p["error_sd"] + p["error_front_sd"] * np.exp(-tau / p["error_front_span"])

    def rate(s):
        total = loadings(first - s) @ sigma @ loadings(second - s)
        if "error_speed" in p:
            shared = np.exp(-abs(first - second) / p["error_span"])
            total += 2 * p["error_speed"] * shared * scale(first - s) * scale(second - s)
        return total

    return rate


def covariance(name, p, maturities, expiry):
    """Return the covariance of some contracts' log returns."""
    options = {"epsabs": 0, "epsrel": 1e-12, "limit": 500}
    options["points"] = expiry * (1 - np.geomspace(1e-5, 0.5, 8))
    rates = [[covariance_rate(name, p, a, b) for a in maturities] for b in maturities]
    return np.array([[integrate.quad(f, 0, expiry, **options)[0] for f in row] for row in rates])


def tree(forward, strike, rate_of_variance, expiry, rate, sign, steps=3000):
    """Return an American price on a binomial tree whose steps have equal variance.

    Its last step is Black's, which keeps it from swinging with the number of steps.
    """
    years = np.linspace(0, expiry, 4001)
    built = integrate.cumulative_simpson([rate_of_variance(s) for s in years], x=years, initial=0)
    years = np.interp(np.linspace(0, built[-1], steps + 1), built, years)
    move, discounts = np.sqrt(built[-1] / steps), np.exp(-rate * np.diff(years))
    up, prices = 1 / (1 + np.exp(move)), forward * np.exp(move * np.arange(1 - steps, steps, 2))
    value = np.maximum(
        discounts[-1] * black(prices, strike, move**2, sign), sign * (prices - strike)
    )
    for discount in discounts[-2::-1]:
        prices = prices[1:] * np.exp(-move)
        held = discount * (up * value[1:] + (1 - up) * value[:-1])
        value = np.maximum(held, sign * (prices - strike))
    return value[0]


def put_on_a_fine_grid(rate_of_variance, expiry, rate, nodes_an_sd=150):
    """Return F / K and the American put over K, by explicit differences.

    A tree of equal variances has too few dates of exercise where the variance is slow to build up.
    """
    years = np.linspace(0, expiry, 4001)
    built = integrate.cumulative_simpson([rate_of_variance(s) for s in years], x=years, initial=0)
    even = np.interp(np.linspace(0, built[-1], int(1.3 * nodes_an_sd**2)), built, years)
    times, h = np.union1d(even, years), np.sqrt(built[-1]) / nodes_an_sd
    moneyness = np.exp(h * np.arange(-5 * nodes_an_sd, 5 * nodes_an_sd + 1))
    payoff = np.maximum(1 - moneyness, 0)
    value, ups = payoff.copy(), np.diff(np.interp(times, years, built)) / (2 * h * np.expm1(h))
    for up, discount in zip(ups[::-1], np.exp(-rate * np.diff(times))[::-1], strict=True):
        held = np.correlate(value, [up * np.exp(h), 1 - up - up * np.exp(h), up])
        value[1:-1] = np.maximum(discount * held, payoff[1:-1])
    return moneyness, value


def spread_by_quadrature(forwards, strike, cov, sign=1):
    """Return the undiscounted price, as a double integral with the first leg outside."""
    a = np.sqrt(cov[0, 0])
    b = cov[0, 1] / a
    c = np.sqrt(max(cov[1, 1] - b * b, 1e-30))
    nodes, weights = np.polynomial.legendre.leggauss(60)

    def legs(u):
        return forwards[0] * np.exp(a * u - a * a / 2), forwards[1] * np.exp(b * u - cov[1, 1] / 2)

    def inner(u):
        first, second = legs(u)
        kink = np.clip(np.log((first - strike) / second) / c, -10, 10) if first > strike else -10
        low, high = (-10, kink) if sign > 0 else (kink, 10)
        v = low + (high - low) * (nodes + 1) / 2
        payoff = sign * (first - second * np.exp(c * v) - strike)
        return (high - low) / 2 * weights @ (payoff * np.exp(-(u * u + v * v) / 2)) / (2 * np.pi)

    def gap(u):
        return np.subtract(*legs(u)) - strike

    grid = np.linspace(-10, 11, 400)
    changes = np.flatnonzero(np.diff(gap(grid) > 0))
    kinks = [optimize.brentq(gap, grid[k], grid[k + 1]) for k in changes]
    points = [x + step for x in kinks for step in (-0.1, -0.01, -0.001, 0, 0.001, 0.01, 0.1)]
    options = {"points": [*points, -3, 0, 3], "epsabs": 1e-11, "epsrel": 1e-11, "limit": 500}
    return integrate.quad(inner, -11, 12, **options)[0]


def student_puts(p, start, volatility, step, steps, rate):
    """Return log(F / K), and European and daily-exercised puts over K, by backward induction.

    The price follows one of two factors, whose log variance g begins at ``start``. The state is
    (log F, g), and each step is a convolution along the first.
    """
    nu, x, g = p["factor_dof"], np.arange(-1024, 1024) / 400, start + np.arange(-35, 46) / 10
    scores = np.linspace(-6, 6, 49)
    mixing, chances = (nu - 2) / stats.chi2.isf(special.ndtr(scores), nu), stats.norm.pdf(scores)
    z, of_z = np.polynomial.hermite_e.hermegauss(24)
    of_z = np.outer(of_z, of_z).ravel() / of_z.sum() ** 2
    frequency = 2 * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])
    kernel = np.zeros((len(g), len(g), len(frequency)), complex)
    for w, chance in zip(mixing, chances / chances.sum(), strict=True):
        drive = (nu + 2) * w * z[:, None] ** 2 / (nu - 2 + w * (z[:, None] ** 2 + z**2)) - 1
        later = p["factor_persistence"] * g[:, None] + p["factor_reaction"] * drive.ravel()
        place = ((later - g[0]) * 10).clip(0, len(g) - 1)
        middle = place.round().clip(1, len(g) - 2).astype(int)
        u, moves = place - middle, np.zeros((len(g), len(g)))
        for shift, share in ((-1, u * (u - 1) / 2), (0, 1 - u * u), (1, u * (u + 1) / 2)):
            np.add.at(moves, (np.arange(len(g))[:, None], middle + shift), share * of_z)
        variance = volatility**2 * step * w * np.exp(g)[:, None]
        waves = np.exp(-variance / 2 * (1j * frequency + frequency**2))
        kernel += chance * moves[:, :, None] * waves[:, None]
    payoff = np.maximum(-np.expm1(x), 0)
    values = np.tile(payoff, (2, len(g), 1))
    for _ in range(steps):
        values = np.fft.irfft(np.einsum("ghf,khf->kgf", kernel, np.fft.rfft(values)))
        values *= np.exp(-rate * step)
        values[1] = np.maximum(values[1], payoff)
    return x, *values[:, 35]
