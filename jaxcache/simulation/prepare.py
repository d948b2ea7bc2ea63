"""From a study and a policy to a setup."""

import copy
from typing import Any

from jaxcache.simulation.cost.setup import CostSetup
from jaxcache.simulation.cost.state import CostSimulation
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.caches import InitialCaches
from jaxcache.simulation.delay.hooks import moves_copies
from jaxcache.simulation.delay.setup import DelaySetup
from jaxcache.simulation.delay.state import DelaySimulation
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.policy import Packed
from jaxcache.simulation.setup import Setup


def set_up(study: DelayStudy | CostStudy, policy: Any) -> Setup:
    if isinstance(study, CostStudy):
        return CostSetup(CostSimulation, study, Packed(copy.copy(policy).prepare(study)))
    initial = InitialCaches(study.network, policy.initial(study.network))
    prepared = copy.copy(policy).prepare(study.network)
    return DelaySetup(DelaySimulation, study, Packed(prepared), initial, moves_copies(prepared))
