import tracemalloc
from contextlib import suppress

import bson
import pytest
from bson.errors import InvalidBSON
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.wire import compression, op_msg
from proxy.wire.frames import MalformedMessage, MessageTooLarge, opcode_of, take_message
from proxy.wire.request import Request, command_name
from tests.support import raw_wire
from tests.support.raw_wire import CHECKSUM, EXHAUST, MORE_TO_COME, body, compressed, framed, msg, query, sequence

LIMIT = 1 << 20
INSERT, DOCUMENTS = body({"insert": "c"}, "shop"), sequence("documents", [{"a": 1}, {"b": 2}])
SOUND = [
    msg(INSERT),
    msg(DOCUMENTS, INSERT),
    msg(INSERT, DOCUMENTS, flags=CHECKSUM),
    query({"$query": {"insert": "c"}, "$readPreference": {"mode": "nearest"}}, "shop"),
    *(compressed(msg(INSERT, DOCUMENTS), name) for name in raw_wire.COMPRESSORS),
]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=500)


@pytest.mark.parametrize("flags", [0, CHECKSUM, CHECKSUM | MORE_TO_COME])
@pytest.mark.parametrize("sections", [(INSERT, DOCUMENTS), (DOCUMENTS, INSERT)])
def test_sections_come_in_any_order(sections, flags):
    request = Request(msg(*sections, sequence("empty", []), flags=flags))
    assert (request.name, request.database, request.body) == ("insert", "shop", {"insert": "c", "$db": "shop"})
    assert request.sequences == {"documents": [bson.encode({"a": 1}), bson.encode({"b": 2})], "empty": []}
    assert request.more_to_come == bool(flags & MORE_TO_COME)


@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: {"$query": c, "$readPreference": {}}, lambda c: {"query": c}])
def test_an_op_query_command_reads_like_an_op_msg(wrap):
    request = Request(query(wrap({"count": "c", "query": {"a": 1}}), "shop"))
    assert (request.name, request.body) == ("count", {"count": "c", "query": {"a": 1}, "$db": "shop"})


def test_a_wrapper_that_claims_to_be_an_array_hides_no_command():
    assert command_name(query({"$query": {"logout": 1}}).replace(b"\x03$query", b"\x04$query")) == "logout"


def test_dates_outside_pythons_range_survive():
    command = {"find": "c", "filter": {"at": bson.DatetimeMS(2**62)}}
    assert Request(msg(body(command))).body["filter"] == command["filter"]


def test_an_edited_message_drops_its_checksum():
    edited = op_msg.expecting_one_reply(msg(DOCUMENTS, INSERT, flags=CHECKSUM | MORE_TO_COME | EXHAUST))
    assert edited == msg(DOCUMENTS, INSERT)


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (msg(INSERT, flags=CHECKSUM).replace(b"shop", b"ship"), "checksum"),
        (msg(INSERT, flags=4), "required flags"),
        (msg(INSERT, INSERT), "one body"),
        (msg(DOCUMENTS), "one body"),
        (msg(b"\2" + INSERT[1:]), "unknown kind"),
        (msg(INSERT[:-1]), "does not fit"),
        (msg(INSERT, DOCUMENTS, DOCUMENTS), "twice"),
        (query({"a": 1}, "shop", "orders"), "commands only"),
        (framed(2002, bytes(30)), "opcode 2002"),
        (compressed(msg(INSERT), "zlib"), "opcode 2012"),
    ],
)
def test_malformed_requests_say_why(message, reason):
    with pytest.raises(MalformedMessage, match=reason):
        _ = Request(message).sequences


@pytest.mark.parametrize("name", raw_wire.COMPRESSORS)
def test_compression_round_trips(name):
    message = msg(INSERT, DOCUMENTS)
    assert compression.inflate(compressed(message, name), LIMIT) == message
    assert compression.inflate(compression.deflate(message, raw_wire.COMPRESSORS[name][0]), LIMIT) == message


@pytest.mark.parametrize("name", ["snappy", "zlib", "zstd"])
def test_a_message_never_inflates_past_what_it_declares(name):
    bomb = framed(raw_wire.OP_MSG, bytes(20 * LIMIT))
    honest, lying = compressed(bomb, name), compressed(bomb, name, declared_size=100)
    tracemalloc.start()
    try:
        with pytest.raises(MessageTooLarge):
            compression.inflate(honest, LIMIT)
        with pytest.raises(MalformedMessage, match="declares"):
            compression.inflate(lying, LIMIT)
        assert tracemalloc.get_traced_memory()[1] < LIMIT
    finally:
        tracemalloc.stop()


@seeded
@given(st.lists(st.sampled_from(SOUND), max_size=6), st.integers(1, 200))
def test_messages_come_out_whole_however_the_stream_is_cut(messages, step):
    stream, received, taken = b"".join(messages), bytearray(), []
    for start in range(0, len(stream), step):
        received += stream[start : start + step]
        while message := take_message(received, LIMIT):
            taken.append(message)
    assert (taken, received) == (messages, b"")


@st.composite
def damaged_messages(draw):
    message = bytearray(draw(st.sampled_from(SOUND)))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(12, len(message)))
        message[start : start + draw(st.integers(0, 8))] = draw(st.binary(max_size=8))
    message[:4] = len(message).to_bytes(4, "little")
    return bytes(message)


@settings(seeded, max_examples=2000)
@given(damaged_messages() | st.binary(max_size=60))
def test_damage_raises_only_the_errors_that_the_server_expects(data):
    quick_name = op_msg.ordinary_command(data)
    with suppress(MalformedMessage, InvalidBSON):
        if message := take_message(bytearray(data), LIMIT):
            if opcode_of(message) == raw_wire.OP_COMPRESSED:
                message = compression.inflate(message, LIMIT)
            request = Request(message)
            assert request.name == command_name(message)
            if request.body:
                assert quick_name in (None, request.name)
            assert all(isinstance(documents, list) for documents in request.sequences.values())
