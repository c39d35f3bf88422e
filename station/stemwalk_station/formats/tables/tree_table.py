"""Read a table of trees: a crew's tally, another program's list, or our own `trees.csv`."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.gis.vectors import SUFFIXES, read_layer
from stemwalk_station.formats.tables.cells import as_cell
from stemwalk_station.formats.tables.fields import match_headers, parse_choices
from stemwalk_station.formats.tables.table import (
    ANGLE_DEG,
    LENGTH_CM,
    LENGTH_M,
    Field,
    Table,
    missing_column,
    read_table,
)
from stemwalk_station.formats.tables.tree_positions import POSITION_FIELDS, read_positions
from stemwalk_station.stand.records import TreeList

PLOT_FIELD = Field(
    "plot",
    "plotid plotno plotnr plotnumber plotname plotcode sampleplot parcela placette parcelle koeala provyta "
    "probeflache",
)
FIELDS = (
    Field(
        "dbh",
        "dbhob d13 d130 dbh13 dbh130 diameteratbreastheight diameterbreastheight breastheightdiameter "
        "treedbh bhd dap dhp dn diameter stemdiameter treediameter diam dia durchmesser diametre diametro "
        "lpm d",
        LENGTH_CM,
    ),
    Field("girth", "gbh cbh130 circumference circ c130 c13 umfang circonference perimetro cap", LENGTH_CM),
    *POSITION_FIELDS,
    Field(
        "tree_id",
        "tree treeno treenr treenum treenumber stemid stem stemno id no nr number num baum baumnr arbre "
        "arbol puu",
    ),
    Field("tag", "tagno tagid tagnumber treetag stemtag label"),
    PLOT_FIELD,
    Field(
        "height",
        "totalheight treeheight ht h htot th tht hgt hohe hoehe baumhohe hauteur altura pituus hojd",
        LENGTH_M,
    ),
    Field(
        "species",
        "speciesname scientificname treespecies speciescode spcd spp sp spec taxon commonname baumart art "
        "essence espece especie puulaji tradslag",
    ),
    Field("status", "treestatus plantstatus livedead statuscd state condition vitality zustand etat estado"),
    Field("dead", "isdead"),
    Field("alive", "live isalive"),
    Field("dbh_se", units=LENGTH_CM),
    Field("dbh_height", "pom", LENGTH_M),
    Field("height_low", units=LENGTH_M),
    Field("height_high", units=LENGTH_M),
    Field("height_source"),
    Field("lean", units=ANGLE_DEG),
    Field("fork_of"),
    Field("in_plot", "inside"),
    Field("flags"),
    Field("count", "ntrees treecount stemcount numberoftrees frequency"),
)

_IMPOSSIBLE_DBH_CM, _RARE_DBH_CM = 1500, 300
_IMPOSSIBLE_HEIGHT_M, _RARE_HEIGHT_M = 130, 75
_SOURCES = ("measured", "drone", "modelled", "lower bound")
_WHOLE = re.compile(r"(\d{1,15})(?:[.,]0+)?", re.ASCII)


@dataclass(frozen=True, kw_only=True)
class TreeTable:
    """The trees of one plot."""

    trees: TreeList
    labels: np.ndarray  # what the crew calls each tree: its tag, or else its id; "" if it has neither
    plot: str
    crs: str | None  # of x_m and y_m
    is_polar: bool  # the positions came from azimuth and distance, and are about (0, 0)
    has_in_plot: bool
    has_crew_ids: bool  # its ids are the crew's own, which may be on the trees, and not from a run of ours
    warnings: list[str]


def read_tree_table(
    path: Path,
    *,
    plot: str | None = None,
    columns: Sequence[str] = (),
    crs: str | None = None,
    out_crs: str | None = None,
    need: Sequence[str] = ("dbh",),
) -> TreeTable:
    """One plot's trees. `need` may hold "dbh" and "position"; `plot` picks from a table of many."""
    table = open_tree_table(path, columns, need)
    parts = split_by_plot(table)
    listed = ", ".join(f"{name:.30}" for name in list(parts)[:12]) + ", ..." * (len(parts) > 12)
    if plot is not None and table.has("plot"):
        name = next((name for name in parts if plot_key(name) == plot_key(plot)), None)
        if name is None:
            raise InputError(path, f"has no plot '{plot}'", f"Give --plot one of {listed}.")
    elif len(parts) > 1:
        cure = "Pick one with --plot ID, or take them all with 'stemwalk campaign'."
        raise InputError(path, f"holds {len(parts)} plots ({listed})", cure)
    else:
        name = next(iter(parts))
    found = trees_of(parts[name], name, crs, out_crs)
    found.warnings[:0] = table.warnings
    return found


