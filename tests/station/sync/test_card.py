import json
import shutil

import pytest

from stemwalk_device.card import Card as PoleCard
from stemwalk_shared import InputError, read_survey
from stemwalk_station import sync_surveys
from stemwalk_station.sync.card import Card

PHOTO = "images/lower/0001_ahead.jpg"


@pytest.fixture
def survey(tmp_path, add_station):
    return add_station(tmp_path / "card/var/lib/stemwalk/Forêt 12")


def test_a_copy_is_exact_and_a_repeat_writes_nothing(survey, tmp_path, contents, stemwalk):
    before = contents(survey)
    assert stemwalk("sync", tmp_path / "card", tmp_path / "dest").returncode == 0
    copy = tmp_path / "dest/Forêt 12"
    written = {path: path.stat().st_mtime_ns for path in copy.rglob("*")}
    assert sync_surveys(survey, tmp_path / "dest") == [copy]
    assert contents(copy) == contents(survey) == before
    assert {path: path.stat().st_mtime_ns for path in copy.rglob("*")} == written


@pytest.mark.parametrize("survey_id", ["first", None])
def test_later_stations_are_taken_in_and_an_older_card_takes_none_away(
    tmp_path, add_station, contents, survey_id
):
    survey = add_station(tmp_path / "card/plot", 1, survey_id)
    shutil.copytree(survey, tmp_path / "backup/plot")
    sync_surveys(survey, tmp_path / "dest")
    add_station(survey, 2)
    for source in ("card", "backup"):
        sync_surveys(tmp_path / source, tmp_path / "dest")
        assert contents(tmp_path / "dest") == contents(tmp_path / "card")


def test_a_plot_that_was_left_open_stays_on_the_card(survey, tmp_path, contents, caplog):
    PoleCard(survey.parent).remember_open(survey.name)
    (copy,) = sync_surveys(tmp_path / "card", tmp_path / "dest", delete=True)
    assert contents(survey) == contents(copy) != {} and "still open" in caplog.text


def test_a_renamed_copy_is_found_and_another_survey_of_the_name_is_kept_apart(
    survey, tmp_path, add_station, contents
):
    dest = tmp_path / "dest"
    (first,) = sync_surveys(survey, dest)
    other = add_station(tmp_path / "second pole" / survey.name, 1, "second")
    (second,) = sync_surveys(other, dest)
    assert (contents(first), contents(second)) == (contents(survey), contents(other))
    first.rename(dest / "renamed")
    assert sync_surveys(survey, dest) + sync_surveys(other, dest) == [dest / "renamed", second]


def test_a_changed_copy_is_mended_and_its_old_content_kept(survey, tmp_path, contents):
    (copy,) = sync_surveys(survey, tmp_path / "dest")
    (copy / PHOTO).write_bytes(b"x" * 20_000)
    (copy / "shots.jsonl").write_bytes((survey / "shots.jsonl").read_bytes()[:100])
    (copy / "mine.txt").write_bytes(b"notes")
    sync_surveys(survey, tmp_path / "dest")
    kept = {".replaced/images/lower/0001_ahead.1.jpg": b"x" * 20_000, "mine.txt": b"notes"}
    assert contents(copy) == contents(survey) | kept


@pytest.mark.parametrize("files_read", range(8))
def test_an_interrupted_sync_shows_no_survey_and_goes_on_from_there(
    survey, tmp_path, contents, monkeypatch, files_read
):
    read, starts = Card.read, []

    def interrupted(self, name, file, start):
        starts.append(start)
        content = b"".join(read(self, name, file, start))
        if len(starts) == files_read + 1:
            yield content[:50]
            raise KeyboardInterrupt
        yield content

    monkeypatch.setattr(Card, "read", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sync_surveys(survey, tmp_path / "dest")
    assert not (tmp_path / "dest" / survey.name).exists()
    sync_surveys(survey, tmp_path / "dest")
    assert contents(tmp_path / "dest") == contents(survey.parent)
    assert (len(starts), sum(starts)) == (9, 50)


def test_a_photo_that_the_card_damaged_is_named_and_stops_only_its_own_deletion(
    survey, tmp_path, add_station
):
    sound = add_station(survey.with_name("sound"), 1, "second")
    (survey / PHOTO).write_bytes(bytes(20_000))
    with pytest.raises(InputError, match=f"{PHOTO} does not match its hash"):
        sync_surveys(tmp_path / "card", tmp_path / "dest", delete=True)
    assert (survey / PHOTO).exists() and not sound.exists()
    assert not (tmp_path / "dest" / survey.name / PHOTO).exists()
    assert [len(read_survey(folder).shots) for folder in (tmp_path / "dest").iterdir()] == [3, 3]


def test_a_survey_is_never_its_own_copy(survey, contents):
    before = contents(survey)
    for dest in (survey.parent, survey, survey / "inner"):
        with pytest.raises(InputError, match="is copied from"):
            sync_surveys(survey.parent, dest, delete=True)
    assert contents(survey) == before


def test_links_are_followed_on_neither_side(survey, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "private.txt").write_text("not part of the survey")
    (survey / "link.txt").symlink_to(tmp_path / "private.txt")
    (copy,) = sync_surveys(survey, tmp_path / "dest")
    assert not (copy / "link.txt").exists()
    shutil.rmtree(copy / "images")
    (copy / "images").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="link that leaves"):
        sync_surveys(survey, tmp_path / "dest")
    assert not list((tmp_path / "elsewhere").iterdir())


def test_a_rig_goes_to_the_data_folder(survey, tmp_path):
    sync_surveys(tmp_path / "card", tmp_path / "dest", rig=survey / "survey.json")
    sent, own = (
        json.loads(path.read_text()) for path in (survey.with_name("rig.json"), survey / "survey.json")
    )
    assert sent["rig"] == own["rig"]


def test_a_folder_without_surveys_is_refused(tmp_path, stemwalk):
    done = stemwalk("sync", tmp_path, tmp_path / "dest")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "holds no survey" in done.stderr
