"""What a stranger or a broken peer sends to an actor's own sockets changes nothing."""

import resource
import secrets
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from pushsaga_ray.cluster.sockets import TAG, Keys, Peer, Sockets
from pushsaga_ray.errors import InputError, RunError
from pushsaga_ray.mixing.exchange import Exchange, Wiring
from pushsaga_ray.usercode import temporary_path

TOKEN = b"0123456789abcdef"


@pytest.fixture
def link():
    """Block 1 sends to block 0, over TCP as between two hosts."""
    folder, pairs = f"pushsaga-{secrets.token_hex(8)}", [zmq.curve_keypair() for _ in range(2)]
    trusted = frozenset([pairs[1][0]])
    receiver = Sockets(Wiring([1], []), Keys(TOKEN, folder, 0, 2, *pairs[0], trusted))
    sender = Sockets(Wiring([], [[0]]), Keys(TOKEN, folder, 1, 2, *pairs[1], frozenset()))
    peer = receiver.listen("here", "127.0.0.1")
    sender.listen("there", None)
    receiver.dial({}, {})
    sender.dial({0: peer}, {0: 2})
    assert stat.S_IMODE(temporary_path(folder).stat().st_mode) == 0o700
    yield sender, receiver, peer
    sender.close()
    receiver.close()
    shutil.rmtree(temporary_path(folder))


@pytest.fixture
def outsider():
    context = zmq.Context()
    yield context.socket(zmq.PUSH)
    context.destroy(linger=0)


def delivered(sender, receiver):
    room = bytearray(4)
    sender.serve(Exchange.of([[memoryview(b"true")]], []))
    receiver.serve(Exchange.of([], [[memoryview(room)]]))
    return room


@pytest.mark.parametrize("has_a_key", [False, True])
def test_a_peer_without_the_runs_key_is_never_heard(link, outsider, has_a_key):
    sender, receiver, peer = link
    if has_a_key:
        outsider.curve_publickey, outsider.curve_secretkey = zmq.curve_keypair()
        outsider.curve_serverkey = peer.public
    monitor = outsider.get_monitor_socket(zmq.EVENT_DISCONNECTED)
    outsider.connect(peer.tcp)
    outsider.send(b"fake" + TAG.pack(TOKEN, 0, 1))
    assert monitor.poll(30_000), "the receiver did not hang up"
    assert delivered(sender, receiver) == b"true"


def test_malformed_messages_are_dropped(link, outsider):
    sender, receiver, peer = link
    outsider.curve_publickey, outsider.curve_secretkey = sender._keys.public, sender._keys.secret
    outsider.curve_serverkey = peer.public
    outsider.connect(peer.tcp)
    for frame in (
        b"",
        b"short",
        b"fake" + TAG.pack(b"another run", 0, 1),
        b"fake" + TAG.pack(TOKEN, 0, 7),
        b"fake" + TAG.pack(TOKEN, -1, 1),
        b"fake" + TAG.pack(TOKEN, 2**40, 1),
        b"too long" + TAG.pack(TOKEN, 0, 1),
    ):
        outsider.send(frame)
    assert receiver._inbox.poll(30_000)
    assert [delivered(sender, receiver) for _ in range(2)] == [b"true"] * 2


@pytest.fixture
def hub():
    """A block that sends to 400 others on other hosts, whose ports one socket listens on."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= limits[1] < 8192:
        pytest.skip("the hard limit on open files is too low")
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    context, (public, secret), peers = zmq.Context(), zmq.curve_keypair(), {}
    inbox = context.socket(zmq.PULL)
    inbox.curve_secretkey, inbox.curve_server, inbox.rcvtimeo = secret, True, 60_000
    for block in range(1, 401):
        inbox.bind("tcp://127.0.0.1:*")
        peers[block] = Peer("there", "", inbox.last_endpoint.decode(), public)
    folder = f"pushsaga-{secrets.token_hex(8)}"
    keys = Keys(TOKEN, folder, 0, 401, *zmq.curve_keypair(), frozenset())
    sender = Sockets(Wiring([], [list(peers)]), keys)
    sender.listen("here", None)
    yield sender, peers, inbox
    sender.close()
    context.destroy(linger=0)
    shutil.rmtree(temporary_path(folder))
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_links_outnumber_the_usual_limits_on_sockets_and_files(hub):
    sender, peers, inbox = hub
    sender.dial(peers, dict.fromkeys(peers, 2))
    sender.serve(Exchange.of([[memoryview(b"true")]], []))
    assert {inbox.recv()[:4] for _ in peers} == {b"true"}


def test_a_limit_on_open_files_that_cannot_be_raised_is_named(hub, monkeypatch):
    sender, peers, _ = hub
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (1024, 1024))
    with pytest.raises(RunError, match=r"allows 1,024\. Raise `ulimit -n`"):
        sender.dial(peers, dict.fromkeys(peers, 2))


@pytest.fixture
def neighbours():
    """Two blocks of one host, which send to each other."""
    folder = f"pushsaga-{secrets.token_hex(8)}"
    blocks = [
        Sockets(
            Wiring([1 - b], [[1 - b]]), Keys(TOKEN, folder, b, 2, b"", b"", frozenset(), {1 - b})
        )
        for b in range(2)
    ]
    peers = dict(enumerate(block.listen("here", None) for block in blocks))
    for block in blocks:
        block.dial(peers, {})
    yield blocks
    for block in blocks:
        block.close()
    shutil.rmtree(temporary_path(folder))


def test_neighbours_swap_messages_larger_than_a_socket_holds(neighbours):
    sizes = [0, 5, 20_000_000, 3, 20_000_000, 300_000]
    sent = [[secrets.token_bytes(size) for size in sizes] for _ in neighbours]

    def swap(block, messages):
        rooms = [bytearray(size) for size in sizes]
        for message, room in zip(messages, rooms, strict=True):
            block.serve(Exchange.of([[memoryview(message)]], [[memoryview(room)]]))
        return rooms

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(swap, neighbours, sent)) == sent[::-1]


def test_a_neighbours_message_of_another_size_is_an_error(neighbours):
    def swap(block, size):
        with pytest.raises(InputError, match="disagree"):
            block.serve(Exchange.of([[memoryview(bytes(size))]], [[memoryview(bytearray(size))]]))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(swap, neighbours, (8, 16)))
