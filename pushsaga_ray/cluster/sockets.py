"""One actor's sockets for `--transport direct`. On one host, see `local_links.py`.

Between hosts, ZeroMQ carries raw arrays and then a tag: the run's token, the number of the
exchange, the sender. It is encrypted with CURVE, and only the keys of the receiver's own
in-neighbours are let in.
"""

import contextlib
import os
import struct
import sys
import time
from collections import defaultdict, deque
from functools import partial
from typing import NamedTuple

import zmq
from zmq.auth.thread import ThreadAuthenticator

from pushsaga_ray.cluster import open_files
from pushsaga_ray.cluster.local_links import Inlets, Outlet, framed
from pushsaga_ray.cluster.resending import Link, Resender, Socket
from pushsaga_ray.errors import RunError
from pushsaga_ray.mixing.exchange import Exchange, Wiring, fill
from pushsaga_ray.usercode import private_folder

TAG = struct.Struct("<16sqq")
CONNECT_SECONDS = 20.0
_BIND_SECONDS = 3.0
"""The actors that these replace may hold their ports a moment longer."""
_QUEUED = 16
"""The most messages that wait in each direction of a link."""
_SOCKETS_A_LINK = 3
"""To another host: ZeroMQ's socket and both ends of its monitor. Each takes an open file, and so
does the connection. After a reset a spare doubles that, and the last spare may still be closing.
"""
_send, _receive = zmq.backend.Socket.send, zmq.backend.Socket.recv
"""Without pyzmq's Python wrapper, which shows in a profile of the round."""


class Keys(NamedTuple):
    token: bytes
    folder: str
    block: int
    blocks: int
    public: bytes
    secret: bytes
    trusted: frozenset[bytes]
    near: frozenset[int] = frozenset()
    """The senders on this host."""

    def callback(self, domain: str, key: bytes) -> bool:
        """ZeroMQ's authenticator asks this about every peer."""
        return key in self.trusted


class Peer(NamedTuple):
    host: str
    path: str
    tcp: str | None
    public: bytes


