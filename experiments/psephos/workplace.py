"""PSEPHOS against QCR on face-to-face contacts at work, where each department has its own favourite items."""

import numpy as np
from claims import table

import jaxcache as jc

HOUR, ITEMS = 3600, 20


def run(lab):
    source = {"trace": lab.trace("workplace")}
    if lab.paths["workplace"] and lab.paths["departments"]:
        source["class_file"] = str(lab.paths["departments"].resolve())
    trace = jc.read_contacts(source["trace"], class_file=source.get("class_file"))
    classes = len(trace.class_rates().sizes)
    popularity = [np.roll(jc.zipf(ITEMS, 1), k * ITEMS // classes).tolist() for k in range(classes)]
    keys = {
        "replicates": 16,
        "horizon": 4 * trace.duration,  # the trace is replayed four times, and the last two count
        "warmup": 2 * trace.duration,
        "network": source | {"cache": 3, "cyclic": True, "infrastructure_rate": 1 / (8 * HOUR)},
        "demand": {"popularity": popularity, "rate": 0.001},
        "utility": {"kind": "step", "tau": HOUR},
        "policies": {
            "psephos": {"vote_gain": 1 / trace.duration},
            "qcr": {},
            "proportional": {},
            "poisson": {"kind": "optimal", "contacts": "poisson"},
            "optimal": {},
        },
        "sweep": {"utility.tau": [HOUR / 4, HOUR, 4 * HOUR]},
    }
    like_other_traces = {
        "stand_in": {"kind": "uniform"},
        "horizon": trace.duration,
        "warmup": 6 * HOUR,
        "network": source | {"cache": 5, "by_class": True},
        "demand": {"items": 10, "zipf": 1.0, "rate": 0.001},
        "sweep": {"utility.tau": [600]},
    }
    results = lab.run("psephos-workplace", "two-communities", keys, like_other_traces)
    lab.plot("psephos-workplace", results)
    yield table("Share of requests served within the deadline:", jc.summarize(results), "tau", "policy")
