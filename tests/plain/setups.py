"""Setups and jobs of single studies, for tests that go below scenarios."""

import uuid

import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.engine.code import Edition
from jaxcache.engine.executors import Job
from jaxcache.simulation.prepare import Policies, prepare


def set_up(study, policy):
    return prepare(Batch(study), Policies(lambda _: policy, {}, Edition(uuid.uuid4().hex)))[0].setups.first


def job(setups, replicates):
    """Each replicate of each setup."""
    return Job(
        Batch.stack(setups), np.repeat(np.arange(len(setups)), len(replicates)), np.tile(replicates, len(setups))
    )
