"""One session with a server: find the nodes, check them, and keep requests within the server's limits."""

from __future__ import annotations

import sys
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

from asyncua import Client, ua

from pyomo_ma.plants.opcua.settings import Settings, require_own_nodes
from pyomo_ma.plants.opcua.tags import Address, namespace_index
from pyomo_ma.plants.opcua.values import INTEGERS, NUMBERS, Format, Range, Reading, status_name

# The two lowest ranges of a server's ServiceLevel (OPC 10000-4, 6.6.2.4.2). From 2 to 199 it is degraded, and each
# value's quality tells whether that one can be used.
MAINTENANCE, NO_DATA = 0, 1
# Service results that mean that the session or its channel is gone. Any other leaves both usable.
GONE = (
    *(
        "BadSession",
        "BadSecureChannel",
        "BadSecurityChecksFailed",
        "BadSequenceNumber",
        "BadTcp",
        "BadConnection",
    ),
    *("BadCommunicationError", "BadNotConnected", "BadDisconnect", "BadServerHalted", "BadShutdown"),
)
# The built-in data types up to String have the numbers of their variant types.
BUILT_IN = {ua.NodeId(ua.Int32(kind.value)): kind for kind in ua.VariantType if 0 < kind.value <= 12}


class NotServing(OSError):
    """The server answers, but will not or must not be used now."""


class InMaintenance(NotServing):
    """The server asks its clients to disconnect, and to try again only seldom."""


class WrongNamespace(ValueError):
    """An index has come to name another namespace. Waiting does not help."""


def is_service_fault(error: BaseException) -> bool:
    return isinstance(error, ua.UaStatusCodeError) and not fault_name(error).startswith(GONE)


def fault_name(error: ua.UaStatusCodeError) -> str:
    return status_name(ua.StatusCode(error.code))


def _server_node(name: str) -> ua.NodeId:
    return ua.NodeId(ua.Int32(getattr(ua.ObjectIds, f"Server_{name}")))


