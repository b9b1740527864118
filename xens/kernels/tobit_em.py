"""Parameter-expanded EM for the Tobit model, with the E-step by quadrature.

As for EGN, every source and the observation have their own a, b and c, while λ = 1 and β = α. A parameter vector is
[a…, b…, log c²…, log α], with the observation first in each group. `data` is (case, row, 4), and a case counts
`repeats` times.
"""

import math

import numpy as np

from xens.kernels.compile import Array, kernel, vector_kernel
from xens.kernels.members import COUNT, MEAN, SQUARES
from xens.kernels.special import LOG_2PI, digamma, gamma_shape, trigamma
from xens.kernels.tobit_posterior import (
    DRY,
    LOG_H,
    WEIGHT,
    H,
    U,
    conjugate,
    conjugate_log_integral,
    find_walls,
    log_cdf,
    place_nodes,
)

LOG_ALPHA_MIN, LOG_ALPHA_MAX = math.log(0.05), math.log(1000.0)
MAX_STEPS = 500
TOLERANCE = 2e-5  # change of a standardised parameter in one step
_PLAIN_STEPS = 4


@kernel
def least_log_variance(b: float) -> float:
    """The floor of log c². Without one, a few wet values on a line would make the likelihood unbounded."""
    return math.log(1e-5 * b * b + 1e-14)


@kernel
def unpack(theta: Array, law: Array) -> float:
    """Fill `law`, and return α."""
    rows = len(law)
    for e in range(rows):
        law[e, 0], law[e, 1], law[e, 2] = theta[e], theta[rows + e], math.exp(0.5 * theta[2 * rows + e])
    return math.exp(theta[3 * rows])


@vector_kernel
def _expect(data: Array, repeats: Array, law: Array, alpha: float, nodes: Array, sums: Array) -> float:
    """Return the log-likelihood, and fill `sums`.

    With v = hX, a source's row sums 1, h², uh, u², vh, vu and v² over its members. The last row sums 1, h², uh, u²,
    log h² and the variance of log h² − h² over the cases.
    """
    rows, loglik = len(law), 0.0
    room = np.empty((rows, 3))
    care = alpha * alpha / (alpha * alpha + 400)  # a large α rests on small differences, and needs a finer grid
    spacing, cut = 1.4 - 0.5 * care, 1e-5 * 1e-5**care
    for t in range(len(data)):
        case, times = data[t], repeats[t]
        wet, walls = conjugate(case, law, alpha, alpha, 1.0), find_walls(case, law, room)
        n, hh, uh, uu, log_hh, spread = 0, 0.0, 0.0, 0.0, 0.0, 0.0
        if len(walls) == 0:
            shape, centre, rate = 0.5 * wet[0], wet[1], wet[3]
            loglik += times * conjugate_log_integral(wet)
            hh = shape / rate
            uh, uu = centre * hh, centre * centre * hh + 1 / wet[2]
            log_hh, spread = digamma(shape) - math.log(rate), trigamma(shape) + (hh - 2) / rate
        else:
            n, log_integral = place_nodes(wet, walls, spacing, cut, nodes)
            loglik += times * log_integral
            for i in range(n):
                u, h, weight = nodes[i, U], nodes[i, H], nodes[i, WEIGHT]
                hh, uh, uu = hh + weight * h * h, uh + weight * u * h, uu + weight * u * u
                log_hh += weight * 2 * nodes[i, LOG_H]
                spread += weight * (2 * nodes[i, LOG_H] - h * h) ** 2
            spread -= (log_hh - hh) ** 2
        for e in range(rows + 1):
            members = times * (case[e, COUNT] + case[e, DRY]) if e < rows else times
            sums[e, 0] += members
            sums[e, 1] += members * hh
            sums[e, 2] += members * uh
            sums[e, 3] += members * uu
        sums[rows, 4] += times * log_hh
        sums[rows, 5] += times * spread
        for e in range(rows):
            count, mean, dry, c = case[e, COUNT], case[e, MEAN], case[e, DRY], law[e, 2]
            vh, vu, vv = 0.0, 0.0, 0.0
            if dry > 0:
                lift, slope = -law[e, 0] / c, law[e, 1] / c
                for i in range(n):
                    x = lift * nodes[i, H] - slope * nodes[i, U]
                    depth = nodes[i, WEIGHT] * (x + log_cdf(x)[1])  # mean distance of a dry member below the wall
                    vh, vu, vv = vh - depth * nodes[i, H], vu - depth * nodes[i, U], vv + depth * x
            sums[e, 4] += times * (count * mean * hh + dry * c * vh)
            sums[e, 5] += times * (count * mean * uh + dry * c * vu)
            sums[e, 6] += times * ((case[e, SQUARES] + count * mean * mean) * hh + dry * c * c * (1 + vv))
            sums[e, 7] += times * count
    for e in range(rows):
        loglik -= sums[e, 7] * (0.5 * LOG_2PI + math.log(law[e, 2]))
    return loglik + sums[rows, 0] * (alpha * math.log(alpha) - math.lgamma(alpha) + math.log(2.0) - 0.5 * LOG_2PI)


