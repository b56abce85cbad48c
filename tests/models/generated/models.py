"""Put a core inside a host, and work out the exact means."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import special, stats

from tests.models.generated import cores, hosts


@dataclass
class Generated:
    """`means` has the exact mean of variables, and of the `functions`."""

    kind: str
    label: str
    model: pm.Model
    means: dict[str, NDArray]
    functions: dict[str, Callable[[Mapping[str, Any]], Any]]


def _choose(rng: np.random.Generator, shares: dict[Any, float]) -> Any:
    chances = np.array(list(shares.values())) / sum(shares.values())
    return list(shares)[rng.choice(len(shares), p=chances)]


def _rule(*places: float) -> tuple[NDArray, NDArray]:
    """Return Gauss-Legendre nodes and weights on panels that shrink towards each of `places`."""
    ladder = np.geomspace(1e-12, 1e4, 130)
    edges = [np.linspace(-40, 40, 321), *(x + np.r_[-ladder, 0, ladder] for x in places)]
    edges = np.unique(np.concatenate(edges))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def _projection(rng: np.random.Generator, host: hosts.Host) -> tuple[NDArray, float]:
    """Return (normal, offset) such that ``u = normal @ x - offset`` has mean 0 and sd 1."""
    weights, size = special.softmax(host.log_weights), len(host.start)
    mean = weights @ host.means
    deviations = host.means - mean
    covariance = (weights[:, None, None] * host.covariances).sum(axis=0)
    covariance = covariance + deviations.T * weights @ deviations
    count = min(rng.choice([1, 1, 2, size]), size)
    normal, chosen = np.zeros(size), rng.choice(size, count, replace=False)
    normal[chosen] = rng.normal(size=count) / np.sqrt(covariance[chosen, chosen])
    normal /= np.sqrt(normal @ covariance @ normal)
    # Walls stand on the positive side, and the model's initial point must be clear of them.
    normal *= -1 if normal @ (host.start - mean) > 0 else 1
    return normal, normal @ mean


def generate(seed: int) -> Generated:
    """Return the model with this number, which is always the same."""
    rng = np.random.default_rng([seed, 18])
    make_core = _choose(rng, cores.CORES | cores.REPLACING)
    make_host = _choose(rng, hosts.FIXED if make_core in cores.REPLACING else hosts.HOSTS)
    core, host = make_core(rng), make_host(rng)
    way = str(rng.choice(list(core.writers)))
    normal, offset = _projection(rng, host)
    sds, edge = np.sqrt(np.diag(host.covariances[0])), rng.uniform(-1.5, 0.1)
    with pm.Model() as model:
        x = host.write()
        u = (x - host.start) / sds if host.is_repeated else (normal * x).sum() - offset
        core.writers[way](pm.Deterministic("u", u))
        followers = host.add(u)

    # The law of u given the scale or label, which is a standard normal's in a repeated host.
    leans = np.broadcast_to(host.covariances @ normal, host.means.shape)
    centres, variances = host.means @ normal - offset, leans @ normal
    nodes, widths = _rule(core.place, edge)
    logs = stats.norm.logpdf(nodes, centres[:, None], np.sqrt(variances)[:, None])
    logs += core.log_factor(nodes) + np.log(widths) + host.log_weights[:, None]
    joint = special.softmax(logs)
    outer, inner = joint.sum(axis=1), joint.sum(axis=0)

    means = {"u": inner @ nodes}
    means["x"] = outer @ host.means + (joint @ nodes - outer * centres) / variances @ leans
    if host.is_repeated:
        means["x"] = host.start + sds * means["u"]
    means |= {name: outer @ values for name, values in host.outer.items()}
    means |= {name: inner @ given(nodes) for name, given in core.means.items()}
    means |= {name: factor * means["u"] for name, factor in followers.items()}
    if "scaled" in model.named_vars:
        means["scaled"] = means["scale"] * means["x"]
    means |= {"below": inner @ (nodes < edge), "bounded": inner @ np.arctan(nodes) ** 2}
    functions = {"below": lambda p: p["u"] < edge, "bounded": lambda p: np.arctan(p["u"]) ** 2}
    where = f"{make_host.__name__} of {len(host.start)}"
    reach = "each element" if host.is_repeated else f"{np.count_nonzero(normal)} elements"
    label = f"{core.label}, written with {way}, on {reach} of a {where}"
    return Generated(make_core.__name__.replace("_", " "), label, model, means, functions)
