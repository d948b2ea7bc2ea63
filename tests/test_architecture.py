import ast
from graphlib import TopologicalSorter
from pathlib import Path

import jaxcache

PACKAGE = Path(jaxcache.__file__).parent
LAYERS = [
    "errors",
    "host",
    "model",
    "theory",
    "engine",
    "simulation",
    "policies",
    "traces",
    "scenario",
    "results",
    "study",
    "plots",
    "cli",
    "__main__",
]


def imports(path):
    """The package's modules that a file imports when it is loaded."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcache"):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_imports_run_one_way():
    files = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {name: set(imports(path)) & files.keys() for name, path in files.items()}
    assert "jaxcache.model.welfare" in graph["jaxcache.simulation.delay.study"]
    TopologicalSorter(graph).prepare()
    for name, others in graph.items():
        for other in others:
            assert LAYERS.index(other.split(".")[1]) <= LAYERS.index(name.split(".")[1]), f"{name} imports {other}"


def test_only_one_module_leans_on_xla_internals():
    words = ("xla_metadata", "xla_cpu", "optimization_barrier")
    assert [path.name for path in PACKAGE.rglob("*.py") if any(word in path.read_text() for word in words)] == [
        "xla.py"
    ]
