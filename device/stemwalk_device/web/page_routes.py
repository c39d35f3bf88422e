"""`/page/`: the phone page's private routes."""

import io
import time
import uuid
from dataclasses import asdict
from typing import Any

from bottle import Bottle, HTTPError, response
from PIL import Image

from stemwalk_device.cameras.quality import preview
from stemwalk_device.capture.fixes import WANTED_FIXES, horizontal_sigma_m, is_good
from stemwalk_device.capture.guide import Guide
from stemwalk_device.capture.pole import Pole
from stemwalk_device.capture.walk import MARKS
from stemwalk_device.capture.watch import Watch
from stemwalk_device.faults import Refusal
from stemwalk_device.web import forms
from stemwalk_shared.survey import VIEWS, Note
from stemwalk_shared.web import json_body

MAX_SIDE_M = 100.0

_RUN = uuid.uuid4().hex  # tells the page that the pole has restarted, and counts its revisions afresh
_PLAIN_ACTIONS = ("shoot", "retake", "discard", "undo", "pause", "resume", "finish", "shutdown")


def add_page_routes(app: Bottle, pole: Pole, watch: Watch) -> None:
    """Every action answers with the state that it leaves."""

    @app.get("/page/state")
    def state() -> dict[str, Any]:
        return _state(pole, watch)

    @app.get("/page/plot")
    def plot() -> dict[str, Any]:
        return _plot(pole)

    @app.get("/page/preview/<name>/<path:path>")
    def photo(name: str, path: str) -> bytes:
        response.content_type = "image/jpeg"
        try:
            return preview(pole.parts.card.file(name, path).read_bytes())
        except ValueError:
            raise HTTPError(404, "That is not a photo.") from None

    @app.post("/page/<action>")
    def act(action: str) -> dict[str, Any]:
        _act(pole, action, json_body())
        return state()


def _act(pole: Pole, action: str, form: dict[str, Any]) -> None:
    match action:
        case _ if action in _PLAIN_ACTIONS:
            getattr(pole, action)()
        case "start":
            _start(pole, form)
        case "reopen":
            pole.reopen(str(form.get("name")))
        case "mark":
            kind = forms.choice(form, "kind", MARKS)
            pole.mark(kind, forms.text(form, "name") if kind == "point" else None)
        case "tree":
            pole.note_tree(_tree(pole, form))
        case "hands-free":
            pole.set_hands_free(form.get("on") is True)
        case _:
            raise HTTPError(404, "The pole has no such action.")


def _start(pole: Pole, form: dict[str, Any]) -> None:
    shape = forms.choice(form, "shape", ("rectangle", "circle", "free"))
    sides = {
        "rectangle": {"along": "The side along the contour", "across": "The side across it"},
        "circle": {"radius": "The radius"},
        "free": {},
    }[shape]
    size_m = tuple(
        forms.needed(form, key, label, 2, MAX_SIDE_M / (3 - len(sides))) for key, label in sides.items()
    )
    pole.start(
        forms.text(form, "name") or "", shape if sides else None, size_m or None, forms.text(form, "species")
    )


def _tree(pole: Pole, form: dict[str, Any]) -> Note:
    """The tap is in shares of the preview's sides. It names its photo, which may have been retaken since."""
    guide = pole.guide
    shots = guide.progress.shots.values() if guide else ()
    shot = next(
        (s for s in shots if "lower" in s.images and s.images["lower"].path == form.get("path")), None
    )
    if not guide or not shot:
        raise Refusal("That photo is no longer in the plot. Tap the stem in another.")
    content = (guide.walk.folder / shot.images["lower"].path).read_bytes()
    size_px = Image.open(io.BytesIO(content)).size
    shares = [forms.needed(form, key, "The tap", 0, 1) for key in ("x", "y")]
    return Note(
        station=shot.station,
        kind="tree",
        view=shot.view,
        pixel=tuple(
            round(max(0, share * side - 0.5), 1) for share, side in zip(shares, size_px, strict=True)
        ),
        tag=forms.text(form, "tag"),
        species=forms.text(form, "species"),
        status=forms.choice(form, "status", ("live", "dead")) if form.get("status") else None,
        dbh_cm=forms.number(form, "dbh_cm", "DBH in cm", 0.5, 1200),
        height_m=forms.number(form, "height_m", "Height in m", 1.3, 120),
    )


