"""The protocols, one to a file, and the kinds by which scenarios name them."""

from jaxcache.policies.benefit import Benefit
from jaxcache.policies.classic import LFU, LRU, Random
from jaxcache.policies.fixed import Dominant, Proportional, Sqrt, Uniform
from jaxcache.policies.optimal import Optimal
from jaxcache.policies.psephos import Psephos
from jaxcache.policies.qcr import QCR
from jaxcache.policies.split import Split
from jaxcache.simulation.policy import Policy

KINDS: dict[str, type[Policy]] = {
    kind.__name__.lower(): kind
    for kind in (QCR, Psephos, Optimal, Uniform, Sqrt, Proportional, Dominant, Split, Benefit, LRU, LFU, Random)
}
