"""Tokens for SASL OAUTHBEARER: from an OIDC provider, from a file, or signed for MSK's IAM."""

import asyncio
import base64
import functools
import http.client
import re
import ssl
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from typing import Any
from urllib.parse import quote_plus, urlencode

import orjson
from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError

Token = tuple[str, float]  # and the seconds for which it may be used

_TIMEOUT_S = 5
_UNSTATED_LIFE_S = 60.0
_RENEW_AT = 0.5  # of a token's life
_RETRY_S = 1.0
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)


class NoToken(errors.KafkaConnectionError):
    """To a client it is a failed connection, which is tried again."""

    def __init__(self, cause: str, *, final: bool = False) -> None:
        super().__init__(cause)
        self.final = final  # trying again will not help until someone acts


class Tokens(AbstractTokenProvider):
    """Shared by all of a process's connections, on whichever thread."""

    def __init__(self, fetch: Callable[[], Token], extensions: str | None) -> None:
        self._fetch = fetch
        self._extensions = dict(re.findall(r"(\w+)=([^,]+)", extensions or ""))
        self._lock = threading.Lock()
        self._token, self._failure = "", NoToken("no token")
        self._due = self._expiry = 0.0

    async def token(self) -> str:
        return await asyncio.to_thread(self._current)

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _current(self) -> str:
        with self._lock:
            if (now := time.time()) >= self._due:
                try:
                    self._token, life_s = self._fetch()
                except NoToken as failure:
                    self._failure, self._due = failure, time.time() + _RETRY_S
                else:
                    self._due, self._expiry = now + _RENEW_AT * life_s, now + life_s
                    return self._token
            if now >= self._expiry:
                raise NoToken(self._failure.args[0], final=self._failure.final)
            return self._token


def tokens_for(kafka: KafkaSettings) -> Tokens | None:
    if kafka.sasl not in ("OAUTHBEARER", "AWS_MSK_IAM"):
        return None
    return _shared(kafka.model_copy(update={"connect_s": 1.0}))  # callers vary only this


@functools.cache
def _shared(kafka: KafkaSettings) -> Tokens:
    source = _from_aws if kafka.aws_region else _from_url if kafka.token_url else _from_file
    return Tokens(functools.partial(source, kafka), kafka.sasl_extensions)


def _from_file(kafka: KafkaSettings) -> Token:
    """It is read for each connection, since whoever wrote it will renew it."""
    assert kafka.token_file
    try:
        token = kafka.token_file.read_text("utf-8-sig", "replace").strip()
    except OSError as error:
        cause = f"cannot read kafka.token_file {kafka.token_file}: {error.strerror}"
        raise NoToken(cause) from None
    if not _BEARER.fullmatch(token):
        raise NoToken(f"kafka.token_file {kafka.token_file} must hold a token and nothing else")
    return token, 0


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any) -> None:
        """urllib would pass the secret on."""


def _request(kafka: KafkaSettings) -> urllib.request.Request:
    """The client credentials grant of RFC 6749, section 4.4."""
    form = {
        "grant_type": "client_credentials",
        "scope": kafka.token_scope,
        "audience": kafka.token_audience,
    }
    pair = ":".join(quote_plus(part or "") for part in (kafka.username, kafka.secret("kafka")))
    return urllib.request.Request(
        kafka.token_url or "",
        urlencode({name: value for name, value in form.items() if value}).encode(),
        {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"},
    )


def _from_url(kafka: KafkaSettings) -> Token:
    failed = f"no token from {kafka.token_url}"
    try:
        trusted = ssl.create_default_context()
        if kafka.ca_file:
            trusted.load_verify_locations(kafka.ca_file)
        secure = urllib.request.HTTPSHandler(context=trusted)
        opener = urllib.request.build_opener(secure, _NoRedirects)
        with opener.open(_request(kafka), timeout=_TIMEOUT_S) as response:
            body = response.read(1 << 20)
    except urllib.error.HTTPError as error:
        if error.code >= 500 or error.code == 429:
            raise NoToken(f"{failed}: it answered {error.code}") from None
        raise NoToken(
            f"{failed}: it answered {error.code}; check kafka.token_url, the client's id and "
            "secret (kafka.username and kafka.password), and kafka.token_scope",
            final=True,
        ) from None
    except (OSError, ValueError, http.client.HTTPException, CellwatchError) as error:
        raise NoToken(f"{failed}: {getattr(error, 'reason', error)}") from None
    try:
        answer = orjson.loads(body)
        if _BEARER.fullmatch(answer["access_token"]):
            return answer["access_token"], float(answer.get("expires_in") or _UNSTATED_LIFE_S)
    except (ValueError, TypeError, KeyError):
        pass
    raise NoToken(
        f"{failed}: its answer has no access_token; is it the token endpoint?", final=True
    )


def _from_aws(kafka: KafkaSettings) -> Token:
    try:
        from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
    except ImportError:
        raise NoToken(
            "AWS_MSK_IAM needs `pip install '.[aws]'` in the checkout", final=True
        ) from None
    try:
        token, _ = MSKAuthTokenProvider.generate_auth_token(kafka.aws_region)
    except AttributeError:  # how the signer fails when it finds none
        raise NoToken("no AWS credentials were found; set AWS_PROFILE, or attach a role") from None
    except Exception as error:  # each source of credentials has errors of its own
        raise NoToken(f"cannot use the AWS credentials: {error}") from None
    # It claims 15 minutes, but ends with the credentials that signed it.
    return token, 120.0
