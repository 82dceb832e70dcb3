"""The source's shape. Imports inside functions and for type checkers count like any other."""

import ast
from collections import Counter
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def modules():
    """Return each module's syntax tree, by the name under which it is imported."""
    found = {}
    for folder in ("ctrlsim", "blocks", "library"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            name = ".".join(parts if folder == "ctrlsim" else ("ctrlsim", *parts))
            found[name.removesuffix(".__init__")] = ast.parse(path.read_text("utf-8"))
    return found


def imports(tree):
    """Yield (module, name) for each import."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names)


def package(module):
    return module.split(".")[1:2]


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_import_cycle(modules):
    graph = nx.DiGraph()
    for importer, tree in modules.items():
        for module, name in imports(tree):
            target = f"{module}.{name}" if f"{module}.{name}" in modules else module
            if target in modules and name != "__version__":
                graph.add_edge(importer, target)
    cycles = [sorted(c) for c in nx.strongly_connected_components(graph) if len(c) > 1]
    assert not cycles, "\n".join(map(str, cycles))


def test_no_private_name_is_used_across_packages(modules):
    defined, used = set(), []
    for module, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add((*package(module), node.name))
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add((*package(module), node.id))
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                defined.add((*package(module), node.attr))
            elif isinstance(node, ast.Attribute) and is_private(node.attr):
                used.append((module, node.attr))
    ours = {entry[-1] for entry in defined}
    faults = [(m, name) for m, name in used if name in ours and (*package(m), name) not in defined]
    faults += [
        (importer, f"{module}.{name}")
        for importer, tree in modules.items()
        for module, name in imports(tree)
        if module in modules
        and package(module) != package(importer)
        and any(map(is_private, [*module.split(".")[2:], name]))
    ]
    assert not faults, "\n".join(map(str, faults))


def test_no_two_files_share_a_name():
    paths = [path for folder in ("ctrlsim", "library") for path in (ROOT / folder).rglob("*.py")]
    # A subcommand's file has the command's name, and a family of blocks that of the family.
    names = Counter(path.stem for path in paths if path.parent.name != "cli")
    assert [name for name, count in names.items() if count > 1] == ["__init__"]
