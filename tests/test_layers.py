"""Imports go down the layers that docs/architecture.md lists, and never up."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
MATHS = {
    "photogrammetry",
    "terrain",
    "stems",
    "treelist",
    "stand",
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


def test_the_pole_and_the_shared_package_stand_alone():
    assert [item for item in imports("device") if item[1].startswith("stemwalk_station")] == []
    assert [
        item for item in imports("shared") if item[1].startswith(("stemwalk_station", "stemwalk_device"))
    ] == []
