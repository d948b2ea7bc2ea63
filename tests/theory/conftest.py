import numpy as np
import pytest

from jaxcache.model.demand import zipf
from jaxcache.model.network import Network
from jaxcache.model.partition import Partition
from jaxcache.model.utility import Exponential


@pytest.fixture(scope="session")
def impatience():
    """Builds the network of the Age of Impatience."""
    fixed = {"nodes": 50, "cache": 5, "contact_rate": 0.05, "demand": zipf(50)}
    return lambda utility, **changes: Network(**fixed | {"utility": utility} | changes)


@pytest.fixture(scope="session")
def communities():
    """Builds two communities with opposite tastes."""
    fixed = {
        "nodes": [60, 40],
        "cache": [3, 5],
        "contact_rate": np.array([[0.02, 0.004], [0.004, 0.04]]),
        "infrastructure_rate": [0.1, 0.05],
        "demand": np.array([0.5 * zipf(20), 0.25 * zipf(20)[::-1]]),
        "utility": Exponential(0.5),
    }
    return lambda **changes: Network(**fixed | changes)


@pytest.fixture(scope="session")
def dedicated():
    """Builds 100 servers beside 40 clients, with 20 items."""
    demand = [np.zeros(20), zipf(20)]
    return lambda utility: Network(nodes=[100, 40], cache=[1, 0], contact_rate=0.05, demand=demand, utility=utility)


@pytest.fixture(scope="session")
def phones():
    """Builds the partition of the Split Cache paper."""
    fixed = {"nodes": 40, "cache": 50, "demand": zipf(5000, 0.8), "rebate": 0.8}
    return lambda **changes: Partition(**fixed | changes)
