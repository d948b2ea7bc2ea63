"""Results for a fixed seed stay as they are, or else the revision that stores record is raised."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxcache as jc
from jaxcache.study.corrections import CORRECTIONS, NUMBERS

PINNED = json.loads(Path(__file__).with_name("numbers.json").read_text())
MEND = "if this is meant, raise NUMBERS and add a row in study/corrections.py, and only then renew numbers.json"


def test_the_pinned_results_are_of_this_revision():
    assert PINNED["numbers"] == NUMBERS == max(correction.since for correction in CORRECTIONS)


@pytest.mark.parametrize("study", PINNED["studies"], ids=["delay", "cost"])
def test_results_for_a_fixed_seed_are_those_of_the_revision(study):
    results = jc.run(study["scenario"])
    assert results.attrs["numbers"] == PINNED["numbers"]
    for name, pinned in study["results"].items():
        tolerance = 1e-9 if results[name].dtype.kind == "f" else 0
        np.testing.assert_allclose(results[name], pinned, rtol=tolerance, err_msg=f"{name} has changed; {MEND}")
