"""What is kept beside a plot's results, so that they can be made again after an edit without measuring."""

import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.store.archive import read_archive, write_archive
from stemwalk_station.formats.store.results import Results, read_summary
from stemwalk_station.formats.store.versioned import NewerFormatError
from stemwalk_station.geometry.cameras import Lens, Poses
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.stand.protocol import Edge, Equation, Protocol, Ring
from stemwalk_station.stems.records import Height, Section, Stem
from stemwalk_station.terrain.model import Terrain
from stemwalk_station.treelist.coverage import Coverage
from stemwalk_station.treelist.identity import StemMap
from stemwalk_station.treelist.layout import Layout, Quality, Revisit

FORMAT = 1
SAVED = ".plot.npz"
_CURE = "Run 'stemwalk plot' into the folder again; edits are kept."


@dataclass(frozen=True, kw_only=True)
class FieldRecord:
    """What the crew wrote down about a tree."""

    tag: str | None = None
    species: str | None = None
    status: str | None = None
    taped_dbh_cm: float | None = None
    field_height_m: float | None = None


@dataclass(frozen=True, kw_only=True)
class SavedPlot:
    run: str  # differs for every run of `stemwalk plot`
    identity: str  # see `StemMap.plot`
    name: str
    kind: str
    date: str | None
    simulated: bool
    input_hashes: dict[str, str]
    options: dict[str, Any]
    protocol: Protocol
    frame: Frame
    terrain: Terrain | None
    stems: list[Stem]
    tree_ids: list[int] = field(default_factory=list)  # of `stems`
    layout: Layout
    quality: Quality
    notes: dict[int, FieldRecord]  # by index into `stems`
    sheet: list[FieldRecord]
    species: str | None  # of every tree that is given no other
    poses: Poses | None
    photo_paths: list[str]  # absolute
    first_folder: str = ""  # where the results were when the photos were there
    warnings: list[str]  # of the measuring, as are the next two
    assumptions: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    timings_s: dict[str, float]
    dropped_points: dict[int, np.ndarray] = field(default_factory=dict)  # in cloud.laz, by tree_id

    @property
    def stem_map(self) -> StemMap:
        """Until the stems are numbered, their ids are their rows."""
        xy_m = self.frame.to_output(np.array([stem.centre_m[:2] for stem in self.stems]).reshape(-1, 2))
        dbh_cm = [stem.breast.diameter_cm if stem.breast else np.nan for stem in self.stems]
        ids = self.tree_ids or list(range(len(self.stems)))
        return StemMap(self.identity, self.name, ids, np.column_stack([xy_m.round(3), np.round(dbh_cm, 1)]))

    def photo_path(self, photo: int, folder: Path) -> Path:
        """Where it was, or where it is if it has moved along with the results, which are now in `folder`."""
        path = Path(self.photo_paths[photo])
        with suppress(ValueError):  # on another drive
            # The results may have been made on Windows, or have come from elsewhere to it.
            was, first = (text.replace("\\", "/") for text in (self.photo_paths[photo], self.first_folder))
            moved = folder / os.path.relpath(was, first)
            if not path.is_file() and moved.is_file():
                return moved
        return path


# The format. Users' folders hold these names, so each keeps its meaning, and a new one needs a default.
_NAMES = {
    SavedPlot: """run identity name kind date simulated input_hashes options protocol frame terrain stems
        tree_ids layout quality notes sheet species poses photo_paths first_folder warnings timings_s
        dropped_points assumptions doubts""",
    Stem: """centre_m ground_z_m direction breast curve top_m tip_se_m canopy_m crowns_m sky_m height fork
        flags""",
    Section: """along_m centre_m diameter_cm se_cm shape arc_deg residual_cm count outline_m points_m
        tangents_m""",
    Height: "best_m low_m high_m source",
    FieldRecord: "tag species status taped_dbh_cm field_height_m",
    Frame: "crs origin_m grid_from_ground vertical_datum",
    Terrain: "origin_m cell_m z_m seen",
    Layout: """boundary_wkt radius_m boundary_source centre_m declared_area_m2 landmarks points route_m
        north_deg coverage unseen_share revisits doubts""",
    Coverage: "origin_m cell_m grade",
    Revisit: "x_m y_m area_m2 unseen_m2 landmark bearing_deg distance_m",
    Quality: """points ground_seen photos photos_placed reprojection_px stations lost_stations scale_se
        scale_checks gnss_shots position_se_m""",
    Poses: "names lenses lens_of world_from_camera centre_m tie_points_m sightings reprojection_px",
    Lens: "size_px focal_px principal_px distortion",
    Protocol: """name breast_height_m min_dbh_cm dbh_class_cm edge units rings basal_area_factor dominant
        dead_codes carbon_fraction root_ratio volume biomass species_volume species_biomass""",
    Edge: "rule buffer_m",
    Ring: "min_dbh_cm radius_m",
    Equation: "equation form_factor a b c group wood_density_g_cm3 dbh_range_cm name",
}
FIELDS = {kind: names.split() for kind, names in _NAMES.items()}


def save_plot(results: Results, saved: SavedPlot) -> None:
    saved = replace(saved, first_folder=saved.first_folder or str(results.folder.resolve()))
    write_archive(results.path(SAVED), saved, FIELDS, FORMAT)


def open_plot(folder: Path) -> SavedPlot:
    """The plot whose results are in `folder`, or a refusal."""
    if not (folder / SAVED).is_file():
        read_summary(folder, "plot")
        raise InputError(folder, f"lacks its hidden file {SAVED}", _CURE)
    return read_archive(folder / SAVED, SavedPlot, FIELDS, FORMAT, _CURE)


def load_plot(folder: Path) -> SavedPlot | None:
    """The same, but None where it is missing or damaged."""
    try:
        return open_plot(folder)
    except NewerFormatError:
        raise
    except InputError:
        return None
