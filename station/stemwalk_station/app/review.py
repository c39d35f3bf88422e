"""Serve the review page of a plot or a campaign, and keep the results in step with its edits."""

import logging
import threading
import time
import webbrowser
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_station.app.review_state import headline, plot_state, tree_pictures
from stemwalk_station.app.server import serving, wait_for_ctrl_c
from stemwalk_station.formats.photos.images import read_image
from stemwalk_station.formats.store.edits import EDITS, read_edits, write_edits
from stemwalk_station.formats.store.lock import InUseError, locked
from stemwalk_station.formats.store.results import SUMMARY, summary_if_any
from stemwalk_station.stages.engine.run import Run
from stemwalk_station.stages.plot.plot_results import refresh_results
from stemwalk_station.stages.plot.plot_trees import list_trees
from stemwalk_station.stages.plot.saved_plot import SAVED, find_photos, open_plot
from stemwalk_station.treelist.edits import (
    ADDING,
    DECISIONS,
    MOST_LETTERS,
    Edit,
    Edits,
    checked_values,
    value_of,
)
from stemwalk_station.treelist.plot import SavedPlot
from stemwalk_station.treelist.trees import Tree

_RETRY_S = 1.0
_RELOAD = "Reload the page."

log = logging.getLogger("stemwalk")


def review(out: str | PathLike[str], *, port: int = 0, browser: bool = True) -> None:
    """Serve until Ctrl-C."""
    folder = Path(out)
    summary_if_any(folder)  # which refuses a campaign of a newer format
    inner = sorted(path.parent for path in folder.glob(f"plots/*/{SAVED}"))
    if not inner and (folder / "plots").is_dir() and not (folder / SAVED).exists():
        cure = "Correct its tree tables, or review the result folders that it was given, and run it again."
        raise InputError(folder, "has no plot that it measured from photos or a cloud", cure)
    plots = {path.resolve().name: PlotUnderReview(path) for path in inner or [folder]}
    next(iter(plots.values())).state()
    with serving(plots, port) as url:
        log.info("Review at %s (Ctrl-C to stop)", url)
        if browser:
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
        wait_for_ctrl_c()
    for plot in plots.values():
        plot.close()
    if inner and any(plot.changed for plot in plots.values()):
        log.info("Run the same 'stemwalk campaign' again to bring its estimates up to date.")


class PlotUnderReview:
    """An edit is on the disk before the page hears back. The result files follow in the background."""

    def __init__(self, folder: Path) -> None:
        self.changed = False
        self._folder = folder
        self._guard = threading.RLock()
        self._stamp: tuple[int, int] | None = None
        self._saved: SavedPlot
        self._trees: list[Tree] = []
        self._edits: Edits | None = None
        self._worker: threading.Thread | None = None
        self._stale = self._closing = False
        self._results = ""

    def state(self) -> dict[str, Any]:
        with self._guard:
            saved, edits, trees = self._current()
            return plot_state(trees, edits.edits, saved) | {
                "name": saved.name,
                "simulated": saved.simulated,
                "run": saved.run,
                "figures": headline(summary_if_any(self._folder)),
                "results": self._results,
                "pending": self._worker is not None,
            }

    def pictures(self, tree_id: int) -> dict[str, Any]:
        with self._guard:
            saved, _, trees = self._current()

        photos = find_photos(saved, self._folder)

        def read(photo: int, longest_px: int) -> np.ndarray:
            return read_image(photos[photo], longest_px)

        return {"figures": tree_pictures(_tree(trees, tree_id), trees, saved.frame, saved.poses, read)}

    def edit(self, request: dict[str, Any]) -> dict[str, Any]:
        with self._guard, locked(self._folder / ".edits.lock", self._folder):
            saved, edits, trees = self._current()
            if request.get("run") != saved.run:
                raise InputError("The plot", "was measured again since this page was opened", _RELOAD)
            if not saved.quality.has_scale:
                raise InputError("The plot", "has no scale", "Run 'stemwalk plot' again with --scale.")
            now = datetime.now(UTC).isoformat(timespec="seconds")
            if request.get("action") == "undo":
                number = max((n for n, edit in enumerate(edits.edits) if not edit.undone), default=None)
                if number is None:
                    raise InputError("Undo", "has no edit to take back", _RELOAD)
                undone = replace(edits.edits[number], undone=now)
                edits = Edits(edits.maps, [*edits.edits[:number], undone, *edits.edits[number + 1 :]])
            elif decided := _decided_already(request, trees):
                return self.state() | {"edited": decided.tree_id}
            else:
                number, edits = len(edits.edits), _with_edit(edits, request, saved, trees, now)
            write_edits(self._folder, edits)
            self.changed = self._stale = True
            self._start_refreshing()
            return self.state() | {"edited": _edited(number, trees, self._current()[2])}

    def close(self) -> None:
        """Wait for the results to catch up."""
        self._closing = True
        if worker := self._worker:
            worker.join()

    def _current(self) -> tuple[SavedPlot, Edits, list[Tree]]:
        """As on the disk now: a rerun or another review may have been at work."""
        first, path = self._stamp is None, self._folder / SAVED
        stamp = (path.stat().st_ino, path.stat().st_mtime_ns) if path.is_file() else None
        if first or stamp != self._stamp:
            self._saved, self._stamp, self._edits = open_plot(self._folder), stamp, None
        edits = read_edits(self._folder)
        if self._edits is None or edits.edits != self._edits.edits:
            self._trees, _ = list_trees(self._saved, edits, self._folder, Run(self._folder, quiet=not first))
            self._edits = edits
        if first and _lag_behind(self._folder):
            self._stale = True
            self._start_refreshing()
        return self._saved, edits, self._trees

    def _start_refreshing(self) -> None:
        self._results = "Saved. Updating the results\N{HORIZONTAL ELLIPSIS}"
        if self._worker is None:
            self._worker = threading.Thread(target=self._refresh, daemon=True)
            self._worker.start()

    def _refresh(self) -> None:
        outcome = ""
        while True:
            with self._guard:
                if not self._stale:
                    self._results, self._worker = outcome, None
                    return
                self._stale = False
            try:
                refresh_results(self._folder)
                outcome = "Saved. The results are up to date."
            except InUseError:
                outcome = "Saved. Another run is at work in the folder."
                self._stale = not self._closing
                time.sleep(_RETRY_S)
            except Exception as error:  # the page must hear of it, or it would wait for ever
                outcome = f"The edits are saved, but the results could not be updated: {error}"
                log.warning(outcome, exc_info=not isinstance(error, StemwalkError | OSError))


