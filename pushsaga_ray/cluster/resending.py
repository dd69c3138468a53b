"""Links between hosts that lose nothing when a TCP connection is reset.

ZeroMQ connects again by itself, but what was on its way is gone. So a thread watches the links, and
after a reset sends the last messages once more. A receiver drops what it has had.
"""

import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import zmq
from zmq.utils.monitor import recv_monitor_message

Socket = zmq.Socket[bytes]
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_PAUSE_SECONDS = 0.05
"""Before sending again, so that a link which keeps failing does not take a core."""


@dataclass(eq=False)
class Link:
    sent: deque[bytes]
    """The messages that the receiver may still lack."""
    connect: Callable[[Socket], None]
    is_up: threading.Event = field(default_factory=threading.Event)
    """Set once it has been connected."""


class Resender:
    """The round's sockets belong to the round's thread, so this one sends through spare ones."""

    def __init__(self, context: zmq.Context[Socket]) -> None:
        self._context, self._poller = context, zmq.Poller()
        self._links: dict[Socket, Link] = {}
        """By the monitors of their sockets."""
        self._spares: dict[Link, tuple[Socket, Socket]] = {}
        self._is_closed = False
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def connect(self, socket: Socket, link: Link) -> Socket:
        """Gives the socket's monitor. Once started, only the thread itself calls this."""
        monitor = socket.get_monitor_socket(_EVENTS, f"inproc://{uuid.uuid4()}")
        self._links[monitor] = link
        self._poller.register(monitor, zmq.POLLIN)
        link.connect(socket)
        return monitor

    def start(self) -> None:
        if self._links:
            self._thread.start()

    def close(self) -> None:
        self._is_closed = True
        if self._thread.is_alive():
            self._thread.join()

    def _watch(self) -> None:
        while not self._is_closed:
            broken = set()
            for monitor, _ in self._poller.poll(500):
                if recv_monitor_message(monitor)["event"] == zmq.EVENT_DISCONNECTED:
                    broken.add(self._links[monitor])
                else:
                    self._links[monitor].is_up.set()
            time.sleep(_PAUSE_SECONDS if broken else 0)
            for link in broken:
                self._resend(link)

    def _resend(self, link: Link) -> None:
        if link in self._spares:
            spare, monitor = self._spares[link]
            self._poller.unregister(monitor)
            del self._links[monitor]
            spare.disable_monitor()
            monitor.close()
            spare.close()
        spare = self._context.socket(zmq.PUSH)
        spare.sndhwm = 0
        self._spares[link] = spare, self.connect(spare, link)
        for frame in link.sent.copy():
            spare.send(frame)
