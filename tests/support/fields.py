"""Covariance functions as textbooks give them, and a generator's errors against them."""

import firedrake as fd
import numpy as np
from scipy.special import gamma, kv

from fenics_ldt.fem.nodes import lumped_weights, node_positions


def matern(lengths, nu):
    """For points with their coordinates last."""

    def kernel(x, y):
        scaled = np.maximum(np.sqrt(2 * nu) * np.linalg.norm((x - y) / np.array(lengths), axis=-1), 1e-12)
        return np.exp(-scaled) if nu == 0.5 else 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)

    return kernel


def assert_covariance(generator, kernel, on=fd.dx, variance=0.015, correlation=0.05):
    """At random nodes, in patches of many sizes around some, and in the mean over a sample of all."""
    points = node_positions(generator.space)
    weights = lumped_weights(generator.space, on)
    reached = np.flatnonzero(weights * kernel(points, points) > 0)
    deviations = np.sqrt(kernel(points[reached], points[reached]))
    random = np.random.default_rng(0)
    for index in random.choice(len(reached), 40):
        node = reached[index]
        column = generator.field(generator.transpose(1.0 * (np.arange(len(points)) == node)))[reached]
        errors = np.abs(column - kernel(points[node], points[reached])) / (deviations[index] * deviations)
        assert errors[index] < variance
        assert errors.max() < correlation
    patches = [random.permutation(reached)[:600]]
    for size in (2, 8, 30, 120, 500):
        distances = np.linalg.norm(points[reached] - points[random.choice(reached)], axis=1)
        patches.append(reached[np.argsort(distances)[:size]])
    for patch in patches:
        loads = np.zeros(len(points))
        loads[patch] = weights[patch]
        exact = weights[patch] @ kernel(points[patch, None], points[patch]) @ weights[patch]
        assert abs((generator.transpose(loads) ** 2).sum() / exact - 1) < variance