def open_tree_table(path: Path, columns: Sequence[str] = (), need: Sequence[str] = ("dbh",)) -> Table:
    is_layer = path.suffix.lower() in SUFFIXES
    table = _layer_as_table(path, columns) if is_layer else read_table(path, FIELDS, columns=columns)
    if "dbh" in need and not (table.has("dbh") or table.has("girth")):
        raise missing_column(path, table.headers, "has no DBH or girth column", "dbh")
    pairs = (("x", "y"), ("lat", "lon"), ("azimuth", "distance"))
    if not any(table.has(first) and table.has(second) for first, second in pairs):
        if "position" in need:
            cause = "has no positions: x and y, lat and lon, or azimuth and distance"
            raise missing_column(path, table.headers, cause, "y" if table.has("x") else "x")
        lone = [table.columns[axis].header.lower() for axis in "xy" if table.has(axis)]
        if lone and lone[0] not in ("n", "e"):  # alone, those are seldom a northing or an easting
            lacking = "y" if table.has("x") else "x"
            raise missing_column(path, table.headers, f"has no {lacking} column", lacking)
    return table


def _layer_as_table(path: Path, columns: Sequence[str]) -> Table:
    """A row for each feature, at its centre."""
    layer = read_layer(path)
    choices = parse_choices(columns, FIELDS) | {"x": ("geometry x", ""), "y": ("geometry y", "")}
    centres = shapely.get_coordinates(shapely.centroid(layer.geometries))
    stored = {"geometry x": centres[:, 0], "geometry y": centres[:, 1], **layer.fields}
    cells = [[as_cell(value) for value in values.tolist()] for values in stored.values()]
    rows = list(enumerate(map(list, zip(*cells, strict=True)), 1))
    found = match_headers(list(stored), FIELDS, choices)
    for name, (chosen, _) in choices.items():
        if chosen and name not in found:
            raise missing_column(path, list(layer.fields), f"has no column '{chosen}'", name)
    return Table(path, list(layer.fields), rows, found, {f.name: f for f in FIELDS}, crs=layer.crs)


def plot_key(name: str) -> str:
    """A spreadsheet turns plot 007 into 7 or 7.0, and people change case."""
    key = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
    return str(int(whole[1])) if (whole := _WHOLE.fullmatch(key)) else key


def split_by_plot(table: Table) -> dict[str, Table]:
    """The rows of each plot, in the table's order. A table that names none is the one plot ""."""
    names = table.texts("plot")
    given = [name for name in names if name]
    if not given:
        return {"": table.only(range(len(table)))}
    # Merged cells leave each name on its first row only.
    if len(given) < len(names) and not (names[0] and len(set(given)) == len(given)):
        raise table.bad_cell(names.index(""), "plot", "names no plot", "Fill it in.")
    rows: dict[str, list[int]] = {}
    spelling: dict[str, str] = {}
    usual = {cell: spelling.setdefault(plot_key(cell), without_point(cell)) for cell in dict.fromkeys(given)}
    name = ""
    for index, cell in enumerate(names):
        name = usual.get(cell, name)
        rows.setdefault(name, []).append(index)
    return {name: table.only(indices) for name, indices in rows.items()}