class Session:
    """Everything here runs in the link's thread.

    Attributes:
        started: When the server was started, if it says so.
        namespaces: The URI of each tag's namespace, by the tag's name.
    """

    def __init__(self, client: Client, settings: Settings) -> None:
        self._client = client
        self._settings = settings
        self._most = {"Read": 1, "Write": 1}  # nodes in one request, until the server has been asked
        self._nodes: dict[Address, ua.NodeId] = {}
        self.formats: dict[Address, Format] = {}
        self.namespaces: dict[str, str] = {}
        self.started: datetime | None = None

    async def prepare(self, write: bool, earlier: Mapping[str, str]) -> None:
        """`earlier` has the namespaces that the tags were in before."""
        limits = [f"ServerCapabilities_OperationLimits_MaxNodesPer{service}" for service in self._most]
        stated = await self._read([_server_node(name) for name in limits])
        self._most = {service: limit.value or sys.maxsize for service, limit in zip(self._most, stated)}
        await self.read([])  # a server that is not running may not have its nodes yet
        table, started = await self._read(
            [_server_node("NamespaceArray"), _server_node("ServerStatus_StartTime")]
        )
        self.started = started.value
        self._resolve(table.value or [], earlier)
        await self._check(write)

    async def close(self) -> None:
        await self._client.disconnect()

    async def read(self, addresses: Sequence[Address]) -> list[Reading]:
        """Return the nodes' values, or raise NotServing if the server says that it is not in service.

        In state Test, for one, its values are not the plant's. A server that does not say counts as in service.
        """
        nodes = [self._nodes[address] for address in addresses]
        health = [_server_node("ServerStatus_State"), _server_node("ServiceLevel")]
        *readings, state, level = await self._read([*nodes, *health])
        if not level.fault and level.value == MAINTENANCE:
            raise InMaintenance(f"the server is in maintenance (its ServiceLevel is {MAINTENANCE})")
        if not level.fault and level.value == NO_DATA:
            raise NotServing(f"the server has no data (its ServiceLevel is {NO_DATA})")
        if state.value not in (None, ua.ServerState.Running):
            name = next((known.name for known in ua.ServerState if known == state.value), state.value)
            raise NotServing(f"the server's state is {name}, not Running")
        return readings

    async def write(self, values: Mapping[Address, ua.Variant]) -> list[str | None]:
        """For each value, None or the reason for its refusal."""

        async def send(addresses: Sequence[Address]) -> list[ua.StatusCode]:
            # Many servers refuse a write that carries a status or a time.
            data = [ua.DataValue(values[address], StatusCode=None) for address in addresses]
            try:
                return await self._client.uaclient.write_attributes([self._nodes[a] for a in addresses], data)
            except ua.UaStatusCodeError as error:
                if not is_service_fault(error) or _is_too_long(error, len(addresses)):
                    raise
                return [ua.StatusCode(error.code)] * len(addresses)

        statuses = await self._in_parts("Write", send, list(values))
        return [None if status.is_good() else status_name(status) for status in statuses]

    async def _read(self, nodes: Sequence[ua.NodeId], attribute: str = "Value") -> list[Reading]:
        async def send(part: Sequence[ua.NodeId]) -> list[ua.DataValue]:
            wanted = [ua.ReadValueId(NodeId=node, AttributeId=ua.AttributeIds[attribute]) for node in part]
            request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
            return await self._client.uaclient.read(request)

        return [Reading.of(data) for data in await self._in_parts("Read", send, nodes)]

    async def _in_parts(
        self, service: str, send: Callable[[Any], Awaitable[list[Any]]], items: Sequence[Any]
    ) -> list[Any]:
        results: list[Any] = []
        while part := items[len(results) :][: self._most[service]]:
            try:
                answers = await send(part)
            except ua.UaStatusCodeError as error:
                if not _is_too_long(error, len(part)):
                    raise
                self._most[service] = len(part) // 2  # not every server states its limit
                continue
            if len(answers or ()) != len(part):
                raise NotServing(f"the server's answer to a {service} request is incomplete")
            results += answers
        return results

    def _resolve(self, table: list[str], earlier: Mapping[str, str]) -> None:
        """A server may number its namespaces anew whenever it starts. Only the URIs last."""
        for name, address in self._settings.addresses().items():
            index = namespace_index(address, table)
            if index is None:
                raise ValueError(
                    f"{name}: the server has no variable {address.text}. Its namespaces are "
                    f"{', '.join(f'{number} = {uri}' for number, uri in enumerate(table))}."
                )
            self.namespaces[name] = uri = table[index]
            if address.uri is None and earlier.get(name, uri) != uri:
                raise WrongNamespace(
                    f"{name}: ns={index} was {earlier[name]} and is now {uri}, which may be another unit. Nothing "
                    f"was written to it. In the node ids, replace ns={index} by nsu= and the URI that you mean, "
                    f"as in nsu={earlier[name]}."
                )
            self._nodes[address] = ua.NodeId(address.node.Identifier, ua.Int16(index))
        require_own_nodes(self._settings, self._nodes.__getitem__)

    async def _check(self, write: bool) -> None:
        settings = self._settings
        addresses = settings.addresses()
        nodes = [self._nodes[address] for address in addresses.values()]
        levels = dict(zip(addresses, await self._read(nodes, "UserAccessLevel")))
        for name, level in levels.items():
            if level.bad_quality:
                raise ValueError(
                    f"{name}: the server has no variable {addresses[name].text} ({status_name(level.status)})."
                )
        for address, kind in zip(addresses.values(), await self._kinds(nodes)):
            is_set_point = any(tag.node == address for tag in settings.inputs.values())
            self.formats[address] = Format(kind, await self._ranges(address) if is_set_point else ())

        written = [*(settings.inputs if write else ()), *(["[heartbeat]"] if settings.heartbeat else ())]
        for name in written:
            text = addresses[name].text
            kind = self.formats[addresses[name]].kind
            if not (levels[name].value or 0) & 1 << ua.AccessLevel.CurrentWrite:
                raise ValueError(f"{name}: this user may not write {text}. Ask for that right.")
            if kind not in NUMBERS and (name in settings.inputs or kind != ua.VariantType.Boolean):
                raise ValueError(f"{name}: {text} is {kind.name}. It must be a number.")
            if name in settings.inputs and kind in INTEGERS and not settings.inputs[name].scaling.is_given:
                raise ValueError(
                    f"{name}: {text} is {kind.name}. Give it a scale, which is what one count is worth in the "
                    "model's units, even if that is 1. Without one a set point must be Float or Double."
                )

    async def _kinds(self, nodes: Sequence[ua.NodeId]) -> list[ua.VariantType]:
        """A derived or abstract data type, such as Number, is taken from the node's present value."""
        kinds = []
        for node, declared in zip(nodes, await self._read(nodes, "DataType")):
            kind = BUILT_IN.get(declared.value)
            if kind is None:
                variable = self._client.get_node(node)
                present = (await variable.read_data_value(raise_on_bad_status=False)).Value
                if present is not None and present.Value is not None:
                    kind = present.VariantType
                else:
                    kind = await variable.read_data_type_as_variant_type()
            kinds.append(kind)
        return kinds

    async def _ranges(self, address: Address) -> tuple[Range, ...]:
        """The properties of an analog item (OPC 10000-8), against which a server may check a write."""
        variable = self._client.get_node(self._nodes[address])
        ranges = []
        for name in ("0:InstrumentRange", "0:EURange"):
            try:
                found = await (await variable.get_child(name)).read_value()
            except ua.UaStatusCodeError as error:
                if not is_service_fault(error):
                    raise
                continue
            if isinstance(found, ua.Range) and found.Low < found.High:
                ranges.append((float(found.Low), float(found.High)))
        return tuple(ranges)

    async def beat(self, address: Address, count: int) -> str | None:
        """Write one beat to a server that is in service, and return None or the reason for its refusal."""
        await self.read([])
        form = self.formats[address]
        is_flag = form.kind == ua.VariantType.Boolean
        value = ua.Variant(count % 2 == 1, form.kind) if is_flag else form.variant(count)
        return (await self.write({address: value}))[0]


def _is_too_long(error: ua.UaStatusCodeError, nodes: int) -> bool:
    return nodes > 1 and error.code == ua.StatusCodes.BadTooManyOperations
