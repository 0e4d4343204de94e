"""Logins and TLS, against a mongod that requires both."""

import base64
import hashlib
import hmac
import ssl

import pytest
from pymongo import MongoClient
from pymongo.errors import OperationFailure, ServerSelectionTimeoutError

from proxy.server.tls import upstream_context
from tests.support.cli import run_cli
from tests.support.mongod import ROOT_PASSWORD, Mongod
from tests.support.raw_wire import OP_MSG, OP_REPLY, RawConnection, body, compressed, msg, query

X509 = {"authenticate": 1, "mechanism": "MONGODB-X509"}


@pytest.fixture(scope="module")
def secured(tmp_path_factory, certificates):
    with Mongod(
        tmp_path_factory.mktemp("secured"), replica_set="locked", auth=True, certificates=certificates
    ) as server:
        server.client.shop.people.insert_one({"_id": 1, "phone": 5})
        server.client.admin.command("createUser", "ann", pwd="ann-secret", roles=[{"role": "read", "db": "shop"}])
        # The certificate that the proxy itself presents is worth everything.
        server.client["$external"].command(
            "createUser", certificates.CLIENT_SUBJECT, roles=[{"role": "root", "db": "admin"}]
        )
        yield server


@pytest.fixture(scope="module")
def tls_proxy(secured, certificates, start_module_proxy):
    proxy = start_module_proxy(secured, "phone -> contact", "--tls-cert", certificates.server, "--log-level", "debug")
    yield proxy
    proxy.stop()
    assert "secret" not in proxy.log


@pytest.fixture(scope="module")
def accountless_proxy(secured, start_module_proxy):
    """Plain text towards clients, and the proxy's certificate but no account towards MongoDB."""
    proxy = start_module_proxy(secured.uri_for(), "phone -> contact")
    yield proxy
    proxy.stop()


def connect(proxy, certificates, host="127.0.0.1", **options):
    return MongoClient(host, proxy.port, tlsCAFile=str(certificates.ca), **options)


@pytest.mark.parametrize("mechanism", ["DEFAULT", "SCRAM-SHA-1", "SCRAM-SHA-256"])
def test_a_speculative_login_passes_through(tls_proxy, secured, certificates, mechanism):
    def speculative_logins():
        mechanisms = secured.client.admin.command("serverStatus")["security"]["authentication"]["mechanisms"]
        return sum(counts["speculativeAuthenticate"]["successful"] for counts in mechanisms.values())

    before = speculative_logins()
    with connect(tls_proxy, certificates, username="ann", password="ann-secret", authMechanism=mechanism) as client:
        assert client.shop.people.find_one() == {"_id": 1, "phone": 5}
        assert speculative_logins() > before
        assert client.shop.people.find_one({"contact": 5}, comment="reasoning") == {"_id": 1, "phone": 5}
        with pytest.raises(OperationFailure, match="not authorized"):
            client.shop.people.insert_one({})


@pytest.mark.parametrize(("login", "code"), [({}, 13), ({"username": "ann", "password": "wrong-secret"}, 18)])
def test_nobody_borrows_the_upstream_account(tls_proxy, certificates, login, code):
    with connect(tls_proxy, certificates, **login) as client, pytest.raises(OperationFailure) as refusal:
        client.shop.people.find_one()
    assert refusal.value.code == code


@pytest.mark.parametrize(("digest", "mechanism"), [("sha1", "SCRAM-SHA-1"), ("sha256", "SCRAM-SHA-256")])
@pytest.mark.parametrize(("carrier", "opcode"), [(query, OP_REPLY), (lambda command: msg(body(command)), OP_MSG)])
def test_a_login_that_is_not_speculative(accountless_proxy, digest, mechanism, carrier, opcode):
    flagged = {"count": "people", "query": {"contact": 5}, "comment": "reasoning"}
    password = b"ann-secret" if digest == "sha256" else hashlib.md5(b"ann:mongo:ann-secret").hexdigest().encode()
    first = b"n=ann,r=bm9uY2Vub25jZQ=="
    with RawConnection(accountless_proxy.port) as wire:
        start = {"saslStart": 1, "mechanism": mechanism, "options": {"skipEmptyExchange": True}}
        challenge = wire.ask(carrier(start | {"payload": b"n,," + first})).body
        answer = scram_answer(digest, password, first, challenge["payload"])
        reply = wire.ask(carrier({"saslContinue": 1, "conversationId": challenge["conversationId"], "payload": answer}))
        assert (reply.opcode, reply.body["done"]) == (opcode, True)
        assert wire.command(flagged, "shop")["n"] == 1
        wire.command({"logout": 1})
        assert wire.command(flagged, "shop")["codeName"] == "Unauthorized"