def trees_of(table: Table, plot: str = "", crs: str | None = None, out_crs: str | None = None) -> TreeTable:
    """The trees in one plot's rows."""
    warnings: list[str] = []
    table = _without_empty_rows(table, warnings)
    positions = read_positions(table, table.crs or crs, out_crs, warnings)
    dbh_cm = _dbh_cm(table, warnings)
    height_m = _height_m(table, dbh_cm, warnings)
    ids, tags, labels = _identities(table, warnings)
    if table.has("count") and set(table.texts("count")) - {"", "1"}:
        warnings.append(f"its column '{table.columns['count'].header}' is not used: each row is one stem.")
    forks = table.texts("fork_of")
    numbered = {fork: number for number, fork in enumerate(dict.fromkeys(["", *forks]))}
    whole = all(_WHOLE.fullmatch(fork) for fork in numbered if fork)
    trees = TreeList.of(
        tree_id=ids,
        **positions.columns,
        dbh_cm=dbh_cm,
        dbh_se_cm=table.numbers("dbh_se"),
        dbh_height_m=table.numbers("dbh_height"),
        height_m=height_m,
        height_low_m=table.numbers("height_low"),
        height_high_m=table.numbers("height_high"),
        height_source=_height_sources(table, height_m),
        lean_deg=table.numbers("lean"),
        species=[without_point(name) for name in table.texts("species")],
        status=_statuses(table),
        tag=tags,
        fork_of=[int(plot_key(fork or "0")) if whole else numbered[fork] for fork in forks],
        in_plot=table.booleans("in_plot", True),
        flags=table.texts("flags"),
    )
    return TreeTable(
        trees=trees,
        labels=np.array(labels, object),
        plot=plot,
        crs=positions.crs,
        is_polar=positions.is_polar,
        has_in_plot=table.has("in_plot"),
        has_crew_ids=not (table.has("in_plot") and table.has("height_source"))
        and not any(table.texts("tag")),
        warnings=[f"{table.path.name}: {warning}" for warning in warnings],
    )


def _without_empty_rows(table: Table, warnings: list[str]) -> Table:
    """A row with only a plot's name stands for a treeless plot, and one with only a number was never used."""
    facts = [column.index for name, column in table.columns.items() if name not in ("plot", "tree_id")]
    filled = np.array([any(row[index] != "" for index in facts) for _, row in table.rows], bool)
    if filled.all() or not facts:
        return table
    if len(unused := np.flatnonzero(~filled & (np.array(table.texts("tree_id"), object) != ""))):
        warnings.append(f"passed over, as they hold only a tree's number: {table.where(unused)}.")
    return table.only(np.flatnonzero(filled))


def _dbh_cm(table: Table, warnings: list[str]) -> np.ndarray:
    dbh_cm = np.full(len(table), np.nan)
    for name, per_dbh in (("dbh", 1), ("girth", np.pi)):
        if not table.has(name):
            continue
        values = (table.numbers(name) / per_dbh).round(6)
        other_unit = f"If it is not in {table.unit(name) or 'cm'}, give its unit with --column {name}=:UNIT."
        if len(wrong := np.flatnonzero((values < 0) | (values > _IMPOSSIBLE_DBH_CM))):
            cure = f"Correct the cell, or leave it empty. {other_unit}"
            raise table.bad_cell(wrong[0], name, f"cannot be a tree's {name.replace('dbh', 'DBH')}", cure)
        if np.isnan(values).all():
            continue
        header = table.columns[name].header
        if not table.unit(name):
            warnings.append(f"'{header}' has no unit and is taken as centimetres. {other_unit}")
        if not 1 <= (middle_cm := np.nanmedian(values)) <= 120:
            warnings.append(
                f"a median DBH of {middle_cm:.3g} cm from '{header}' is implausible. {other_unit}"
            )
        elif len(rare := np.flatnonzero(values > min(_RARE_DBH_CM, max(8 * middle_cm, 120)))):
            warnings.append(f"is a DBH of {values[rare[0]]:.0f} cm right? Check {table.where(rare)}.")
        dbh_cm = np.where(np.isnan(dbh_cm), values, dbh_cm)
    return dbh_cm