def _state(pole: Pole, watch: Watch) -> dict[str, Any]:
    """What changes from moment to moment."""
    revision, busy = pole.revision, pole.busy
    parts, guide, stance, long_fix = pole.parts, pole.guide, watch.stance, pole.long_fix
    heard = parts.receiver.latest()
    gnss, attitude = heard.epoch.gnss if heard else None, stance.attitude if stance else None
    ends = long_fix.ends if long_fix else None
    warnings = list(watch.faults.values())
    if stance and parts.sensor.calibration.field_ut is None:
        warnings.append(
            "The compass is not calibrated, so shots have no heading. Run: stemwalk-pole calibrate"
        )
    return {
        "run": _RUN,
        "revision": revision,
        "simulated": parts.hardware.simulated,
        "busy": busy,
        "paused": pole.paused,
        "hands_free": pole.hands_free,
        "message": pole.message,
        "warnings": warnings,
        "free_gb": parts.card.free_bytes() / 1e9,
        "card_low": "card" in watch.faults,
        "fix": {
            "quality": gnss.quality if gnss else "none",
            "good": is_good(gnss),
            "sigma_m": horizontal_sigma_m(gnss) if gnss and gnss.sigma_m else None,
        },
        "level": attitude
        and asdict(attitude) | {"steady": watch.steady, "disturbed": stance and stance.disturbed},
        "upright_deg": parts.hardware.settings.attitude.upright_deg,
        "averaging_s": None if ends is None else max(0, ends - time.monotonic()),
        "walk": guide
        and {
            "plot": guide.walk.header.plot,
            "station": guide.progress.station,
            "view": guide.progress.view,
            "walked": guide.index,
            "stops": len(guide.walk.route),
            "instruction": guide.instruction(),
            "directions": guide.directions(gnss, attitude),
            "prompt": guide.prompt(),
            "wanted_mark": guide.wanted_mark,
            "here": guide.on_map(gnss, attitude) if gnss else None,
            "good_fixes": guide.good_fixes,
            "wanted_fixes": WANTED_FIXES,
            "can_georeference": guide.can_georeference,
        },
    }


def _plot(pole: Pole) -> dict[str, Any]:
    """What changes only with an action."""
    card, guide = pole.parts.card, pole.guide
    if not guide:
        surveys = [{"name": name} | card.facts(name) for name in card.names()]
        return {"surveys": sorted(surveys, key=lambda survey: survey["started"] or "", reverse=True)}
    name, trees = guide.walk.folder.name, guide.progress.trees()
    species = [card.facts(name)["species"], *(tree.species for tree in reversed(trees))]
    return {
        "name": name,
        "shape": guide.walk.header.shape,
        "size_m": guide.walk.header.size_m,
        "contour_deg": guide.contour_deg,
        "route": [asdict(stop) for stop in guide.walk.route],
        "stations": [asdict(station) for station in guide.stations()],
        "marks": [{"station": mark.station, "kind": mark.kind} for mark in guide.progress.marks()],
        "photos": _newest_photos(guide),
        "default_species": species[0],
        "species": [known for known in dict.fromkeys(species) if known],
        "gaps": guide.gaps(),
    }


def _newest_photos(guide: Guide) -> list[dict[str, Any]]:
    now = guide.progress
    station = max(now.shots)[0] if now.shots else None
    return [
        {
            "station": station,
            "view": view,
            "is_last": shot is now.last,
            "paths": {camera: image.path for camera, image in shot.images.items()},
            "trees": sum((tree.station, tree.view) == (station, view) for tree in now.trees()),
        }
        for view in VIEWS
        if station and (shot := now.shots.get((station, view)))
    ]
