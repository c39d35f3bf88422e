"""`/api/v1/`, as docs/sync-api.md promises it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

from bottle import Bottle, HTTPError, parse_range_header, response

from stemwalk_device.capture.pole import Pole
from stemwalk_device.rig_file import parse_rig, rig_record, write_rig
from stemwalk_shared.web import header, json_body


def add_sync_routes(app: Bottle, pole: Pole) -> None:
    card = pole.parts.card

    @app.get("/api/v1/surveys")
    def surveys() -> dict[str, Any]:
        return {"api": 1, "surveys": [_survey(pole, name) for name in card.names()]}

    @app.get("/api/v1/surveys/<name>")
    def survey(name: str) -> dict[str, Any]:
        return _survey(pole, name) | {"files": [asdict(file) for file in card.files(name)]}

    @app.get("/api/v1/surveys/<name>/files/<path:path>")
    def survey_file(name: str, path: str) -> BinaryIO:
        return _opened_at_range(card.file(name, path))

    @app.delete("/api/v1/surveys/<name>")
    def delete(name: str) -> dict[str, Any]:
        hashes = json_body().get("files")
        if not isinstance(hashes, dict):
            raise HTTPError(400, "The body must give 'files', the hash of each verified copy.")
        with pole.closed_survey(name):
            card.delete(name, hashes)
        return {"deleted": name}

    @app.get("/api/v1/rig")
    def rig() -> dict[str, Any]:
        return rig_record(pole.rig)

    @app.put("/api/v1/rig")
    def replace_rig() -> dict[str, Any]:
        try:
            sent = parse_rig(json_body())
        except ValueError as error:
            raise HTTPError(400, f"That is not a rig file: {error}.") from None
        write_rig(card.data, sent)
        pole.rig = sent
        return rig_record(sent)


def _opened_at_range(path: Path) -> BinaryIO:
    """Waitress sends an open file as it is. A range from `static_file` it would first copy to the card."""
    size = path.stat().st_size
    first, end = 0, size
    if wanted := header("Range"):
        first, end = next(parse_range_header(wanted, size), (0, 0))
        if first == end:
            raise HTTPError(416, "The range is outside the file.", Content_Range=f"bytes */{size}")
        response.status = 206
        response.set_header("Content-Range", f"bytes {first}-{end - 1}/{size}")
    response.content_type = "application/octet-stream"  # never a type that a browser would run
    response.content_length = end - first
    response.set_header("Accept-Ranges", "bytes")
    file = path.open("rb")
    file.seek(first)
    return file


def _survey(pole: Pole, name: str) -> dict[str, Any]:
    card, guide = pole.parts.card, pole.guide
    size = sum(card.sizes(name).values())
    facts = {key: value for key, value in card.facts(name).items() if key != "species"}
    return {"name": name, **facts, "open": bool(guide and guide.walk.folder.name == name), "bytes": size}
