"""What is kept beside a plot's results, so that they can be made again after an edit without measuring."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stemwalk_shared.errors import InputError
from stemwalk_station.formats.records import load_record, save_record
from stemwalk_station.formats.results import Results, read_summary
from stemwalk_station.geometry.frame import Frame
from stemwalk_station.stand.protocol import Protocol
from stemwalk_station.stems.layout import Layout, Quality
from stemwalk_station.stems.pairing import StemMap
from stemwalk_station.stems.records import Stem
from stemwalk_station.terrain.model import Terrain

if TYPE_CHECKING:
    from stemwalk_station.geometry.cameras import Poses

SAVED = ".plot.npz"
_KEY = "saved plot 1"  # old folders keep opening as long as each new field has a default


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
    poses: "Poses | None"
    photo_paths: list[str]
    warnings: list[str]  # of the measuring
    timings_s: dict[str, float]
    dropped_points: dict[int, np.ndarray] = field(default_factory=dict)  # in cloud.laz, by tree_id

    @property
    def stem_map(self) -> StemMap:
        """Until the stems are numbered, their ids are their rows."""
        xy_m = self.frame.to_output(np.array([stem.centre_m[:2] for stem in self.stems]).reshape(-1, 2))
        dbh_cm = [stem.breast.diameter_cm if stem.breast else np.nan for stem in self.stems]
        ids = self.tree_ids or list(range(len(self.stems)))
        return StemMap(self.identity, self.name, ids, np.column_stack([xy_m.round(3), np.round(dbh_cm, 1)]))


def save_plot(results: Results, saved: SavedPlot) -> None:
    save_record(results.path(SAVED), _KEY, saved)


def load_plot(folder: Path) -> SavedPlot | None:
    return load_record(folder / SAVED, _KEY)


def open_plot(folder: Path) -> SavedPlot:
    """The plot whose results are in `folder`, or a refusal."""
    saved = load_plot(folder)
    if saved is None:
        read_summary(folder, "plot")
        cause = f"lacks its hidden file {SAVED}, or was made by another version of stemwalk"
        raise InputError(folder, cause, "Run 'stemwalk plot' into it again; edits are kept.")
    return saved
