"""A waypoint mission in DJI's WPML 1.0.6: a template for the editor, and the wayline that is flown."""

import io
import zipfile
from typing import Any
from xml.etree import ElementTree

from stemwalk_station.formats.flights.mission import Mission

# Drone, its subtype and its camera, as DJI numbers them.
AIRCRAFT = {"mavic-3e": (77, 0, 66), "mavic-3m": (77, 2, 68)}
_STOP, _PASS = "toPointAndStopWithDiscontinuityCurvature", "toPointAndPassWithContinuityCurvature"
_KML_TAGS = ("Document", "Folder", "Placemark", "Point", "coordinates")
_HEADING = {
    "waypointHeadingMode": "followWayline",
    "waypointHeadingAngle": 0,
    "waypointPoiPoint": "0.000000,0.000000,0.000000",
    "waypointHeadingPathMode": "followBadArc",
    "waypointHeadingPoiIndex": 0,
}
_FLOWN_ONLY = {
    "waypointGimbalHeadingParam": {"waypointGimbalPitchAngle": -90, "waypointGimbalYawAngle": 0},
    "waypointWorkType": 0,
}
_LOOK_DOWN = (
    "gimbalRotate",
    {
        "gimbalHeadingYawBase": "aircraft",
        "gimbalRotateMode": "absoluteAngle",
        "gimbalPitchRotateEnable": 1,
        "gimbalPitchRotateAngle": -90,
        "gimbalRollRotateEnable": 0,
        "gimbalRollRotateAngle": 0,
        "gimbalYawRotateEnable": 0,
        "gimbalYawRotateAngle": 0,
        "gimbalRotateTimeEnable": 0,
        "gimbalRotateTime": 0,
        "payloadPositionIndex": 0,
    },
)


def wpml_archive(mission: Mission) -> bytes:
    template = {
        "templateType": "waypoint",
        "templateId": 0,
        "waylineCoordinateSysParam": {"coordinateMode": "WGS84", "heightMode": "relativeToStartPoint"},
        "autoFlightSpeed": mission.speed_m_s,
        "globalHeight": mission.waypoints[0, 2],
        "caliFlightEnable": 0,
        "gimbalPitchMode": "usePointSetting",
        "globalWaypointHeadingParam": _HEADING,
        "globalWaypointTurnMode": _STOP,
        "globalUseStraightLine": 1,
        "Placemark": _placemarks(mission, is_template=True),
        "payloadParam": {"payloadPositionIndex": 0, "imageFormat": _lenses(mission)},
    }
    wayline = {
        "templateId": 0,
        "executeHeightMode": "relativeToStartPoint",
        "waylineId": 0,
        "distance": round(mission.length_m, 1),
        "duration": round(mission.seconds, 1),
        "autoFlightSpeed": mission.speed_m_s,
        "Placemark": _placemarks(mission, is_template=False),
    }
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, folder in (("template.kml", template), ("waylines.wpml", wayline)):
            spaces = {
                "xmlns": "http://www.opengis.net/kml/2.2",
                "xmlns:wpml": "http://www.dji.com/wpmz/1.0.6",
            }
            root = ElementTree.Element("kml", spaces)
            _add(root, {"Document": {"missionConfig": _config(mission), "Folder": folder}})
            ElementTree.indent(root)
            xml = '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
            archive.writestr(zipfile.ZipInfo(f"wpmz/{name}"), xml, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _lenses(mission: Mission) -> str:
    """Those whose photos are stored."""
    return "visible,narrow_band" if mission.camera == "mavic-3m" else "wide"


def _config(mission: Mission) -> dict[str, Any]:
    drone, subtype, payload = AIRCRAFT.get(mission.camera, AIRCRAFT["mavic-3e"])
    return {
        "flyToWaylineMode": "safely",
        "finishAction": "goHome",
        "exitOnRCLost": "goContinue",  # the route follows the ground, and ends at home
        "executeRCLostAction": "goBack",
        "takeOffSecurityHeight": mission.waypoints[0, 2],
        "globalTransitionalSpeed": mission.transit_m_s,
        "globalRTHHeight": mission.failsafe_m,
        "droneInfo": {"droneEnumValue": drone, "droneSubEnumValue": subtype},
        "waylineAvoidLimitAreaMode": 0,
        "payloadInfo": {"payloadEnumValue": payload, "payloadSubEnumValue": 0, "payloadPositionIndex": 0},
    }


def _placemarks(mission: Mission, is_template: bool) -> list[dict[str, Any]]:
    end_of, ends = dict(mission.runs), {b for _, b in mission.runs}
    passed = {index for a, b in mission.runs for index in range(a + 1, b)}
    placemarks, group_id = [], 0
    # The wayline has no list of lenses of its own, so each photo names them.
    stored = {"payloadLensIndex": _lenses(mission), "useGlobalPayloadLensIndex": 1}
    photo = ("takePhoto", {"payloadPositionIndex": 0, **stored})
    for index, (lat, lon, height_m) in enumerate(mission.waypoints.tolist()):
        wanted: list[tuple[int, dict[str, Any], tuple[str, dict[str, Any]]]] = []
        if index == 0:
            wanted.append((index, {"actionTriggerType": "reachPoint"}, _LOOK_DOWN))
        if index in ends:
            wanted.append((index, {"actionTriggerType": "reachPoint"}, photo))
        if index in end_of:
            trigger = {"actionTriggerType": "multipleDistance", "actionTriggerParam": mission.shot_m}
            wanted.append((end_of[index], trigger, photo))
        groups = [
            {
                "actionGroupId": group_id + number,
                "actionGroupStartIndex": index,
                "actionGroupEndIndex": last,
                "actionGroupMode": "sequence",
                "actionTrigger": trigger,
                "action": {"actionId": 0, "actionActuatorFunc": action, "actionActuatorFuncParam": params},
            }
            for number, (last, trigger, (action, params)) in enumerate(wanted)
        ]
        group_id += len(groups)
        mode, damping_m = (_PASS, 0.2) if index in passed else (_STOP, 0)
        heights = ("ellipsoidHeight", "height") if is_template else ("executeHeight",)
        own = {
            "useGlobalHeight": 0,
            "useGlobalSpeed": 0,
            "useGlobalHeadingParam": 1,
            "useGlobalTurnParam": 0,
            "gimbalPitchAngle": -90,
        }
        placemarks.append(
            {
                "Point": {"coordinates": f"{lon:.8f},{lat:.8f}"},
                "index": index,
                **dict.fromkeys(heights, height_m),
                "waypointSpeed": mission.speeds_m_s[index],
                "waypointHeadingParam": _HEADING,
                "waypointTurnParam": {"waypointTurnMode": mode, "waypointTurnDampingDist": damping_m},
                **(own if is_template else {}),
                "useStraightLine": 1,
                "actionGroup": groups,
                "isRisky": 0,
                **({} if is_template else _FLOWN_ONLY),
            }
        )
    return placemarks


def _add(parent: ElementTree.Element, members: dict[str, Any]) -> None:
    """A dict is an element's children, and a list repeats the element."""
    for name, values in members.items():
        for value in values if isinstance(values, list) else [values]:
            child = ElementTree.SubElement(parent, name if name in _KML_TAGS else f"wpml:{name}")
            if isinstance(value, dict):
                _add(child, value)
            else:
                child.text = str(value)
