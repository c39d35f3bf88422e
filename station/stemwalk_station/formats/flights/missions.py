"""Write a mission for QGroundControl, a MAVLink ground station, DJI Pilot 2 or Litchi.

Every format gives heights above the take-off point, the one reference that all four share and that
needs no agreement between the terrain model's vertical datum and the drone's.
"""

import json
import math
from collections.abc import Callable

from stemwalk_station.formats.flights.mission import Mission
from stemwalk_station.formats.flights.wpml import wpml_archive

_WAYPOINT, _RETURN, _TAKE_OFF, _SPEED, _POINT_GIMBAL, _TRIGGER_DISTANCE = 16, 20, 22, 178, 205, 206
_ABOVE_SEA, _NO_POSITION, _ABOVE_HOME = 0, 2, 3
_FRAMES = {_TAKE_OFF: _ABOVE_HOME, _WAYPOINT: _ABOVE_HOME}  # PX4 refuses any other command that has a place
_LITCHI_ACTIONS, _LITCHI_PHOTO, _LITCHI_TILT = 15, 1, 5


def _commands(mission: Mission) -> list[tuple[int, list[float | None]]]:
    """MAVLink commands and their seven parameters. None leaves the heading to the autopilot."""
    starts, ends = {a for a, _ in mission.runs}, {b for _, b in mission.runs}
    speeds_m_s = mission.speeds_m_s
    commands: list[tuple[int, list[float | None]]] = [
        (_TAKE_OFF, [0, 0, 0, None, *mission.waypoints[0].tolist()]),
        (_SPEED, [1, speeds_m_s[0], -1, 0, 0, 0, 0]),
        (_POINT_GIMBAL, [-90, 0, 0, 0, 0, 0, 2]),
    ]
    for index, point in enumerate(mission.waypoints.tolist()):
        commands.append((_WAYPOINT, [0, 0, 0, None, *point]))
        if index and speeds_m_s[index] != speeds_m_s[index - 1]:
            commands.append((_SPEED, [1, speeds_m_s[index], -1, 0, 0, 0, 0]))
        if index in starts or index in ends:  # the third parameter takes a photo at once
            commands.append((_TRIGGER_DISTANCE, [mission.shot_m if index in starts else 0, 0, 1, 0, 0, 0, 0]))
    return [*commands, (_RETURN, [0] * 7)]


def _qgroundcontrol(mission: Mission) -> bytes:
    items: list[dict[str, object]] = []
    for number, (command, params) in enumerate(_commands(mission), 1):
        placed = command in _FRAMES
        item = {"AMSLAltAboveTerrain": None, "Altitude": params[6], "AltitudeMode": 1} if placed else {}
        frame = _FRAMES.get(command, _NO_POSITION)
        rest = {
            "command": command,
            "doJumpId": number,
            "frame": frame,
            "params": params,
            "type": "SimpleItem",
        }
        items.append({**item, "autoContinue": True, **rest})
    plan = {
        "fileType": "Plan",
        "geoFence": {"circles": [], "polygons": [], "version": 2},
        "groundStation": "QGroundControl",
        "mission": {
            "cruiseSpeed": mission.speed_m_s,
            "firmwareType": 0,  # any autopilot
            "globalPlanAltitudeMode": 1,  # above home
            "hoverSpeed": mission.speed_m_s,
            "items": items,
            "plannedHomePosition": mission.home,
            "vehicleType": 2,  # a multirotor
            "version": 2,
        },
        "rallyPoints": {"points": [], "version": 2},
        "version": 1,
    }
    return json.dumps(plan, indent=1, allow_nan=False).encode() + b"\n"


def _mavlink(mission: Mission) -> bytes:
    rows = ["QGC WPL 110"]
    home: list[float | None] = [0, 0, 0, 0, *mission.home]
    for number, (command, params) in enumerate([(_WAYPOINT, home), *_commands(mission)]):
        frame = _FRAMES.get(command, _NO_POSITION) if number else _ABOVE_SEA
        values = [f"{value or 0:.8f}" for value in params]
        rows.append("\t".join(map(str, [number, int(number == 0), frame, command, *values, 1])))
    return "\n".join([*rows, ""]).encode()


def _litchi(mission: Mission) -> bytes:
    header = ["latitude", "longitude", "altitude(m)", "heading(deg)", "curvesize(m)", "rotationdir"]
    header += ["gimbalmode", "gimbalpitchangle"]
    header += [f"action{part}{n}" for n in range(1, _LITCHI_ACTIONS + 1) for part in ("type", "param")]
    header += ["altitudemode", "speed(m/s)", "poi_latitude", "poi_longitude", "poi_altitude(m)"]
    rows = [",".join([*header, "poi_altitudemode", "photo_timeinterval", "photo_distinterval"])]
    shooting = {index for a, b in mission.runs for index in range(a, b)}
    ends = {b for _, b in mission.runs}
    for index, (lat, lon, height_m) in enumerate(mission.waypoints.tolist()):
        # Litchi turns gradually between two waypoints' headings, so a line's end keeps the line's.
        leg = index - 1 if index in ends or index == len(mission.waypoints) - 1 else index
        north, east = mission.waypoints[leg + 1, :2] - mission.waypoints[leg, :2]
        east = ((east + 180) % 360 - 180) * math.cos(math.radians(lat))
        heading = round(math.degrees(math.atan2(east, north)), 1) % 360
        actions = [_LITCHI_TILT, -90] * (index == 0) + [_LITCHI_PHOTO, 0] * (index in ends)
        actions += [-1, 0] * (_LITCHI_ACTIONS - len(actions) // 2)
        row = [f"{lat:.8f}", f"{lon:.8f}", height_m, f"{heading:.1f}", 0, 0, 2, -90, *actions, 0]
        row += [mission.speeds_m_s[index], 0, 0, 0, 0, -1, mission.shot_m if index in shooting else -1]
        rows.append(",".join(map(str, row)))
    return "\n".join([*rows, ""]).encode()


ENCODERS: dict[str, Callable[[Mission], bytes]] = {
    ".plan": _qgroundcontrol,
    ".waypoints": _mavlink,
    ".kmz": wpml_archive,
    ".csv": _litchi,
}
