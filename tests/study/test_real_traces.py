"""Scenario files on real traces. `test_scenario` and `test_run` cover the same keys on small made-up ones."""

import pytest

import jaxcache as jc

DEMAND = "demand = {items = 30, zipf = 1.0, rate = 0.001}\nutility = {kind = 'step', tau = 7200}\n"


@pytest.fixture
def means(shared, tmp_path):
    def run(text):
        (tmp_path / "study.toml").write_text("replicates = 8\n" + text.replace("TRACES", str(shared / "traces")))
        results = jc.run(tmp_path / "study.toml")
        assert results["done"].all()
        return jc.summarize(results)["mean"].to_series()

    return run


def test_qcr_on_the_cabspotting_day(means):
    with pytest.warns(jc.JaxcacheWarning, match="wild|max_gap"):
        welfare = means(
            DEMAND + "network = {trace = 'TRACES/cabspotting', cache = 3}\npolicies = {qcr = {}, uniform = {}}"
        )
    assert 0 < welfare["uniform"] < welfare["qcr"] < 1


def test_psephos_on_the_workplace_with_its_departments_as_classes(means):
    welfare = means(
        DEMAND
        + """
        policies = {psephos = {vote_gain = 1e-5}, uniform = {}}
        [network]
        trace = 'TRACES/workplace.dat'
        class_file = 'TRACES/workplace-departments.dat'
        cache = [2, 3, 3, 4, 5]
        infrastructure_rate = 2e-5
        """
    )
    assert 0 < welfare["uniform"] < welfare["psephos"] < 1


def test_distributed_benefit_on_the_busiest_clients_of_the_nasa_log(means):
    cost = means(
        """
        network = {cache = 25}
        demand = {trace = 'TRACES/nasa-1995.log', top_clients = 28}
        pricing = {rebate = 0.5}
        policies = {benefit = {}, lru = {}}
        """
    )
    assert 0 < cost["benefit"] < cost["lru"] < 1
