"""The frames of a video, upright as a player shows them, and without black bars."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from stemwalk_shared.errors import InputError

MOST_FRAME_PIXELS = 40_000_000  # 8K has 33 million
_FRAMES_A_SECOND = 15  # that are looked at; a walker moves little in between
_BAR_SAMPLES = (0.0, 0.1, 0.35, 0.6, 0.85)  # of the video's length
_BAR_LEVEL, _BAR_STEP = 24, 16  # black is 0 or 16 of 255, and compression adds a little
_MOST_BAR_LIT = 0.3  # the share of a bar's length that a logo or a caption may take
_CURE = "Copy it from the camera again, or export it as an MP4."


def check_video(path: Path) -> None:
    """Refuse what cannot be opened as a video."""
    with _opened(path):
        pass


def video_frames(
    path: Path, progress: Callable[[int, int], None], warn: Callable[[str], None]
) -> Iterator[tuple[float, np.ndarray]]:
    """The seconds from the start, and the BGR pixels, of frames in turn."""
    picture = _picture(path)
    with _opened(path) as video:
        promised, rate = int(video.get(cv2.CAP_PROP_FRAME_COUNT)), video.get(cv2.CAP_PROP_FPS)
        step, count, time_s = max(1, round(rate / _FRAMES_A_SECOND)) if rate < 2000 else 1, 0, 0.0
        while video.grab():
            time_s = video.get(cv2.CAP_PROP_POS_MSEC) / 1000
            if count % step == 0 and (frame := video.retrieve())[0]:
                yield time_s, frame[1][picture]
            count += 1
            progress(count, max(promised, count))
    if not count:
        raise InputError(path, "has no frame that can be decoded", _CURE)
    if count < 0.9 * promised:
        warn(
            f"{path.name} is cut short: only its first {time_s:.1f} s, of {promised / rate:.1f} s, were read."
        )


def frame_at(path: Path, time_s: float) -> np.ndarray | None:
    """The grey frame at `time_s`; None beyond the end."""
    picture = _picture(path)
    with _opened(path) as video:
        half_s = 0.5 / (video.get(cv2.CAP_PROP_FPS) or 30)
        video.set(cv2.CAP_PROP_POS_MSEC, 1000 * max(0.0, time_s - 2))  # seeking is only rough
        while video.grab():
            if video.get(cv2.CAP_PROP_POS_MSEC) / 1000 >= time_s - half_s:
                return cv2.cvtColor(video.retrieve()[1][picture], cv2.COLOR_BGR2GRAY)
    return None


def write_frame(path: Path, pixels: np.ndarray) -> None:
    path.write_bytes(cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes())


def frame_name(time_s: float) -> str:
    return f"{time_s:.3f}s.jpg"


def seconds_of(text: str) -> float | None:
    """The time in `12.5`, `12.5s`, `1:02`, or the name of a frame."""
    found = re.fullmatch(r"(?:(\d{1,3}):)?(\d{1,5}(?:[.,]\d+)?) ?s?(?:\.jpg)?", text.strip())
    return 60 * int(found[1] or 0) + float(found[2].replace(",", ".")) if found else None


def _picture(path: Path) -> tuple[slice, slice]:
    """The rows and columns between the bars that stay black all through the video."""
    whole = picture = slice(None), slice(None)
    brightest = np.zeros((), np.uint8)
    with _opened(path) as video:
        for share in _BAR_SAMPLES:
            video.set(cv2.CAP_PROP_POS_FRAMES, int(share * video.get(cv2.CAP_PROP_FRAME_COUNT)))
            if (frame := video.read())[0]:
                brightest = np.maximum(brightest, cv2.cvtColor(frame[1], cv2.COLOR_BGR2GRAY))
                if min(np.median(brightest[0]), np.median(brightest[:, 0])) > _BAR_LEVEL:
                    return whole  # as most videos show at once; seeking is slow
                rows = _between_bars(brightest)
                picture = rows, _between_bars(brightest[rows].T)
    return picture


def _between_bars(brightest: np.ndarray) -> slice:
    """Bars come in pairs and end in a straight edge, which dark ground or a dark canopy does not."""
    levels, bars = np.quantile(brightest, 1 - _MOST_BAR_LIT, axis=1), []
    for level in (levels, levels[::-1]):
        width = int(np.argmax(level > _BAR_LEVEL))
        if width < 4 or level[width : width + 3].max() - level[width - 3] < _BAR_STEP:
            return slice(None)
        bars.append(width + 2)  # the edge itself is smeared
    return slice(bars[0], len(levels) - bars[1])


@contextmanager
def _opened(path: Path) -> Iterator[cv2.VideoCapture]:
    if not path.is_file():
        raise InputError(path, "does not exist", "Check the path.")
    # FFmpeg goes by the content, and a playlist would name other files and addresses.
    os.environ["OPENCV_FFMPEG_CAPTURE_OPTIONS"] = "format_whitelist;mov,avi,matroska,mpegts"
    os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
    cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
    with path.open("rb"):  # so that a refused permission is reported as one
        video = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    try:
        if not video.isOpened():
            raise InputError(path, "cannot be read: it is cut short, damaged or not a video", _CURE)
        if video.get(cv2.CAP_PROP_FRAME_WIDTH) * video.get(cv2.CAP_PROP_FRAME_HEIGHT) > MOST_FRAME_PIXELS:
            raise InputError(
                path, f"has frames of more than {MOST_FRAME_PIXELS:,} pixels", "Export it at 4K."
            )
        video.set(cv2.CAP_PROP_ORIENTATION_AUTO, 1)
        yield video
    finally:
        video.release()
