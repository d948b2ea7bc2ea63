"""The measures, from a list of every request and one of every copy made."""

import collections
import math

import numpy as np

Asked = collections.namedtuple("Asked", "time node item source worth delay", defaults=(None, None))
Copy = collections.namedtuple("Copy", "time node item")
PERCENTILES = (5, 10, 25, 50, 75, 90, 95, 99)


def mean(values):
    return sum(values) / len(values) if values else math.nan


def of_group(requests, copies, sizes, delays):
    found = {
        "requests": len(requests),
        "copies_made": len(copies) / len(requests) if requests else math.nan,
        "welfare": mean([request.worth for request in requests if request.worth is not None]),
        "mean_delay": mean([request.delay for request in requests if request.delay is not None]),
    }
    for source in "local", "remote", "infrastructure":
        found[f"{source}_hit_rate"] = mean([request.source == source for request in requests])
    if sizes is not None:
        hit = [sizes[request.item] * (request.source in ("local", "remote")) for request in requests]
        found["byte_hit_rate"] = mean(hit) / mean([sizes[request.item] for request in requests])
    if delays is not None:
        waits = sorted(math.inf if request.delay is None else request.delay for request in requests)
        found["delay_cdf"] = [mean([wait <= delay + 1e-12 for wait in waits]) for delay in delays]
        ranks = [math.ceil(percent * len(waits) / 100) for percent in PERCENTILES]
        found["delay_percentile"] = [waits[rank - 1] if waits else math.nan for rank in ranks]
    return found


def measures(study, model, requests, copies, step_of, sizes, delays=None):
    """Every measure: in all, and by class, node, item and step of time."""
    member = np.arange(model.classes) if study.member is None else study.member
    node_class = np.repeat(member, model.nodes.astype(int))

    def counted(entries):
        return [entry for entry in entries if entry.time >= study.timeline.warmup]

    def split(entries, group_of):
        groups = collections.defaultdict(list)
        for entry in entries:
            groups[group_of(entry)].append(entry)
        return groups

    results = of_group(counted(requests), counted(copies), sizes, delays)
    for suffix, size, group_of, chosen in [
        ("_by_class", max(member) + 1, lambda entry: node_class[entry.node], counted),
        ("_by_node", len(node_class), lambda entry: entry.node, counted),
        ("_by_item", model.items, lambda entry: entry.item, counted),
        ("_series", len(study.timeline.recorded_at), lambda entry: step_of(entry.time), list),
    ]:
        own_requests, own_copies = split(chosen(requests), group_of), split(chosen(copies), group_of)
        for group in range(size):
            for name, value in of_group(own_requests[group], own_copies[group], sizes, delays).items():
                results.setdefault(name + suffix, []).append(value)
    return results
