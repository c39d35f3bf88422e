"""One plot of a campaign, as a worker runs it, and whether its last result still stands."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stemwalk_shared.durable import write_durably
from stemwalk_shared.errors import InputError, StemwalkError
from stemwalk_station.formats.gis.vectors import SUFFIXES
from stemwalk_station.formats.store.hashes import file_sha256
from stemwalk_station.formats.store.results import SUMMARY, read_summary, result_folder
from stemwalk_station.formats.tables.tree_table import trees_of
from stemwalk_station.stages.campaign.campaign_inputs import PlotInput
from stemwalk_station.stages.engine.code import CODE_VERSION
from stemwalk_station.stages.engine.run import Run, log
from stemwalk_station.stages.stand.describe_stand import write_stand
from stemwalk_station.stages.stand.tree_source import TreeSource, open_trees
from stemwalk_station.stand.protocol import Protocol

_STAMP = Path(".cache", "campaign.json")
_MOST_HASHED_BYTES = 1_000_000


@dataclass(frozen=True)
class Job:
    plot: PlotInput
    folder: Path
    rules: Protocol
    options: dict[str, Any]  # protocol, edge, min_dbh_cm, units, crs and out_crs, as `plot` takes them

    @property
    def key(self) -> str:
        """Of everything that the result depends on."""
        plot = self.plot
        if plot.rows is None:
            content: Any = list(_fingerprint(plot.path))
        else:
            rows = [cells for _, cells in plot.rows.rows]
            content = (plot.rows.columns, plot.rows.crs, plot.path.name, rows)
        outline = Path(plot.boundary or "")
        files = (
            [*outline.parent.glob(f"{outline.stem}.*"), outline] if outline.suffix.lower() in SUFFIXES else []
        )
        others = [list(_fingerprint(path)) for path in (*sorted(files), self.folder / "edits.json")]
        parts = (
            CODE_VERSION,
            plot.name,
            plot.boundary,
            self.rules,
            self.options["crs"],
            self.options["out_crs"],
        )
        return hashlib.sha256(ascii((parts, content, others)).encode()).hexdigest()

    @property
    def is_current(self) -> bool:
        try:
            stamp = json.loads((self.folder / _STAMP).read_bytes())
            whole = all((self.folder / name).is_file() for name in stamp["files"])
            return bool(whole and stamp["key"] == self.key and stamp["settings"] == _settings(self.folder))
        except (OSError, ValueError, KeyError, TypeError):
            return False


def run_plot(job: Job) -> str | None:
    """Why the plot was refused, or None. A full disk stops the whole campaign, and is raised."""
    # The campaign gathers its tables' warnings and tells each once.
    log.disabled, was_disabled = job.plot.kind != "field", log.disabled
    try:
        key = job.key
        if is_campaigns(job.folder):
            write_durably(job.folder / _STAMP, b"{}")
        _measure(job)
    except StemwalkError as error:
        return str(error)
    except (PermissionError, FileNotFoundError) as error:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    except MemoryError:
        return "The memory ran out. Run it on a larger machine."
    except OSError:
        raise
    except Exception as error:  # a fault that one odd plot brings out must not cost the others
        return f"stemwalk failed on it ({type(error).__name__}: {error}). Please report this."
    finally:
        log.disabled = was_disabled
    files = [path.name for path in job.folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    write_durably(
        job.folder / _STAMP,
        json.dumps({"key": key, "files": files, "settings": _settings(job.folder)}).encode(),
    )
    return None


def is_campaigns(folder: Path) -> bool:
    """Whether a campaign made the results there, and not a person."""
    return (folder / _STAMP).is_file()


def withdraw(folder: Path) -> None:
    """Remove the results of a plot that is no longer in the estimate. Its edits and its cache stay."""
    with suppress(InputError):
        command = read_summary(folder, "plot", "stand")["command"]
        with result_folder(folder, command) as results:
            results.finish({})
            (folder / SUMMARY).unlink()
        if command == "stand" and all(path.name.startswith(".") for path in folder.iterdir()):
            shutil.rmtree(folder)


def _measure(job: Job) -> None:
    plot, options = job.plot, job.options
    with suppress(InputError):
        if read_summary(job.folder)["command"] != ("plot" if plot.kind == "field" else "stand"):
            withdraw(job.folder)
    if plot.kind == "field":
        from stemwalk_station.stages.plot.measure_plot import plot as measure_plot

        measure_plot(plot.path, job.folder, boundary=plot.boundary, **options)
        return
    if plot.rows is None:
        read_summary(plot.path, "plot", "stand")
        source = open_trees(plot.path, out_crs=options["out_crs"])
        source = replace(source, table=replace(source.table, plot=plot.name))
    else:
        table = trees_of(plot.rows, plot.name, options["crs"], options["out_crs"])
        source = TreeSource(plot.path, table, {plot.path.name: file_sha256(plot.path)})
    settings = {
        "input": str(plot.path),
        "plot": plot.name,
        "crs": options["crs"],
        "out_crs": options["out_crs"],
    }
    with result_folder(job.folder, "stand", [plot.path]) as results:
        write_stand(results, source, plot.boundary, job.rules, settings, Run(results.cache))


def _settings(folder: Path) -> Any:
    """To notice a plot that was run again by hand, in another way."""
    summary = read_summary(folder)
    return [summary.get(key) for key in ("settings", "boundary", "inputs")]


def _fingerprint(path: Path) -> Iterator[tuple[str, Any]]:
    """Photos and clouds go by size and time, as a season's are too many to read. If those change
    and the content has not, the plot's own cache still spares the work."""
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and not any(part.startswith(".") for part in file.relative_to(path).parts):
            status = file.stat()
            by_content = status.st_size < _MOST_HASHED_BYTES and file.suffix.lower() not in (".jpg", ".jpeg")
            yield (
                file.relative_to(path).as_posix(),
                file_sha256(file) if by_content else (status.st_size, status.st_mtime_ns),
            )
