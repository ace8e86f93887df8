"""The package's imports keep to the layers of docs/architecture.md."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter

from paths import ROOT

LAYERS = [
    *("errors", "logs", "labels", "numerics", "validation", "nlp", "modeling", "problem", "transformation"),
    *(
        "old_pickles",
        "estimation",
        "schemes",
        "advice",
        "campaign",
        "plants",
        "mpc",
        "cases",
        "studies",
        "plots",
        "reporting",
        "cli",
    ),
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in (ROOT / "pyomo_ma").rglob("*.py")
}


def imports(module):
    """(module, name) for each import from the package, also inside functions and for type checking."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in SOURCES)
        elif isinstance(node, ast.ImportFrom) and node.module in SOURCES:
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                yield (member, "") if member in SOURCES else (node.module, alias.name)


def rank(module):
    return len(LAYERS) if module == "pyomo_ma" else LAYERS.index(module.split(".")[1])


def test_no_layer_imports_a_later_one():
    upward = [
        (module, other) for module in SOURCES for other, _ in imports(module) if rank(other) > rank(module)
    ]
    assert not upward


def test_there_is_no_import_circle():
    graph = {module: {other for other, _ in imports(module)} for module in SOURCES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_module_reaches_for_a_private_name_that_it_does_not_define():
    """Pyomo's are touched in one file."""
    reached = [(module, name) for module in SOURCES for _, name in imports(module) if name.startswith("_")]
    for module, tree in SOURCES.items():
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
        private = {node.attr for node in attributes if re.match("_[a-z]", node.attr)}
        reached += [(module, name) for name in private - own if module != "pyomo_ma.nlp.pyomo_private"]
    assert not reached


def test_the_manual_lists_the_layers_in_this_order():
    table = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert table[: len(LAYERS)] == LAYERS


def test_reading_a_store_imports_no_numerical_library():
    code = (
        "import sys, pyomo_ma.cli; pyomo_ma.cli.build_parser(['status', 'export']);"
        "from pyomo.core.base.transformation import TransformationFactory as factory;"
        "print('ma.directional' in factory, [n for n in ('numpy', 'pandas', 'scipy') if n in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "True []\n"


def test_importing_the_package_offers_the_bundled_solver():
    code = "import pyomo_ma, pyomo.environ as pyo; print(pyo.SolverFactory('pounce').available())"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "True\n"
