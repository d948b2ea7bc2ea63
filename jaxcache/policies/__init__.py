"""The protocols, one to a file, and the kinds by which scenarios name them."""

from jaxcache.policies.benefit import Benefit
from jaxcache.policies.classic import LFU, LRU, Random
from jaxcache.policies.fixed import Dominant, Fixed, Proportional, Sqrt, Uniform
from jaxcache.policies.marginal import Marginal
from jaxcache.policies.optimal import Optimal
from jaxcache.policies.passive import DelayLFU, DelayLRU, DelayRandom
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.policies.split import Split
from jaxcache.simulation.policy import Policy

DELAY_KINDS: dict[str, type[Policy]] = {
    "qcr": QCR,
    "psephos": Psephos,
    "marginal": Marginal,
    "optimal": Optimal,
    "uniform": Uniform,
    "sqrt": Sqrt,
    "proportional": Proportional,
    "dominant": Dominant,
    "fixed": Fixed,
    "lru": DelayLRU,
    "lfu": DelayLFU,
    "random": DelayRandom,
}
COST_KINDS: dict[str, type[Policy]] = {"split": Split, "benefit": Benefit, "lru": LRU, "lfu": LFU, "random": Random}
KINDS = DELAY_KINDS | COST_KINDS
