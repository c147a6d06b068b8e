"""Planning, finance and learning, on made-up data."""

import casadi as ca
import numpy as np
from scipy.spatial.distance import cdist

from .engineering import matrix, summing


def transport(m, n):
    """A linear program. Supply equals demand, so one of its rows is redundant."""
    plants = round(np.sqrt(n / 1.5))
    markets = n // plants
    supply, demand = m.rng.uniform(50, 150, plants), m.rng.uniform(50, 150, markets)
    demand *= supply.sum() / demand.sum()
    cost = cdist(m.rng.random((plants, 2)), m.rng.random((markets, 2))).ravel()
    shipped = m.variables(0 * cost, 0, typical=100 / markets)
    source, sink = np.divmod(np.arange(cost.size), markets)
    m.equal(summing(source, plants) @ shipped, supply)
    m.equal(summing(sink, markets) @ shipped, demand)
    return ca.dot(10 * cost, shipped)


def svm(m, n):
    """A quadratic program: the dual of a classifier with Wendland's sparse kernel."""
    points = m.rng.uniform(-1, 1, (n, 2))
    margin = points[:, 1] - 0.5 * np.sin(3 * points[:, 0])
    labels = np.sign(margin + 0.2 * m.rng.standard_normal(n))
    r = cdist(points, points) / np.sqrt(25 / n)
    kernel = np.maximum(1 - r, 0) ** 4 * (4 * r + 1) * np.outer(labels, labels)
    weights = m.variables(np.zeros(n), 0, 3)
    m.equal(ca.dot(labels, weights))
    return ca.dot(weights, matrix(kernel) @ weights) / 2 - ca.sum1(weights)


def portfolio(m, n):
    """The best return after costs, in percent, with limits on risk and on sectors."""
    factors, sectors = 3 + n // 300, 4 + n // 200
    assets, uniform = n - factors, m.rng.uniform
    loadings = 5 * m.rng.standard_normal((factors, assets))
    loadings[0] = uniform(8, 24, assets)
    own = uniform(15, 40, assets)
    returns = 0.4 * loadings[0] + 0.05 * own + m.rng.standard_normal(assets)
    even = np.full(assets, 1 / assets)
    held = m.variables(even, 0, 5 / assets)
    exposure = m.variables(loadings @ even)
    m.equal(ca.DM(loadings) @ held - exposure)
    m.equal(ca.sum1(held), 1)
    shares = summing(np.arange(assets) % sectors, sectors) @ held
    m.between(0.8 / sectors, shares, 1.2 / sectors)
    variance = np.sum((loadings @ even) ** 2) + np.sum((own * even) ** 2)
    m.at_most(ca.sumsqr(exposure) + ca.sumsqr(held * own), 0.8 * variance)
    costs = 0.2 * ca.sum1(ca.sqrt((held - even) ** 2 + (0.2 / assets) ** 2))
    return costs - ca.dot(returns, held)


def growth(m, n):
    """Ramsey's model over sixty years, with investment that cannot be undone."""
    years = np.linspace(0, 60, n // 3)
    step, labour = years[1], np.exp(0.02 * years)
    capital = m.variables(3 * labour, 0.1, first=2)
    consumed = m.variables(labour, 0.01)
    invested = m.variables(0.3 * labour, 0, 0.4 * labour)
    m.equal(capital**0.3 * labour**0.7 - consumed - invested)
    m.equal(ca.diff(capital) - step * (invested - 0.05 * capital)[:-1])
    m.at_least(invested[-1] - 0.07 * capital[-1], 0)
    m.at_least(capital[-1], 3 * labour[-1])
    return -step * ca.dot(labour * np.exp(-0.05 * years), ca.log(consumed / labour))


def pooling(m, n):
    """Haverly's bilinear blending, with many pools that share feeds and products."""
    count, uniform = n // 7, m.rng.uniform
    pools = np.arange(count)
    sulphur = np.r_[uniform(0.5, 1.5, count), uniform(2.5, 3.5, count)]
    price = 20 - 4.5 * sulphur + uniform(-1, 1, 2 * count)
    feed = np.r_[pools, count + pools, count + (pools + 1) % count]
    into, out_of = np.tile(pools, 3), np.tile(pools, 2).tolist()
    product = np.r_[pools, (pools + 1) % count]
    bought = m.variables(np.full(3 * count, 20), 0)
    sent = m.variables(np.full(2 * count, 30), 0)
    direct = m.variables(np.full(count, 20), 0, 100)
    quality = m.variables(np.full(count, 2), 0.5, 3.5)
    gather, drain, blend = (summing(each, count) for each in (into, out_of, product))
    carried = quality[out_of] * sent
    m.equal(gather @ bought - drain @ sent)
    m.equal(gather @ (bought * sulphur[feed]) - drain @ carried)
    m.at_most(summing(feed, 2 * count) @ bought, 150)
    sold, allowed = blend @ sent + direct, uniform(1.5, 2.6, count)
    m.between(20, sold, uniform(100, 200, count))
    m.at_most(blend @ carried + 2 * direct - sold * allowed, 0)
    cost = ca.dot(price[feed], bought) + 11.5 * ca.sum1(direct)
    return cost - ca.dot(23 - 5 * allowed, sold)
