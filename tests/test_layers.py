"""Imports go down the layers that docs/architecture.md lists, and never up."""

import ast
from collections import Counter, defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
TOPS = ("station", "device", "shared")
MOST_FILES = 24
MATHS = {
    "photogrammetry",
    "terrain",
    "stems",
    "treelist",
    "stand",
    "timber",
    "canopy",
    "flight",
    "spectral",
    "geometry",
}
LAYERS = [{"cli"}, {"app"}, {"stages"}, {"formats"}, {"report", "sync"}, MATHS, {"simulate"}]


def imports(folder):
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def test_the_station_imports_only_downward():
    depth = {package: level for level, packages in enumerate(LAYERS) for package in packages}
    station = ROOT / "station" / "stemwalk_station"
    assert {path.parent.name for path in station.glob("*/__init__.py")} == set(depth)
    wrong = []
    for path, name in imports("station"):
        own, parts = path.relative_to(station).parts[0], name.split(".")
        if own in depth and parts[0] == "stemwalk_station":
            upward = depth[parts[1]] < depth[own]
            # The simulator judges the maths, so neither may lean on the other.
            if upward or (own in MATHS and parts[1] == "simulate"):
                wrong.append(f"{path.relative_to(station)} imports {name}")
    assert wrong == []


def modules():
    """Each module's dotted name, by its path."""
    return {
        path: ".".join(path.relative_to(ROOT / top).with_suffix("").parts).removesuffix(".__init__")
        for top in TOPS
        for path in (ROOT / top).rglob("*.py")
    }


def links():
    """Every (importer, imported) among our modules, also of imports inside functions."""
    names = modules()
    paths = {name: path for path, name in names.items()}
    for path, name in (found for top in TOPS for found in imports(top)):
        if target := paths.get(name) or paths.get(name.rpartition(".")[0]):
            yield path, target


def check_no_circle(pairs):
    graph = defaultdict(set)
    for importer, imported in pairs:
        if importer != imported:
            graph[str(importer.relative_to(ROOT))].add(str(imported.relative_to(ROOT)))
    assert len(graph) > 10
    TopologicalSorter(graph).prepare()  # whose error lists the circle


def test_no_modules_import_each_other():
    check_no_circle(links())


def test_no_groups_import_each_other():
    """At every depth, among the folders that share a parent."""
    pairs = []
    for importer, imported in links():
        common = next(folder for folder in importer.parents if imported.is_relative_to(folder))
        pairs.append([common / path.relative_to(common).parts[0] for path in (importer, imported)])
    check_no_circle(pair for pair in pairs if all(path.is_dir() for path in pair))


def test_no_folder_is_a_hall():
    sizes = Counter(str(path.parent) for path in modules() if path.stem != "__init__")
    assert {folder: size for folder, size in sizes.items() if size > MOST_FILES} == {}


def test_the_pole_and_the_shared_package_stand_alone():
    assert [item for item in imports("device") if item[1].startswith("stemwalk_station")] == []
    assert [
        item for item in imports("shared") if item[1].startswith(("stemwalk_station", "stemwalk_device"))
    ] == []
