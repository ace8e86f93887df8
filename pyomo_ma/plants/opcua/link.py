"""A blocking connection to an OPC UA server, which opens again when it is next used or the heart next beats."""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import logging
import threading
import time
from collections.abc import Callable, Coroutine, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.sync import ThreadLoop

from pyomo_ma.plants.opcua.heartbeat import Heart
from pyomo_ma.plants.opcua.identity import Identity
from pyomo_ma.plants.opcua.session import (
    InMaintenance,
    NotServing,
    Session,
    WrongNamespace,
    fault_name,
    is_service_fault,
)
from pyomo_ma.plants.opcua.settings import Settings
from pyomo_ma.plants.opcua.tags import Address
from pyomo_ma.plants.opcua.values import INTEGERS, Format, Reading

logger = logging.getLogger(__name__)

T = TypeVar("T")
REQUEST_SECONDS = 10.0
CALL_SECONDS = 6 * REQUEST_SECONDS  # opening a session takes several requests
SESSION_MILLISECONDS = 60_000  # servers have few sessions, and a killed client holds one this long
RETRY_SECONDS = 0.2  # the least time between attempts to connect
MAINTENANCE_RETRIES = 5  # usual intervals between attempts, for which a server in maintenance is left alone
OUTAGES = (ConnectionError, NotServing)
_FAILURES = (
    OSError,
    ua.UaError,
    asyncio.TimeoutError,
    concurrent.futures.TimeoutError,
    concurrent.futures.CancelledError,
)
_BUSY = ("BadTooManySessions", "BadTcpServerTooBusy", "BadServerTooBusy", "BadServerHalted", "BadShutdown")