@kernel
def em_step(data: Array, repeats: Array, theta: Array, nodes: Array, out: Array) -> tuple[float, float]:
    """Write the EM update of `theta` to `out`. Return the log-likelihood at `theta`, and Newton's log α."""
    rows = data.shape[1]
    law, sums = np.empty((rows, 3)), np.zeros((rows + 1, 8))
    alpha = unpack(theta, law)
    loglik = _expect(data, repeats, law, alpha, nodes, sums)
    n, precision = sums[rows, 0], sums[rows, 1] / sums[rows, 0]
    z_mean = sums[rows, 2] / sums[rows, 1]
    z_unit = math.sqrt(sums[rows, 3] / sums[rows, 1] - z_mean * z_mean)
    for e in range(rows):
        hh, uh, uu, vh, vu, vv = sums[e, 1], sums[e, 2], sums[e, 3], sums[e, 4], sums[e, 5], sums[e, 6]
        b = (hh * vu - uh * vh) / (hh * uu - uh * uh)
        a = (vh - b * uh) / hh
        noise = (vv - a * vh - b * vu) / sums[e, 0] / precision
        out[e], out[rows + e] = a + b * z_mean, b * z_unit
        out[2 * rows + e] = max(math.log(max(noise, 1e-300)), least_log_variance(b * z_unit))
    gap = math.log(precision) - sums[rows, 4] / n
    out[3 * rows] = min(max(math.log(gamma_shape(gap)), LOG_ALPHA_MIN), LOG_ALPHA_MAX)

    # EM crawls in α when wet members are few or the spread is constant, so also offer a step on the likelihood itself.
    slope = alpha * n * (math.log(alpha) - digamma(alpha) - gap)
    curvature = slope + alpha * alpha * (sums[rows, 5] + n * (1.0 / alpha - trigamma(alpha)))
    move = min(max(-slope / curvature, -1.0), 1.0) if curvature < 0 else math.copysign(0.5, slope)
    return loglik, min(max(theta[3 * rows] + move, LOG_ALPHA_MIN), LOG_ALPHA_MAX)


@kernel
def _extrapolate(path: Array, reach: float, theta: Array) -> None:
    """The squared extrapolation of Varadhan and Roland (2008), from `path[0]`, `path[1]` and `theta`."""
    rows, first, second = len(theta) // 3, 0.0, 1e-300
    for i in range(3 * rows):
        first += (path[1, i] - path[0, i]) ** 2
        second += (theta[i] - 2 * path[1, i] + path[0, i]) ** 2
    length = min(max(math.sqrt(first / second), 1.0), reach)
    for i in range(3 * rows):
        move = length * (2 * (path[1, i] - path[0, i]) + length * (theta[i] - 2 * path[1, i] + path[0, i]))
        theta[i] = path[0, i] + move
        if i >= 2 * rows:
            theta[i] = max(min(theta[i], 10.0), least_log_variance(theta[i - rows]))


@kernel
def maximise(data: Array, repeats: Array, best: Array, nodes: Array) -> tuple[float, int, bool]:
    """Improve `best` in place; return the log-likelihood, the number of steps and whether they converged.

    A bolder step that loses likelihood is replaced by EM's own.
    """
    size = len(best)
    theta, update, safe, path = best.copy(), best.copy(), best.copy(), np.empty((2, size))
    highest, bold, streak, reach, slack = -np.inf, False, 0, 4.0, 0.0
    move, radius = 0.0, 1.0  # the last move of log α, and the limit of the next
    for t in range(len(repeats)):
        slack += 1e-6 * repeats[t]  # the quadrature's own error
    for step in range(1, MAX_STEPS + 1):
        loglik, log_alpha = em_step(data, repeats, theta, nodes, update)
        if bold and not loglik >= highest - slack:
            for i in range(size):
                theta[i] = safe[i]
            bold, streak, reach, radius = False, 0, max(reach / 4, 2.0), radius / 2
            continue
        if not np.isfinite(loglik):
            return highest, step, False
        wanted = log_alpha - theta[size - 1]
        radius = max(0.5 * abs(move), 1e-4) if wanted * move < 0 else min(2 * radius, 1.0) if bold else radius
        move = min(max(wanted, -radius), radius)
        change, log_alpha = abs(move) / (10 + math.exp(theta[size - 1])), theta[size - 1] + move
        for i in range(size):
            change = max(change, abs(update[i] - theta[i]))
            best[i], path[streak % 2, i], safe[i], theta[i] = theta[i], theta[i], update[i], update[i]
        highest, bold = loglik, True
        if change < TOLERANCE:
            return highest, step, True
        theta[size - 1] = log_alpha
        streak += 1
        if step > _PLAIN_STEPS and streak % 2 == 0:
            _extrapolate(path, reach, theta)
            reach = min(2 * reach, 1e3)
    return highest, MAX_STEPS, False
