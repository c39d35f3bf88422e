import random

import pytest

from stemwalk_device.rig_file import DESIGN_RIG
from stemwalk_shared import SurveyWriter
from stemwalk_shared.survey import VIEWS, Header


@pytest.fixture(scope="session")
def add_station():
    """Add a station to the survey in a folder, which is started if need be. The photos are noise."""

    def add(folder, station=1, survey_id="first"):
        header = Header(plot=folder.name, started="2027-05-04T09:00:00+00:00", rig=DESIGN_RIG, id=survey_id)
        writer = SurveyWriter(folder, None if (folder / "survey.json").exists() else header)
        noise = random.Random(f"{survey_id}{station}")
        for view in VIEWS:
            jpegs = {camera: noise.randbytes(20_000) for camera in ("lower", "upper")}
            writer.add_shot(station, view, header.started, jpegs)
        return folder

    return add


@pytest.fixture(scope="session")
def contents():
    return lambda folder: {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }
