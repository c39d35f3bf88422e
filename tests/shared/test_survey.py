import copy
import json
import os
import random
from dataclasses import replace

import pytest

from stemwalk_shared import InputError, SurveyWriter, read_survey, survey_reader
from stemwalk_shared.survey import VIEWS, Attitude, Gnss, Header, Note, Rig, RigCamera

RIG = Rig(
    antenna_m=(0, 0, 2.1), cameras={"lower": RigCamera(position_m=(0, 0, 1.4), pitch_deg=0, focal_px=800)}
)
HEADER = Header(plot="Süd", started="2027-05-04T09:00:00+00:00", rig=RIG, shape="circle", size_m=(5.0,))
GNSS = Gnss(lat=47.3, lon=11.4, ellipsoid_height_m=812.0, quality="fixed", sigma_m=(0.01, 0.01, 0.02))
LEVEL = Attitude(heading_deg=None, pitch_deg=1.0, roll_deg=-1.0)
TREE = Note(station=1, kind="tree", view="left", pixel=(3.0, 4.0), species="Föhre", tag="007")
FILES = ("survey.json", "shots.jsonl", "notes.jsonl")


@pytest.fixture
def writer(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda handle: None)
    writer = SurveyWriter(tmp_path / "plot", HEADER)
    for view in VIEWS:
        writer.add_shot(1, view, HEADER.started, {"lower": view.encode()}, GNSS, LEVEL)
    writer.add_note(Note(station=1, kind="corner"))
    writer.add_note(TREE)
    return writer


def edit_first_line(path, **changes):
    first, *rest = path.read_text().splitlines()
    path.write_text("\n".join([json.dumps(json.loads(first) | changes), *rest]))


def test_what_is_written_is_read_back(writer):
    survey = read_survey(writer.folder)
    assert (survey.header, survey.notes[1], survey.warnings) == (HEADER, TREE, [])
    assert [(shot.view, shot.gnss, shot.attitude) for shot in survey.shots] == [
        (v, GNSS, LEVEL) for v in VIEWS
    ]
    with pytest.raises(InputError, match="already holds"):
        SurveyWriter(writer.folder, HEADER)
    with pytest.raises(InputError, match="no survey"):
        SurveyWriter(writer.folder / "images")


def test_a_survey_by_other_code(shared_data):
    survey = read_survey(shared_data / "survey/walk")
    assert (len(survey.shots), len(survey.notes), survey.warnings) == (99, 4, [])


def test_a_retake_wins_and_the_first_take_stays_on_disk(writer):
    retake = writer.add_shot(1, "left", "1999", {"lower": b"again"})
    assert read_survey(writer.folder).shots[0] == retake
    assert (writer.folder / "images/lower/0001_left.jpg").read_bytes() == b"left"


def test_a_discarded_stations_notes_go_and_come_back_with_it(writer):
    before = read_survey(writer.folder).notes
    line = writer.add_note(Note(station=1, kind="discard"))
    assert read_survey(writer.folder).notes == []
    writer.add_note(Note(station=1, kind="undo", line=line))
    assert read_survey(writer.folder).notes == before != []


def test_a_discard_can_be_undone_and_so_can_the_undo(writer):
    line, counts = writer.add_note(Note(station=1, kind="discard")), []
    for _ in range(3):
        counts.append(len(read_survey(writer.folder).shots))
        line = writer.add_note(Note(station=1, kind="undo", line=line))
    assert counts == [0, 3, 0]


def test_photos_and_their_folders_are_on_disk_before_the_line_that_names_them(tmp_path, monkeypatch):
    writer, synced = SurveyWriter(tmp_path, HEADER), []
    monkeypatch.setattr(os, "fsync", lambda handle: synced.append(os.fstat(handle).st_ino))
    writer.add_shot(1, "left", "", {"lower": b"x"})
    names = ("images/lower/0001_left.jpg", "images/lower", "images", ".", "shots.jsonl", ".")
    assert synced == [(tmp_path / name).stat().st_ino for name in names]


@pytest.mark.parametrize("tail", [b"", b"\0" * 9, b"\r\xff\r"], ids=["cut", "zeros", "junk"])
def test_notes_cut_at_any_byte_are_resumed(writer, tail):
    path, whole = writer.folder / "notes.jsonl", read_survey(writer.folder).notes
    journal, added = path.read_bytes(), Note(station=2, kind="centre")
    for cut in range(len(journal) + 1):
        path.write_bytes(journal[:cut] + tail)
        resumed = SurveyWriter(writer.folder)
        mistake = resumed.add_note(replace(added, kind="corner"))
        resumed.add_note(added)
        resumed.add_note(Note(station=2, kind="undo", line=mistake))
        *kept, last = read_survey(writer.folder).notes
        assert last == added and kept == whole[: len(kept)] and len(kept) >= journal[:cut].count(b"\n")


def test_shots_cut_at_any_byte_are_resumed(writer):
    path, whole = writer.folder / "shots.jsonl", read_survey(writer.folder).shots
    journal = path.read_bytes()
    for cut in range(len(journal) + 1):
        path.write_bytes(journal[:cut])
        added = SurveyWriter(writer.folder).add_shot(2, "left", "", {})
        assert read_survey(writer.folder).shots == [*whole[: journal[: cut + 1].count(b"\n")], added]


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_files_saved_again_by_an_editor_read_the_same(writer, ending):
    before = read_survey(writer.folder)
    for path in (writer.folder / name for name in FILES):
        text = path.read_text().replace("\\u00fc", "ü").replace("\\u00f6", "ö")
        path.write_bytes(text.replace("\n", ending).encode("utf-8-sig"))
    assert read_survey(writer.folder) == before


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["survey.json", "notes.jsonl"])
def test_another_encoding_is_refused_and_no_line_is_dropped(writer, name, encoding):
    path = writer.folder / name
    path.write_bytes(path.read_text().replace("{", '{"by": "Jürg", ', 1).encode(encoding))
    with pytest.raises(InputError, match=f"{name}: is not UTF-8 text. Save it as UTF-8"):
        read_survey(writer.folder)


def test_any_bytes_in_a_torn_line_cost_only_that_line(writer):
    before = read_survey(writer.folder)
    with (writer.folder / "notes.jsonl").open("ab") as journal:
        journal.write(b'{"kind": "tr\xff\xfe\0\0')
    after = read_survey(writer.folder)
    assert (after.notes, len(after.warnings)) == (before.notes, 1)


@pytest.mark.parametrize(
    "path", ["../x.jpg", "/etc/x", "a/../../x", "..\\x", "C:x", "\\\\host\\x", "", "a\0", "\ud800"]
)
def test_a_photo_outside_the_survey_is_skipped(writer, path):
    edit_first_line(writer.folder / "shots.jsonl", images={"lower": {"path": path, "sha256": ""}})
    survey = read_survey(writer.folder)
    assert len(survey.shots) == 2 and "line 1" in survey.warnings[0]


@pytest.mark.parametrize("wrong", [{"lat": 91}, {"lat": 0, "lon": 0}, {"quality": "none"}, {"sigma_m": [1]}])
def test_a_bad_position_costs_only_itself(writer, wrong):
    edit_first_line(writer.folder / "shots.jsonl", gnss=vars(GNSS) | wrong, later_field=1)
    survey = read_survey(writer.folder)
    assert (survey.shots[0].gnss, survey.shots[0].attitude, len(survey.warnings)) == (None, LEVEL, 1)


def test_an_unknown_note_is_skipped_and_a_newer_format_refused(writer):
    edit_first_line(writer.folder / "notes.jsonl", kind="soil")
    assert "soil" in read_survey(writer.folder).warnings[0]
    (writer.folder / "survey.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format 2"):
        read_survey(writer.folder)


def test_a_file_over_the_limit_is_refused(writer, monkeypatch):
    monkeypatch.setattr(survey_reader, "MAX_FILE_BYTES", 800)
    with pytest.raises(InputError, match=r"shots\.jsonl: is larger"):
        read_survey(writer.folder)


def mutated(value, rng):
    odd = [None, True, -1, 0, 1.5, 1e308, float("nan"), 10**400, "", "x", "\ud800", [], [[]], {}, {"a": 1}]
    if not isinstance(value, dict | list) or not value or rng.random() < 0.1:
        return rng.choice(odd)
    value = copy.copy(value)
    key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    value[key] = mutated(value[key], rng)
    return value


def test_fuzzed_files_give_a_usable_survey_or_one_error(writer):
    rng, outcomes = random.Random(10), set()
    whole = {name: (writer.folder / name).read_bytes() for name in FILES}
    for _ in range(1500):
        name = rng.choice(FILES)
        if rng.random() < 0.3:
            at = rng.randrange(len(whole[name]))
            content = whole[name][:at] + rng.randbytes(rng.randrange(4)) + whole[name][at + 2 :]
        else:
            records = [whole[name]] if name == "survey.json" else whole[name].splitlines()
            content = "\n".join(json.dumps(mutated(json.loads(record), rng)) for record in records).encode()
        (writer.folder / name).write_bytes(content)
        try:
            survey = read_survey(writer.folder)
        except InputError as error:
            assert name == "survey.json" or (name, error.cause) == ("notes.jsonl", "is not UTF-8 text")
            assert "\n" not in str(error)
            outcomes.add("refused")
        else:
            outcomes.add("read")
            json.dumps(
                survey, default=lambda v: getattr(v, "__dict__", ""), allow_nan=False, ensure_ascii=False
            ).encode()
            assert all(not s.gnss or not s.gnss.sigma_m or min(s.gnss.sigma_m) >= 0 for s in survey.shots)
        (writer.folder / name).write_bytes(whole[name])
    assert outcomes == {"read", "refused"}
