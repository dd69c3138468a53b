"""Links between the actors of one host: a Unix socket each, in a folder that only this user can
enter. The round's own thread writes and reads them, which spares each message two hand-overs.
"""

import socket
import struct
import threading
from concurrent.futures import Future, ThreadPoolExecutor

from pushsaga_ray.errors import InputError
from pushsaga_ray.mixing.exchange import DISAGREEMENT, Pieces, fill

NUMBER = struct.Struct("<q")
"""A link opens with its sender's number, and each message with its length."""


class Outlet:
    """Never waits for its receiver, which may itself be sending: what does not fit into the
    socket is left to a thread. Only the next message waits for that.
    """

    def __init__(self, path: str, sender: int) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.connect(path)
        self._socket.sendall(NUMBER.pack(sender))
        self._thread = ThreadPoolExecutor(1)
        self._rest: Future[None] | None = None

    def send(self, frame: bytes) -> None:
        try:
            if self._rest is not None:
                self._rest = self._rest.result()
            sent = self._socket.send(frame, socket.MSG_DONTWAIT)
        except BlockingIOError:
            sent = 0
        except ConnectionError:
            return  # the driver sees the death, and ends this actor too
        if sent < len(frame):
            self._rest = self._thread.submit(self._socket.sendall, memoryview(frame)[sent:])

    def close(self) -> None:
        self._thread.shutdown(wait=False)
        self._socket.close()


class Inlets:
    def __init__(self, path: str, senders: int) -> None:
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(path)
        self._listener.listen(senders)
        self._links: dict[int, socket.socket] = {}

    def receive(self, sender: int, room: Pieces, size: int) -> None:
        while sender not in self._links:
            link, _ = self._listener.accept()
            self._links.setdefault(NUMBER.unpack(_read(link, NUMBER.size))[0], link)
        link = self._links[sender]
        if NUMBER.unpack(_read(link, NUMBER.size))[0] != size:
            raise InputError(DISAGREEMENT)
        fill(room, _read(link, size))

    def close(self) -> None:
        for link in (self._listener, *self._links.values()):
            link.close()


def framed(pieces: Pieces) -> bytes:
    return b"".join((NUMBER.pack(sum(piece.nbytes for piece in pieces)), *pieces))


def _read(link: socket.socket, size: int) -> bytes:
    """If the sender has died this waits, until the driver ends this actor too."""
    data = b""
    while len(data) < size:
        if not (more := link.recv(size - len(data), socket.MSG_WAITALL)):
            threading.Event().wait()
        data += more
    return data
