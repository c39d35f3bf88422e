"""`/api/v1/`, as docs/sync-api.md promises it."""

from dataclasses import asdict
from typing import Any

from stemwalk_device.capture.pole import Pole
from stemwalk_device.rig_file import parse_rig, rig_record, write_rig
from stemwalk_device.web.messages import NO_ROUTE, Answer, HttpError, Request


def answer_sync(pole: Pole, request: Request) -> Answer:
    card = pole.parts.card
    match (request.method, *request.path):
        case ("GET", "surveys"):
            return {"api": 1, "surveys": [_survey(pole, name) for name in card.names()]}
        case ("GET", "surveys", name):
            return _survey(pole, name) | {"files": [asdict(file) for file in card.files(name)]}
        case ("GET", "surveys", name, "files", *path):
            return card.file(name, "/".join(path))
        case ("DELETE", "surveys", name):
            if not isinstance(request.body.get("files"), dict):
                raise HttpError(400, "The body must give 'files', the hash of each verified copy.")
            with pole.closed_survey(name):
                card.delete(name, request.body["files"])
            return {"deleted": name}
        case ("GET", "rig"):
            return rig_record(pole.rig)
        case ("PUT", "rig"):
            try:
                rig = parse_rig(request.body)
            except ValueError as error:
                raise HttpError(400, f"That is not a rig file: {error}.") from None
            write_rig(card.data, rig)
            pole.rig = rig
            return rig_record(rig)
    raise HttpError(404, NO_ROUTE)


def _survey(pole: Pole, name: str) -> dict[str, Any]:
    card, guide = pole.parts.card, pole.guide
    size = sum(card.sizes(name).values())
    facts = {key: value for key, value in card.facts(name).items() if key != "species"}
    return {"name": name, **facts, "open": bool(guide and guide.walk.folder.name == name), "bytes": size}
