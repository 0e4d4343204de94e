"""Opening the MongoDB that a command is to use."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from pymongo import MongoClient, ReadPreference
from pymongo.errors import InvalidURI
from pymongo.uri_parser import parse_uri

from proxy.base.errors import UserError
from proxy.base.settings import Settings
from proxy.embedded import embedded_mongod


@contextmanager
def open_upstream(settings: Settings) -> Iterator[Settings]:
    """Settings whose `upstream` answers and accepts its login: the one given, or else the embedded mongod.

    Connect with `MongoClient(**settings.client_options())`.
    """
    with nullcontext(settings.upstream) if settings.upstream else embedded_mongod(settings.state_dir) as uri:
        _check_uri(uri)
        opened = replace(settings, upstream=uri)
        client: MongoClient[Any]
        with MongoClient(**opened.client_options()) as client:
            client.admin.command("ping", read_preference=ReadPreference.PRIMARY_PREFERRED)
        yield opened


def _check_uri(uri: str) -> None:
    """Makes an error of a misspelt option in the URI. pymongo would only warn, and might then connect without TLS."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            parse_uri(uri, warn=True)
    except OSError as error:
        raise UserError(f"--upstream: {error.strerror} {error.filename or ''}".rstrip()) from None
    except (InvalidURI, ValueError, UserWarning) as error:
        # An unescaped password is read as a host or an option, and the error would then quote it.
        user_info, _, _ = uri.partition("://")[2].rpartition("@")
        if any(character in user_info for character in "/?@#"):
            raise UserError("--upstream is not a valid URI: percent-encode its user name and password") from None
        raise UserError(f"--upstream is not a valid URI: {error}") from None
