"""The manual's examples run, its links lead somewhere, and its tables name what the code has."""

import dataclasses
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jaxcache as jc
from jaxcache.policies import KINDS
from jaxcache.results import variables
from jaxcache.scenario import limits, schema
from jaxcache.traces.options import ContactOptions, RequestOptions

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


def unmentioned(names, page):
    return [name for name in names if not re.search(rf"\b{name}\b", PAGES[page].read_text())]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, tmp_path):
    """Each page in a process of its own. Blocks marked `py` need a cluster, and are left out."""
    strict = "import warnings, jaxcache.errors\nwarnings.simplefilter('error', jaxcache.errors.JaxcacheWarning)"
    (tmp_path / "examples.py").write_text("\n".join([strict, *blocks(page, "python")]))
    done = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


# The libraries are loaded once, and each name is then imported in a fork, which has nothing of the package yet.
EACH_NAME = """
import os, sys, traceback, warnings
import jax, matplotlib.figure, pandas, pyarrow.csv, pydantic, scipy.optimize, scipy.stats, xarray, zarr
warnings.simplefilter("ignore")
for name in sys.argv[1:]:
    if not os.fork():
        try:
            exec(f"from jaxcache import {name}")
        except BaseException:
            traceback.print_exc()
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_each_public_name_can_be_the_first_import_of_a_process():
    done = subprocess.run([sys.executable, "-c", EACH_NAME, *jc.__all__, "no_such"], capture_output=True, text=True)
    assert (
        re.findall(r"^\w*Error.*", done.stderr, re.M)
        == re.findall(r"^ImportError.*'no_such'.*", done.stderr, re.M)
        != []
    )


@pytest.mark.parametrize("text", blocks("scenarios.md", "toml"))
def test_scenario_examples_run(text):
    assert jc.run(tomllib.loads(text), overrides={"replicates": 2})["done"].all()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_in_the_manual():
    sections = (schema.Spec, schema.NetworkSection, schema.DemandSection, schema.SolveSection, schema.FluidSection)
    readers = {*ContactOptions.model_fields, *RequestOptions.model_fields}
    assert not unmentioned({key for section in sections for key in section.model_fields} - readers, "scenarios.md")
    assert not unmentioned(readers, "traces.md")
    assert not unmentioned([f"{limit:,}" for limit, _ in limits.LIMITS.values()] + [*limits.LIMITS], "scenarios.md")
    assert not unmentioned(
        [*KINDS, *(f.name for kind in KINDS.values() for f in dataclasses.fields(kind))], "protocols.md"
    )
    assert not unmentioned([*variables.COUNTS, *variables.DELAY, *variables.COST, *variables.OTHERS], "results.md")
    assert not unmentioned(jc.__all__, "api.md")