class Sockets:
    def __init__(self, wiring: Wiring, keys: Keys) -> None:
        if sys.platform == "linux":
            # A woken thread then waits its turn, and all of a round's sends go out together.
            with contextlib.suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
        self._wiring, self._keys, self._context = wiring, keys, zmq.Context()
        receivers = sum(map(len, wiring.receiver_groups))
        most = self._context.get(zmq.MAX_SOCKETS) + 3 * _SOCKETS_A_LINK * receivers
        self._context.set(zmq.MAX_SOCKETS, min(most, self._context.get(zmq.SOCKET_LIMIT)))
        open_files.allow(most + 3 * (receivers + len(wiring.senders)))
        self._context.setsockopt(zmq.LINGER, 0)
        # A sender with nothing to send learns from these probes that its connection is gone.
        for option, value in (("", 1), ("_IDLE", 3), ("_INTVL", 3), ("_CNT", 5)):
            self._context.setsockopt(getattr(zmq, f"TCP_KEEPALIVE{option}"), value)
        self._resender = Resender(self._context)
        self._inbox = self._context.socket(zmq.PULL)
        self._inbox.rcvhwm = _QUEUED
        self._inbox.backlog = max(2 * len(wiring.senders), 100)
        self._turn = 0
        self._early: dict[int, dict[tuple[int, int], bytes]] = defaultdict(dict)

    def listen(self, host: str, address: str | None, ports: range | None = None) -> Peer:
        """Listen in the private folder and, if there are other hosts, at `address`."""
        keys, tcp = self._keys, None
        open_files.require(len(self._wiring.senders))
        path = f"{private_folder(keys.folder)}/{keys.block}"
        self._inlets = Inlets(path, len(keys.near))
        if address is not None:
            self._guard = ThreadAuthenticator(self._context)
            self._guard.start()
            self._guard.configure_curve_callback(credentials_provider=keys)
            self._inbox.curve_secretkey, self._inbox.curve_server = keys.secret, True
            self._inbox.ipv6 = ":" in address
            self._bind(f"[{address}]" if ":" in address else address, ports)
            tcp = self._inbox.getsockopt_string(zmq.LAST_ENDPOINT)
        self._me = Peer(host, path, tcp, keys.public)
        return self._me

    def dial(self, peers: dict[int, Peer], lags: dict[int, int]) -> None:
        """`lags` are the most messages of ours that each receiver can be lacking."""
        self._receiver_groups: list[tuple[list[Outlet], list[Socket], deque[bytes]]] = []
        links = {}
        remote = sum(peers[block].host != self._me.host for block in lags)
        open_files.require(len(self._wiring.senders) + len(lags) + _SOCKETS_A_LINK * remote)
        for blocks in self._wiring.receiver_groups:
            far = [block for block in blocks if peers[block].host != self._me.host]
            sent: deque[bytes] = deque(maxlen=max((lags[block] for block in far), default=0))
            near = [Outlet(peers[b].path, self._keys.block) for b in blocks if b not in far]
            sockets = [self._context.socket(zmq.PUSH) for _ in far]
            for block, socket in zip(far, sockets, strict=True):
                socket.sndhwm, peer = _QUEUED, peers[block]
                links[peer.tcp] = Link(sent, partial(self._connect, peer))
                self._resender.connect(socket, links[peer.tcp])
            self._receiver_groups.append((near, sockets, sent))
        self._resender.start()
        for address, link in links.items():
            if not link.is_up.wait(CONNECT_SECONDS):
                raise RunError(
                    f"An actor cannot reach its neighbour at {address}. Open a range of ports "
                    "between the hosts and give it as --ports, or use --transport refs."
                )

    def serve(self, exchange: Exchange) -> None:
        outbox, inbox, sizes = exchange
        for pieces, (near, far, sent) in zip(outbox, self._receiver_groups, strict=True):
            if far:
                tag = TAG.pack(self._keys.token, self._turn, self._keys.block)
                sent.append(frame := b"".join((*pieces, tag)))
                for socket in far:
                    _send(socket, frame)
            if near:
                frame = framed(pieces)
                for outlet in near:
                    outlet.send(frame)
        heard = self._early[self._turn]
        for sender, room, size in zip(self._wiring.senders, inbox, sizes, strict=True):
            if sender in self._keys.near:
                self._inlets.receive(sender, room, size)
                continue
            while (sender, size) not in heard:
                self._buffer(_receive(self._inbox))
            fill(room, heard[sender, size])
        del self._early[self._turn]
        self._turn += 1

    def close(self) -> None:
        self._resender.close()
        self._inlets.close()
        for near, _, _ in self._receiver_groups:
            for outlet in near:
                outlet.close()
        if self._me.tcp:
            self._guard.stop()
        self._context.destroy()

    def _buffer(self, frame: bytes) -> None:
        """Keep a message until its exchange, or drop it. No true sender is further ahead than
        there are blocks, since each needs our messages by some path.
        """
        if (size := len(frame) - TAG.size) < 0:
            return
        token, turn, sender = TAG.unpack_from(frame, size)
        is_timely = 0 <= turn - self._turn <= self._keys.blocks
        if token == self._keys.token and is_timely and sender in self._wiring.senders:
            self._early[turn].setdefault((sender, size), frame)

    def _bind(self, address: str, ports: range | None) -> None:
        deadline = time.monotonic() + _BIND_SECONDS
        while time.monotonic() < deadline:
            for port in ports or ["*"]:
                try:
                    self._inbox.bind(f"tcp://{address}:{port}")
                    return
                except zmq.ZMQError as error:
                    reason = error.strerror
            time.sleep(0.1)
        raise RunError(
            f"An actor finds no port to listen on at {address}: {reason}. --ports must hold a "
            "free one for each actor of a host."
        )

    def _connect(self, peer: Peer, socket: Socket) -> None:
        assert peer.tcp is not None
        socket.curve_publickey, socket.curve_secretkey = self._keys.public, self._keys.secret
        socket.curve_serverkey, socket.ipv6 = peer.public, "[" in peer.tcp
        socket.connect(peer.tcp)