class Link:
    """Raises one of `OUTAGES` while the server cannot be used, and ValueError if it does not fit the settings.

    Attributes:
        sessions: How many have been opened.
        outages: How many calls have raised one of `OUTAGES`.
        restarts: How often the server has come back with another start time.
        namespaces: The URI of each tag's namespace, by the tag's name.
        formats: Of each node, once a session has been opened.
    """

    def __init__(self, settings: Settings, write: bool) -> None:
        self._settings = settings
        self._write = write
        self._identity = Identity.load(settings.security) if settings.security else None
        self._session: Session | None = None
        self._loop: ThreadLoop | None = None  # its own thread keeps the session alive while a solver works
        self._heart: Heart | None = None
        self._turn = threading.RLock()  # the heart shares the session with the caller
        self._missed: OSError | None = None  # an outage that only the heart has seen
        self._maintenance = (0.0, "")  # until when the server is left alone, and why
        self._started: datetime | None = None
        self.sessions = self.outages = self.restarts = 0
        self.namespaces: dict[str, str] = {}
        self.formats: dict[Address, Format] = {}
        self.is_serving = False

    def read(self, addresses: Sequence[Address]) -> list[Reading]:
        return self._use(lambda session: session.read(addresses))

    def write(self, values: Mapping[Address, float]) -> list[str | None]:
        """Returns, for each value, None or the reason for its refusal."""
        if not self._write:
            raise ValueError("Writing is not switched on.")
        return self._use(
            lambda session: session.write(
                {node: self.formats[node].variant(raw) for node, raw in values.items()}
            )
        )

    def connect(self) -> Session:
        """Return the session, which is opened if there is none. The first one starts the heartbeat."""
        with self._turn:
            session = self._session or self._connect()
            if (tag := self._settings.heartbeat) and self._heart is None:
                self._heart = Heart(partial(self._beat, tag.node), tag.period, max(tag.period, RETRY_SECONDS))
            return session

    def _use(self, request: Callable[[Session], Coroutine[Any, Any, T]]) -> T:
        with self._turn:
            self.is_serving = False
            # Set points may have changed while the session was gone, so a ramp must not go on as if it had not been.
            if missed := self._missed:
                self._missed = None
                self.outages += 1
                raise missed
            result = self._run(request(self.connect()))
            self.is_serving = True
            return result

    def _beat(self, address: Address, count: int) -> str | None:
        with self._turn:
            session = self.connect()
            try:
                return self._run(session.beat(address, count))
            except OUTAGES as outage:
                if self._session is None:
                    self._missed = outage
                raise

    def _connect(self) -> Session:
        until, reason = self._maintenance
        if time.monotonic() < until:
            raise NotServing(reason)
        if self._loop is None:
            self._loop = ThreadLoop(CALL_SECONDS)
            self._loop.daemon = True
            self._loop.start()
        try:
            session = self._session = self._run(self._open())
        except ValueError as error:
            if not self.sessions or isinstance(error, WrongNamespace):
                raise
            self.outages += 1
            raise NotServing(str(error).rstrip(".")) from None  # it did fit, so it is probably still starting
        self.formats = session.formats
        self.namespaces.update(session.namespaces)
        if not self.sessions:
            self._point_out_unscaled_integers()
        if session.started is not None:
            self.restarts += self._started not in (None, session.started)
            self._started = session.started
        self.sessions += 1
        return session

    def close(self) -> None:
        if self._heart is not None:
            self._heart.stop()
        self._heart = self._missed = None
        self._drop()
        if self._loop is not None:
            self._loop.post(_cancel_tasks())
            self._loop.stop()
            self._loop = None

    def _run(self, request: Coroutine[Any, Any, T]) -> T:
        assert self._loop is not None
        try:
            return self._loop.post(request)
        except _FAILURES as error:
            self.outages += 1
            if isinstance(error, InMaintenance):
                self._drop()
                self._maintenance = (
                    time.monotonic() + MAINTENANCE_RETRIES * self._retry_seconds(),
                    str(error),
                )
                raise NotServing(str(error)) from None
            if isinstance(error, NotServing):
                raise
            if isinstance(error, ua.UaStatusCodeError) and is_service_fault(error):
                raise NotServing(f"the server refused a request ({fault_name(error)})") from None
            self._drop()
            raise ConnectionError(f"no answer from {self._settings.url} ({_cause(error)})") from None

    def _retry_seconds(self) -> float:
        """Return the usual time between attempts to connect, of the caller or of the heart if that is shorter."""
        sample, heartbeat = self._settings.sample, self._settings.heartbeat
        return max(RETRY_SECONDS, min(sample, heartbeat.period) if heartbeat else sample)

    def _drop(self) -> None:
        session = self._session
        self._session = None
        if session is not None and self._loop is not None:
            with contextlib.suppress(*_FAILURES):
                self._loop.post(session.close())

    async def _open(self) -> Session:
        client = Client(self._settings.url, timeout=REQUEST_SECONDS, watchdog_intervall=REQUEST_SECONDS)
        client.name = client.description = "pyomo-ma"
        client.session_timeout = SESSION_MILLISECONDS
        await self._log_in(client)
        session = Session(client, self._settings)
        try:
            await session.prepare(self._write, self.namespaces)
        except Exception:
            with contextlib.suppress(*_FAILURES):
                await session.close()
            raise
        return session

    async def _log_in(self, client: Client) -> None:
        url = self._settings.url
        if self._identity is not None:
            await self._identity.apply(client, REQUEST_SECONDS)
        try:
            await client.connect()
        except ua.UaError as error:
            if isinstance(error, ua.UaStatusCodeError) and fault_name(error) in _BUSY:
                raise NotServing(f"the server takes no session now ({fault_name(error)})") from None
            raise ValueError(
                f"{url} refused the session ({_cause(error)}). Check [security]: the user and password, "
                "the policy and mode, and that the server trusts the client's certificate."
            ) from None
        except (ConnectionError, asyncio.TimeoutError) as error:
            if self._identity is None or isinstance(error, ConnectionRefusedError):
                raise
            # It has just listed its endpoints. Some servers turn down a certificate by hanging up.
            raise ValueError(
                f"{url} answers, but refused the secure channel. It probably does not trust the certificate "
                f"{self._identity.security.certificate}: have its administrator add that to the trusted ones."
            ) from None

    def _point_out_unscaled_integers(self) -> None:
        settings = self._settings
        for tags in (settings.inputs, settings.outputs, settings.disturbances):
            for name, tag in tags.items():
                if (kind := self.formats[tag.node].kind) in INTEGERS and not tag.scaling.is_given:
                    logger.warning(
                        "%s is %s and has no scale, so one count is taken for 1 in the model's units. Give it "
                        "`scale`, and `offset` if it has one.",
                        *(name, kind.name),
                    )


async def _cancel_tasks() -> None:
    others = asyncio.all_tasks() - {asyncio.current_task()}
    for task in others:
        task.cancel()
    await asyncio.gather(*others, return_exceptions=True)


def _cause(error: BaseException) -> str:
    return str(error) or type(error).__name__
