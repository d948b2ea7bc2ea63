import ast
import importlib
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import jaxcache

PACKAGE = Path(jaxcache.__file__).parent
FILES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
LAYERS = [
    *("errors", "host", "text", "model", "traces", "theory", "engine", "simulation", "policies"),
    *("scenario", "results", "study", "plots", "cli", "__main__"),
]


def imports(path):
    """The package's modules that a file imports: at its top, within a function, or for annotations alone."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (node.module, f"{node.module}.__init__")
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


GRAPH = {name: (set(imports(path)) & FILES.keys()) - {name, "jaxcache.__init__"} for name, path in FILES.items()}


def test_no_files_import_each_other_in_a_circle():
    assert "jaxcache.model.welfare" in GRAPH["jaxcache.simulation.delay.setup"]
    TopologicalSorter(GRAPH).prepare()


def test_imports_run_down_the_layers():
    for name, others in GRAPH.items():
        for other in others:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), f"{name} imports {other}"


def test_the_manual_lists_the_layers_in_order():
    page = (PACKAGE.parent / "docs/architecture.md").read_text()
    assert re.findall(r"^\| `(\w+)/` \|", page, re.M) == [name for name in LAYERS[::-1] if (PACKAGE / name).is_dir()]


def test_the_engine_knows_nothing_of_caches():
    for name, others in GRAPH.items():
        if name.startswith("jaxcache.engine."):
            outside = {other for other in others if not re.match(r"jaxcache\.(engine\.|errors|host)", other)}
            assert outside <= {"jaxcache.model.pytree", "jaxcache.model.fingerprint", "jaxcache.model.__init__"}, name


def test_delay_and_cost_do_not_import_each_other():
    for one, other in ("delay", "cost"), ("cost", "delay"):
        for name in (name for name in GRAPH if name.startswith(f"jaxcache.simulation.{one}.")):
            assert not any(used.startswith(f"jaxcache.simulation.{other}.") for used in GRAPH[name]), name


def test_results_are_kept_without_knowing_how_they_were_made():
    for name in (name for name in GRAPH if name.startswith("jaxcache.results.")):
        assert not any(re.match(r"jaxcache\.(engine|simulation|policies)\.", used) for used in GRAPH[name]), name


def test_only_one_module_leans_on_xla_internals():
    words = ("xla_metadata", "xla_cpu", "optimization_barrier")
    assert [path.name for path in FILES.values() if any(word in path.read_text() for word in words)] == ["xla.py"]


# `optimal` is the yardstick's own search, which the package shares with that policy.
PROTOCOLS = [path for path in (PACKAGE / "policies").glob("*.py") if path.stem not in ("__init__", "optimal")]


def nodes_of_protocols(kind):
    return [(path, node) for path in PROTOCOLS for node in ast.walk(ast.parse(path.read_text())) if type(node) is kind]


def test_the_built_in_protocols_import_only_public_names():
    public = [getattr(jaxcache, name) for name in jaxcache.__all__]
    for_annotations = {"CostStudy", "Plan", "Utility"}  # what hooks are handed, and users need not name
    for path, node in nodes_of_protocols(ast.ImportFrom):
        if node.module.startswith("jaxcache") and not node.module.startswith("jaxcache.policies"):
            for name in {alias.name for alias in node.names} - for_annotations:
                value = getattr(importlib.import_module(node.module), name)
                assert any(value is other for other in public), f"{path.name} imports {name}"


def test_the_built_in_protocols_use_only_what_the_manual_lists_of_a_simulation():
    page = (PACKAGE.parent / "docs/own-protocol.md").read_text()
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    used = {
        (path.name, node.attr)
        for path, node in nodes_of_protocols(ast.Attribute)
        if re.fullmatch(r"(self\._?)?(sim|caches|sim\.caches|study)", ast.unparse(node.value))
    }
    assert ("qcr.py", "store") in used
    assert not {(file, name) for file, name in used if name not in listed}


def test_every_built_in_policy_is_public():
    from jaxcache.policies import COST_KINDS, DELAY_KINDS

    assert all(getattr(jaxcache, kind.__name__) is kind for kind in (*DELAY_KINDS.values(), *COST_KINDS.values()))


def test_a_public_module_can_be_the_first_import_of_a_process():
    subprocess.run([sys.executable, "-c", "from jaxcache import placements; placements.uniform"], check=True)
