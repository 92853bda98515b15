"""Imports point down the list of folders, and form no circle. Those inside functions count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import repair_cli

ROOT = Path(repair_cli.__file__).parent
PUBLIC_API = "__init__"
# From the top down. A new folder, or module beside them, needs its place here.
ORDER = [
    "__main__",
    "cli",
    "simulation",
    PUBLIC_API,
    "operations",
    "presentation",
    "evidence",
    "anomalies",
    "corruption",
    "training",
    "formats",
    "core",
    "parallel",
    "processes",
    "report",
    "options",
    "errors",
]


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def packages_around(module):
    parts = module.split(".")
    return {".".join(parts[:length]) for length in range(1, len(parts))}


def imported_by(module):
    """Our modules that it names, and the packages whose __init__ runs on the way to them."""
    named = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            named |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            submodules = (f"{node.module}.{alias.name}" for alias in node.names)
            named |= {name if name in MODULES else node.module for name in submodules}
    named &= MODULES.keys()
    on_the_way = {package for name in named for package in packages_around(name)}
    return named | (on_the_way - packages_around(module) - {module})


IMPORTS = {module: imported_by(module) for module in MODULES}
EDGES = sorted((module, target) for module, targets in IMPORTS.items() for target in targets)


def folder(module):
    return [*module.split("."), PUBLIC_API][1]


def kind_of_evidence(module):
    parts = module.split(".")
    is_kind = len(parts) > 2 and parts[1] == "evidence" and (ROOT / "evidence" / parts[2]).is_dir()
    return parts[2] if is_kind else None


def test_every_folder_has_its_place():
    assert {folder(module) for module in MODULES} == set(ORDER)


def test_imports_point_down():
    assert [(a, b) for a, b in EDGES if ORDER.index(folder(a)) > ORDER.index(folder(b))] == []


def test_imports_form_no_circle():
    TopologicalSorter(IMPORTS).prepare()  # its error names the circle


def test_no_kind_of_evidence_imports_another():
    kinds = [(a, b) for a, b in EDGES if kind_of_evidence(a) and kind_of_evidence(b)]
    assert kinds and [(a, b) for a, b in kinds if kind_of_evidence(a) != kind_of_evidence(b)] == []


def test_operations_are_the_public_functions_and_only_the_api_imports_them():
    operations = {module for module in MODULES if module.startswith("repair_cli.operations.")}
    assert {module.rpartition(".")[2] for module in operations} == set(filter(str.islower, repair_cli.__all__))
    assert {a for a, b in EDGES if b in operations} == {"repair_cli"}
