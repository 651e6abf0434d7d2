"""Scenes in, catalogue out."""

import logging
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import Client

from wakeflow.catalogue.repeats import flag_duplicates, flag_fixed_objects
from wakeflow.catalogue.write import CatalogueWriter
from wakeflow.config.load import Config, ConfigSource, load_config
from wakeflow.errors import InputError
from wakeflow.pipeline.archive import Archive
from wakeflow.pipeline.cluster.workers import RunStoppedError, retried
from wakeflow.pipeline.plan import prepare
from wakeflow.pipeline.resume import Reprocess, Resume, read_rows
from wakeflow.pipeline.scene import Setup
from wakeflow.pipeline.summary import Summary, count_ships, counted, describe_error

_log = logging.getLogger("wakeflow")


def run(
    sources: Any = None,
    out: str | os.PathLike[str] | None = None,
    config: ConfigSource = None,
    client: Client | None = None,
    *,
    ships: str | os.PathLike[str] | None = None,
    aoi: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    reprocess: Reprocess = False,
    progress: bool = True,
) -> Summary:
    """Find the ships and wakes in scenes, and commit them to a catalogue scene by scene.

    A scene that fails is logged, recorded and listed in the summary, and the others go on. Scenes that the
    catalogue already holds are skipped, so a run that was cut short is continued by repeating it.

    Parameters
    ----------
    sources
        One or many paths, folders, globs, URLs, STAC searches or items, or xarray objects.
    out
        The catalogue: a folder or a URL.
    config
        A YAML file, or a mapping of the same shape. The other arguments take precedence over it.
    client
        Default: the current Dask client if there is one, else the cluster that ``config`` selects.
    ships
        A file of known ship positions, to use in place of a search.
    aoi
        (west, south, east, north), a geometry, WKT or a vector file. Only this area is searched.
    storage_options
        fsspec options for URLs.
    reprocess
        True replaces scenes that are already done; "changed" only those that were made with other settings
        or by an earlier version of the algorithms.
    progress
        Whether to report each scene on standard error.

    Returns
    -------
    Summary
        What was done, skipped and failed, with this run's counts.
    """
    start_s = time.perf_counter()
    config = load_config(config, {"out": out, "known_ships": ships, "storage_options": storage_options})
    if reprocess not in (True, False, "changed"):
        raise InputError(f"reprocess must be True, False or 'changed', not {reprocess!r}")
    if not config.out:
        raise InputError("no catalogue to write: give --out, or set 'out' in the configuration")
    listed, known, recipe = prepare(config, sources, aoi)

    writer = retried(config.execution, partial(CatalogueWriter, config.out, config.catalogue_options))
    retried(config.execution, writer.finished)  # completes a commit that was cut short
    resume = retried(config.execution, partial(Resume, writer, recipe, reprocess, listed))
    resume.refuse_changes()
    setup = Setup(config, recipe, writer, known)
    archive = Archive(setup, resume, progress)
    summary = archive.summary
    with _stopping_cleanly(summary):
        archive.run(listed, client)
        retried(config.execution, partial(_after_the_scenes, config, writer, resume, summary))
    if known and summary.done and not (summary.ships or summary.set_aside):
        _log.warning("none of the ships in %s lies in the scenes that were done", known.source)
    summary.elapsed_s = time.perf_counter() - start_s
    return summary


def _after_the_scenes(config: Config, writer: CatalogueWriter, resume: Resume, summary: Summary) -> None:
    """Skipped scenes are included, because the run that committed them may not have got this far."""
    for scene_id in resume.remove_stale():
        _log.warning("%s is removed: its file has changed, and was done again", scene_id)
    committed = {*summary.done, *summary.partial}
    scene_ids = sorted({*committed, *summary.skipped} & resume.scenes.keys())
    if scene_ids:
        flag_duplicates(writer, scene_ids)
    if scene_ids and config.execution.flag_fixed_objects:
        flag_fixed_objects(writer, scene_ids)
    if scene_ids and config.ais.files:
        from wakeflow.ais.match import match_ais  # GeoPandas is slow to import

        matches = match_ais(writer, config.ais.files, config.ais, scene_ids, config.storage_options)
        _log.info("%s", matches)
        summary.errors = [f"AIS: {reason}" for reason in matches.failed.values()]
        for message in summary.errors:
            _log.error("%s", message)
    ships = read_rows(writer, "ships", ["flags", "wake_found"], committed).to_pandas()
    summary.ships, summary.wakes, summary.set_aside = count_ships(ships["flags"], ships["wake_found"])
    resume.warn_of_mixture()


@contextmanager
def _stopping_cleanly(summary: Summary) -> Iterator[None]:
    """Let SIGTERM unwind like Ctrl-C, unless the caller handles it, and say where a stopped run stands."""

    def terminate(number: int, frame: object) -> None:
        raise SystemExit(128 + number)

    def standing() -> str:
        return f"{counted(len(summary.done), 'scene')} committed; repeat the command to go on"

    is_main = threading.current_thread() is threading.main_thread()
    takes_signal = is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if takes_signal:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        _log.warning("stopped with %s", standing())
        raise
    except (RunStoppedError, OSError) as error:
        raise RunStoppedError(f"{describe_error(error)}. Stopped with {standing()}") from None
    finally:
        if takes_signal:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