def _height_m(table: Table, dbh_cm: np.ndarray, warnings: list[str]) -> np.ndarray:
    height_m = table.numbers("height").round(6)
    other_unit = "Give a column's unit with --column height=:UNIT or dbh=:UNIT."
    if len(wrong := np.flatnonzero((height_m < 0) | (height_m > _IMPOSSIBLE_HEIGHT_M))):
        cure = f"Correct the cell, or leave it empty. {other_unit}"
        raise table.bad_cell(wrong[0], "height", "cannot be a tree's height", cure)
    if len(zero := np.flatnonzero(height_m == 0)):
        warnings.append(f"a height of 0 is taken as not measured: {table.where(zero)}.")
        height_m[zero] = np.nan
    slender = height_m / np.where(dbh_cm >= 5, dbh_cm, np.nan) * 100
    if np.isfinite(slender).sum() >= 3 and not 15 < (usual := np.nanmedian(slender)) < 170:
        warnings.append(f"trees {usual:.0f} times as tall as they are thick are implausible. {other_unit}")
    elif len(rare := np.flatnonzero((height_m > _RARE_HEIGHT_M) | (slender > 350))):
        thin = f" at a DBH of {dbh_cm[rare[0]]:.3g} cm" * bool(slender[rare[0]] > 350)
        warnings.append(f"is a height of {height_m[rare[0]]:g} m{thin} right? Check {table.where(rare)}.")
    return height_m


def _height_sources(table: Table, height_m: np.ndarray) -> np.ndarray:
    texts = table.texts("height_source")
    sources = [text.lower().replace("_", " ").replace("modeled", "modelled") or "measured" for text in texts]
    for index in np.flatnonzero(np.isfinite(height_m)).tolist():
        if sources[index] not in _SOURCES:
            raise table.bad_cell(index, "height_source", "is unknown", f"Use one of {', '.join(_SOURCES)}.")
    return np.where(np.isfinite(height_m), np.array(sources, object), "")


def _statuses(table: Table) -> list[str]:
    if table.has("status") or not (table.has("dead") or table.has("alive")):
        return [without_point(status) for status in table.texts("status")]
    dead = table.booleans("dead", False) | ~table.booleans("alive", True)
    return ["dead" if is_dead else "live" for is_dead in dead]


def _identities(table: Table, warnings: list[str]) -> tuple[list[int], list[str], list[str]]:
    """Ids, tags and labels. A name that cannot be an id is kept as the tag, and the tree gets a new id."""
    names = [without_point(name) for name in table.texts("tree_id")]
    tags = [without_point(tag) for tag in table.texts("tag")]
    labels = [tag or name for tag, name in zip(tags, names, strict=True)]
    wanted = [int(name) if _WHOLE.fullmatch(name) and name.isdigit() else 0 for name in names]
    ids, taken, last = [], {0}, max(wanted, default=0)
    for index, number in enumerate(wanted):
        if number in taken:
            number = last = last + 1
            tags[index] = labels[index]
        taken.add(number)
        ids.append(number)
    keys = names if table.has("tree_id") else tags
    counts = Counter(keys)
    if repeated := [index for index, key in enumerate(keys) if key and counts[key] > 1]:
        listed = ", ".join(f"{key:.30}" for key in list(dict.fromkeys(keys[index] for index in repeated))[:6])
        warnings.append(
            f"a repeated id ({listed}) is in {table.where(repeated)}. All count, with ids of their own."
        )
    return ids, tags, labels


def without_point(text: str) -> str:
    """A code that a spreadsheet has turned into 41.0."""
    return text[:-2] if text[-2:] in (".0", ",0") and text[:-2].isdigit() else text
