"""Sparse LPs at any size."""

import numpy as np
import scipy.sparse as sp

from largeopt.lp.program import Program


def grid_transport(side: int, seed: int = 0) -> Program:
    """The cheapest flow from random supplies to random demands on a square grid.

    Each node has an arc to each neighbour, with a random cost and capacity. The rows, which
    conserve the flow, are dependent.

    Parameters
    ----------
    side : int
        The nodes along each side. There are about 4·side² columns.
    seed : int, optional
        For the random data.

    Returns
    -------
    Program
        The LP.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.grid_transport(10)
    >>> lo.solve(p).success
    True
    """
    rng = np.random.default_rng(seed)
    nodes = np.arange(side * side).reshape(side, side)
    first = np.append(nodes[:-1], nodes[:, :-1])
    second = np.append(nodes[1:], nodes[:, 1:])
    tails, heads, arcs = np.append(first, second), np.append(second, first), 2 * first.size
    places = np.append(tails, heads), np.tile(np.arange(arcs), 2)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], arcs), places), shape=(nodes.size, arcs))
    supply = rng.uniform(0.0, 1.0, nodes.size) - rng.uniform(0.0, 1.0, nodes.size)
    supply -= supply.mean()
    cost, capacity = rng.uniform(1.0, 10.0, arcs), rng.uniform(2.0, 6.0, arcs)
    return Program(cost, incidence, supply, supply, 0.0, capacity, name="transport")


def capacity_planning(periods: int, plants: int = 20, seed: int = 0) -> Program:
    """How much of each plant to build, and how to run them and a store to meet every demand.

    A capacity limits its plant in every period, so its column is dense.

    Parameters
    ----------
    periods, plants : int
        How many of each there are.
    seed : int, optional
        For the random data.

    Returns
    -------
    Program
        The LP. Its columns are the capacities, the outputs by period and plant, and each period's
        stock.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.capacity_planning(24)
    >>> lo.solve(p).success
    True
    """
    rng = np.random.default_rng(seed)
    time, outputs = np.arange(periods), periods * plants
    demand = plants * (1 + 0.4 * np.sin(2 * np.pi * time / 24) + rng.uniform(0.0, 0.3, periods))
    available = rng.uniform(0.3, 1.0, outputs)
    places = np.arange(outputs), np.tile(np.arange(plants), periods)
    limits = sp.csr_array((-available, places))
    totals = sp.kron(sp.eye_array(periods), np.ones((1, plants)), format="csr")
    store = 0.98 * sp.eye_array(periods, k=-1) - sp.eye_array(periods)
    matrix = sp.block_array([[limits, sp.eye_array(outputs), None], [None, totals, store]])

    # A plant that is dear to build is cheap to run.
    building = rng.uniform(1.0, 5.0, plants)
    running = np.tile(12 / building, periods) * rng.uniform(0.8, 1.2, outputs)
    cost = np.concatenate([periods * building, running, np.full(periods, 0.1)])
    upper = np.concatenate(
        [np.full(plants, 3.0), np.full(outputs, np.inf), np.full(periods, plants)]
    )
    rows = np.append(np.full(outputs, -np.inf), demand), np.append(np.zeros(outputs), demand)
    return Program(cost, matrix, *rows, 0.0, upper, name="planning")
