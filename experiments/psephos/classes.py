"""PSEPHOS against QCR on two communities, and what their optimum is sensitive to."""

from claims import Table, table

import jaxcache as jc

KEYS = {"policies.qcr": {}, "policies.proportional": {}, "sweep": {"utility.nu": [0.1, 0.5, 2]}}


def run(lab):
    results = lab.run("psephos-classes", "two-communities", KEYS)
    lab.plot("psephos-classes", results, loss=True)
    yield table("Loss against the optimum:", jc.loss(results), "nu", "policy")

    solved = lab.solve("psephos-sensitivities", "two-communities")
    lab.plot("psephos-sensitivities", solved, kind="sensitivity")
    top = solved["elasticity"].to_series().sort_values(key=abs, ascending=False)[:4]
    title = "The largest elasticities of the optimal welfare:"
    yield Table(title, [f"`{key}`" for key in top.index], [[f"{value:.3f}" for value in top]])