def _with_edit(edits: Edits, request: dict[str, Any], saved: SavedPlot, trees: list[Tree], now: str) -> Edits:
    action, why = request.get("action", ""), request.get("why", "")
    tree = None if action == "add" else _tree(trees, request.get("tree_id"))
    try:
        given = request.get("values", {})
        if tree and (tree.tree_id < 0) != (action in DECISIONS):
            raise ValueError("a possible stem, and nothing else, is accepted or dismissed")
        if tree and action in DECISIONS and isinstance(given, dict):
            given = given | {name: value_of(tree, name) for name in ("x_m", "y_m")}
        values = checked_values(action, given)
        if not isinstance(why, str) or len(why) > MOST_LETTERS:
            raise ValueError(f"its reason must be text of at most {MOST_LETTERS} letters")
    except ValueError as error:
        raise InputError("The edit", str(error), "Nothing was saved.") from None
    stems, maps = saved.stem_map, edits.maps
    if not (maps and maps[-1].ids == stems.ids and np.array_equal(maps[-1].xyd, stems.xyd, equal_nan=True)):
        maps = [*maps, stems]
    edit = Edit(when=now, action=action, tree_id=0, map=len(maps) - 1, values=values, why=why.strip())
    if tree:
        names = {"drop": ("x_m", "y_m", "dbh_cm"), "accept": ("dbh_cm",), "dismiss": ()}.get(action, values)
        edit = replace(edit, original={name: value_of(tree, name) for name in names})
    if action in ADDING:
        used = [*(other.tree_id for other in trees), *(earlier.tree_id for earlier in edits.edits)]
        edit = replace(edit, tree_id=max([0, *used]) + 1)
    elif tree and action != "dismiss":
        adding = [number for number in tree.edits if edits.edits[number].action in ADDING]
        edit = replace(edit, tree_id=tree.tree_id, added_by=adding[0] if tree.index is None else None)
    return Edits(maps, [*edits.edits, edit])


def _edited(number: int, before: list[Tree], after: list[Tree]) -> int | None:
    """The id that the tree of an edit has now. That of a possible stem changes as it is accepted."""
    tree = next((tree for tree in (*after, *before) if number in tree.edits), None)
    if tree and tree.possible:
        tree = next(now for now in after if now.possible == tree.possible)
    return tree.tree_id if tree else None


def _decided_already(request: dict[str, Any], trees: list[Tree]) -> Tree | None:
    """The possible stem that a request names, if it has been decided in that way before."""
    for tree in trees:
        if tree.possible and -tree.possible == request.get("tree_id") and not tree.is_undecided:
            return tree if request.get("action") == ("dismiss" if tree.tree_id < 0 else "accept") else None
    return None


def _tree(trees: list[Tree], tree_id: Any) -> Tree:
    for tree in trees:
        if tree.tree_id == tree_id:
            return tree
    raise InputError(f"Tree {tree_id!r:.20}", "is not in this plot", _RELOAD)


def _lag_behind(folder: Path) -> bool:
    """Whether the results are older than the edits, as after a review that was killed."""
    edits, summary = folder / EDITS, folder / SUMMARY
    return not summary.exists() or (edits.exists() and edits.stat().st_mtime_ns > summary.stat().st_mtime_ns)
