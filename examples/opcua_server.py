"""An OPC UA server on loopback that simulates the dynamic Williams-Otto reactor faster than real time.

    python examples/opcua_server.py plant.toml

serves on a free port until Ctrl-C, and writes the configuration that `pyomo-ma operate` needs to plant.toml.
It needs the `opcua` extra.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import logging
import sys
import time
from collections.abc import Awaitable, Callable
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from asyncua import Server, ua
from asyncua.sync import ThreadLoop

from pyomo_ma.models import williams_otto_dynamic as reactor

START = {"Q_B": 292.0, "T_r": 78.0}
NOISE = 0.0005  # of each sample
SETTLING = 40.0  # minutes, in which the reactor makes nearly all of its response to a move
CLOCK = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
STARTED = ua.NodeId(ua.ObjectIds.Server_ServerStatus_StartTime)
CONFIG = """\
url = "{url}"

[timing]  # seconds. One minute of the reactor takes {minute:g} s here
sample = {minute:g}
{waiting}
timeout = {timeout:g}

[inputs.Q_B]
node = "ns=2;s=Q_B"
rate = {flow_rate:g}  # per second
low = 180
high = 360
tolerance = 0.05

[inputs.T_r]
node = "ns=2;s=T_r"
rate = {heating_rate:g}
low = 75
high = 100
tolerance = 0.005

[outputs.c_P]
node = "ns=2;s=c_P"

[outputs.c_E]
node = "ns=2;s=c_E"
"""


class ReactorServer:
    """The reactor runs in a thread, and goes on while its server is down, as a plant behind a gateway does.

    Attributes:
        set_points: What the reactor runs at.
        writes: `(time.monotonic(), name, value)` for each write by a client.
        faults: `{output: "bad", "stale" or "drift"}`. A bad sensor reads double, and a stale one is frozen.
        on_write: `(name, value) -> the value that takes effect`.
    """

    def __init__(
        self,
        *,
        minute: float = 0.01,
        seed: int = 0,
        prepare: Callable[[Server], Awaitable[None]] | None = None,
    ) -> None:
        self.minute, self.port, self._prepare = minute, 0, prepare
        self.set_points = dict(START)
        self.writes: list[tuple[float, str, float]] = []
        self.faults: dict[str, str] = {}
        self.on_write: Callable[[str, float], float] = lambda name, value: value
        self._plant, self._random = reactor.build_plant(), np.random.default_rng(seed)
        self._plant.advance(self.set_points, 300.0)
        self._time = time.monotonic()
        self._loop = ThreadLoop()
        self._loop.daemon = True

    def __enter__(self) -> ReactorServer:
        self._loop.start()
        self._loop.post(self._build())
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.post(self._finish())
        self._loop.stop()

    def config(self, waits: bool = True) -> str:
        """Return the file for a client that `waits` for each steady state, or else learns from the trend."""
        minute, url = self.minute, f"opc.tcp://127.0.0.1:{self.port}"
        waiting = f"settle = {30 * minute:g}\nwindow = {SETTLING * minute:g}"
        if not waits:
            waiting = f"settling = {SETTLING * minute:g}"
        scaled = {"timeout": 3000 * minute, "flow_rate": 10 / minute, "heating_rate": 1 / minute}
        return CONFIG.format(url=url, minute=minute, waiting=waiting, **scaled)

    def start(self, *, restart: bool = True) -> None:
        """Listen: at first on a free port, and after `stop` on the same one.

        Args:
            restart: Whether to show a new start time. Without one it looks as if the network had been down.
        """
        self._loop.post(self._start(restart))

    def stop(self) -> None:
        """Close the port and every connection."""
        self._loop.post(self._server.stop())

    def allow_writes(self, name: str, allowed: bool) -> None:
        """Grant or withdraw the user's right to write a set point."""
        node = self._server.get_node(ua.NodeId(name, 2))
        change = node.set_attr_bit if allowed else node.unset_attr_bit
        self._loop.post(change(ua.AttributeIds.UserAccessLevel, ua.AccessLevel.CurrentWrite))

    async def _build(self) -> None:
        self._server = server = Server()
        await server.init()
        server.disable_clock()  # its loop ticks once a second, which is too slow here
        server.set_attribute_value_callback(
            CLOCK, lambda *_: ua.DataValue(ua.Variant(datetime.now(timezone.utc)))
        )
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:pyomo-ma:reactor")
        for name, value in (self.set_points | self._plant.measure()).items():
            node = await server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", value)
            if name in self.set_points:
                await node.set_writable()
                self._connect_set_point(server, name)
        if self._prepare is not None:
            await self._prepare(server)
        self._task = asyncio.create_task(self._simulate(server))

    async def _start(self, restart: bool) -> None:
        started = await self._server.get_node(STARTED).read_data_value(raise_on_bad_status=False)
        self._server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
        await self._server.start()
        if not restart:
            await self._server.write_attribute_value(STARTED, started)
        self.port = self._server.bserver.port

    async def _finish(self) -> None:
        self._task.cancel()
        await self._server.stop()

    def _connect_set_point(self, server: Server, name: str) -> None:
        def write(node: object, attribute: object, data: ua.DataValue) -> None:
            self.writes.append((time.monotonic(), name, data.Value.Value))
            self.set_points[name] = self.on_write(name, data.Value.Value)

        node = ua.NodeId(name, 2)
        server.set_attribute_value_setter(node, write)
        server.set_attribute_value_callback(
            node, lambda *_: ua.DataValue(ua.Variant(float(self.set_points[name])))
        )

    async def _simulate(self, server: Server) -> None:
        while True:
            await asyncio.sleep(self.minute * 0.8)
            await self._publish(server)

    async def _publish(self, server: Server) -> None:
        last, self._time = self._time, time.monotonic()
        outputs = self._plant.advance(dict(self.set_points), (self._time - last) / self.minute)
        for name, value in outputs.items():
            fault = self.faults.get(name)
            if fault == "stale":
                continue
            gain = {None: 1.0, "drift": 1 + self._time % 100}.get(fault, 2.0)
            data = ua.DataValue(
                ua.Variant(float(gain * value * (1 + NOISE * self._random.standard_normal()))),
                ua.StatusCode(
                    ua.StatusCodes.UncertainSensorNotAccurate if fault == "bad" else ua.StatusCodes.Good
                ),
                SourceTimestamp=datetime.now(timezone.utc),
            )
            await server.write_attribute_value(ua.NodeId(name, 2), data)


def main(arguments: list[str], wait: Callable[[float], None] = time.sleep) -> None:
    parser = argparse.ArgumentParser(description="Serve a simulated Williams-Otto reactor on loopback.")
    parser.add_argument("config", type=Path, help="where to write the client's configuration")
    parser.add_argument(
        "--minute", type=float, default=0.01, help="seconds per simulated minute (default: 0.01)"
    )
    parser.add_argument("--no-wait", action="store_true", help="let the client learn from the trend")
    args = parser.parse_args(arguments)
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    with ReactorServer(minute=args.minute) as server, contextlib.suppress(KeyboardInterrupt):
        args.config.write_text(server.config(waits=not args.no_wait))
        print(
            f"Serving opc.tcp://127.0.0.1:{server.port}, as described in {args.config}. Ctrl-C stops.",
            flush=True,
        )
        while True:
            wait(60)


if __name__ == "__main__":
    main(sys.argv[1:])