def scram_answer(digest, password, first, challenge):
    fields = dict(field.split(b"=", 1) for field in challenge.split(b","))
    salted = hashlib.pbkdf2_hmac(digest, password, base64.b64decode(fields[b"s"]), int(fields[b"i"]))
    key, final = hmac.digest(salted, b"Client Key", digest), b"c=biws,r=" + fields[b"r"]
    signature = hmac.digest(hashlib.new(digest, key).digest(), b",".join([first, challenge, final]), digest)
    return final + b",p=" + base64.b64encode(bytes(a ^ b for a, b in zip(key, signature, strict=True)))


def test_an_x509_login_works_directly_but_not_through_the_proxy(secured, tls_proxy, certificates):
    login = {"authMechanism": "MONGODB-X509", "tlsCertificateKeyFile": str(certificates.client)}
    with connect(secured, certificates, **login) as client:
        assert client.shop.people.count_documents({}) == 1
    with (
        connect(tls_proxy, certificates, **login) as client,
        pytest.raises(OperationFailure, match="log in with SCRAM"),
    ):
        client.shop.people.count_documents({})


@pytest.mark.parametrize(
    "message",
    [
        msg(body(X509, "$external")),
        compressed(msg(body(X509, "$external")), "zlib"),
        query(X509, "$external"),
        query({"$query": X509}, "$external"),
        query({"$query": X509}, "$external").replace(b"\x03$query", b"\x04$query"),
        msg(body({"saslStart": 1, "mechanism": "MONGODB-X509", "payload": b""}, "$external")),
        msg(body({"hello": 1, "speculativeAuthenticate": X509 | {"db": "$external"}})),
        query({"isMaster": 1, "speculativeAuthenticate": X509 | {"db": "$external"}}),
    ],
    ids=range(8),
)
def test_no_form_of_x509_login_gains_the_proxys_identity(accountless_proxy, message):
    with RawConnection(accountless_proxy.port) as wire:
        assert "speculativeAuthenticate" not in wire.ask(message).body
        assert wire.command({"connectionStatus": 1})["authInfo"]["authenticatedUsers"] == []


def test_a_tls_client_keeps_the_name_that_it_dialled(tls_proxy, certificates):
    with connect(tls_proxy, certificates, "localhost") as client:
        assert client.admin.command("hello")["hosts"] == [f"localhost:{tls_proxy.port}"]


def test_a_tls_listener_turns_away_plain_text(tls_proxy):
    with RawConnection(tls_proxy.port) as wire:
        wire.send(msg(body({"hello": 1})))
        assert b"setName" not in wire.socket.recv(4096)


def test_large_messages_and_refusals_over_tls(start_proxy, mongod, certificates, database_name):
    arguments = ("--tls-cert", certificates.server, "--max-message-bytes", "8MB")
    with connect(start_proxy(mongod, "", *arguments), certificates) as client:
        documents = [{"_id": n, "data": bytes([n]) * 3_000_000} for n in range(8)]
        for document in documents:
            client[database_name].c.insert_one(document)
        assert list(client[database_name].c.find()) == documents
        with pytest.raises(OperationFailure, match="max_message_bytes"):
            client.admin.command("ping", padding=bytes(9_000_000))


def test_client_certificates_can_be_required(start_proxy, mongod, certificates):
    files = (
        "--tls-cert",
        certificates.server.with_suffix(".crt"),
        "--tls-key",
        certificates.server.with_suffix(".key"),
    )
    proxy = start_proxy(mongod, "", *files, "--tls-ca", certificates.ca)
    with connect(proxy, certificates, tlsCertificateKeyFile=str(certificates.client)) as client:
        assert client.admin.command("ping")["ok"] == 1
    with (
        connect(proxy, certificates, serverSelectionTimeoutMS=700) as client,
        pytest.raises(ServerSelectionTimeoutError),
    ):
        client.admin.command("ping")


@pytest.mark.parametrize(
    ("options", "verification", "checks_name"),
    [
        ({"tls": True}, ssl.CERT_REQUIRED, True),
        ({"ssl": True, "tlsAllowInvalidHostnames": True}, ssl.CERT_REQUIRED, False),
        ({"tlsInsecure": True}, ssl.CERT_NONE, False),
    ],
)
def test_the_upstream_is_verified_unless_its_uri_says_otherwise(options, verification, checks_name):
    context = upstream_context(options)
    assert (context.verify_mode, context.check_hostname) == (verification, checks_name)


def test_a_bad_password_is_explained_and_not_shown(secured, tmp_path):
    result = run_cli("serve", "--upstream", secured.uri.replace(ROOT_PASSWORD, "wrong-secret"), "--state-dir", tmp_path)
    assert result.returncode == 1
    assert "check the user name, password" in result.stderr
    assert "secret" not in result.stderr
