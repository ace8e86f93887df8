"""The TOML file that maps a campaign's names to OPC UA nodes. Times are in seconds."""

from __future__ import annotations

import codecs
import difflib
import math
import os
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pyomo_ma.numerics.steady_state import MIN_SAMPLES
from pyomo_ma.plants.opcua.tags import (
    MODES,
    Address,
    Heartbeat,
    ModeTag,
    Scaling,
    Sensor,
    SetPoint,
    read_address,
    require_distinct,
)

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
SECURITY_MODES = ("SignAndEncrypt", "Sign")
_REMEDIES = {
    "password": "Keep it in an environment variable, and give that variable's name as password_env.",
    "private_key_password": "Keep it in an environment variable, and name that as private_key_password_env.",
    "write": "Writing is switched on for one run at a time, with --write or write=True.",
}


@dataclass(frozen=True)
class Security:
    """Holds the names of the environment variables with the secrets, never the secrets."""

    policy: str
    mode: str
    certificate: Path
    private_key: Path
    server_certificate: Path
    username: str | None
    password_env: str | None
    private_key_password_env: str | None


@dataclass(frozen=True)
class Settings:
    url: str
    inputs: dict[str, SetPoint]
    outputs: dict[str, Sensor]
    disturbances: dict[str, Sensor]
    mode: ModeTag | None
    heartbeat: Heartbeat | None
    window: float
    sample: float
    settle: float
    confirm: float
    timeout: float
    settling: float | None
    security: Security | None

    def addresses(self) -> dict[str, Address]:
        """Every node, by the name that messages give it."""
        found = {name: tag.node for name, tag in (self.outputs | self.disturbances).items()}
        for name, tag in self.inputs.items():
            if name in found:
                found[f"the measurement of {name}"] = found[name]
            found[name] = tag.node
            if tag.readback != tag.node:
                found[f"the readback of {name}"] = tag.readback
        control = {"[mode]": self.mode, "[heartbeat]": self.heartbeat}
        return found | {name: tag.node for name, tag in control.items() if tag}


def read_settings(path: str | os.PathLike[str]) -> Settings:
    data = Path(path).read_bytes()
    try:
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return _settings(tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig")), Path(path).parent)
    except UnicodeDecodeError:
        raise ValueError(f"{path}: The file is not Unicode text. Save it as UTF-8.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Section:
    """A table of the file. An unknown key is refused, since a misspelt rate limit must not pass for none."""

    def __init__(self, table: Any, name: str, keys: str) -> None:
        self.table, self.name = table, name
        if not isinstance(table, dict):
            raise ValueError(f"{name} must be a table with keys from: {keys}.")
        for key in table.keys() - keys.split():
            close = difflib.get_close_matches(key, keys.split(), 1)
            remedy = _REMEDIES.get(key, f"Did you mean {close[0]}?" if close else f"The keys are: {keys}.")
            if isinstance(table[key], dict) and "node" in keys:
                remedy = 'Put a name with a dot in quotes, as in [inputs."fs.T"].'
            raise ValueError(f"{name} has the unknown key {key}. {remedy}")

    def number(self, key: str, default: float | None, allowed: str = "above 0") -> float:
        value = self.table.get(key, default)
        if isinstance(value, int | float) and not isinstance(value, bool):
            valid = {
                "above 0": 0 < value < math.inf,
                "above 0, or inf": value > 0,
                "of at least 0": 0 <= value < math.inf,
                "in the input's units": not math.isnan(value),
                "other than 0": 0 < abs(value) < math.inf,
                "in the model's units": math.isfinite(value),
            }
            if valid[allowed]:
                return float(value)
        if isinstance(value, str) and _is_number(value):
            raise ValueError(f"{self.name}: {key} is text. Remove the quotes: {key} = {value.strip()}")
        found = f", not {value!r:.40}" if key in self.table else ""
        raise ValueError(f"{self.name} needs {key}, a number {allowed}{found}.")

    def text(self, key: str, choices: tuple[str, ...] = ()) -> str:
        value = self.table.get(key, choices[0] if choices else None)
        if not isinstance(value, str) or not value or (choices and value not in choices):
            raise ValueError(
                f"{self.name} needs {key}, {'one of ' + ', '.join(choices) if choices else 'in quotes'}."
            )
        return value

    def optional(self, key: str) -> str | None:
        return self.text(key) if key in self.table else None

    def node(self, key: str) -> Address:
        text = self.text(key)
        try:
            return read_address(text)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def scaling(self) -> Scaling:
        scale = self.number("scale", 1, "other than 0")
        return Scaling(scale, self.number("offset", 0, "in the model's units"), "scale" in self.table)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _settings(table: dict[str, Any], folder: Path) -> Settings:
    top = _Section(table, "The file", "url timing inputs outputs disturbances mode heartbeat security")
    timing = _Section(
        table.get("timing", {}), "[timing]", "window sample settle settling stale confirm timeout"
    )
    settling = timing.number("settling", None) if "settling" in timing.table else None
    if settling and (unused := sorted({"window", "settle"} & timing.table.keys())):
        raise ValueError(
            f"[timing] has settling, with which no steady state is waited for. Remove {' and '.join(unused)}."
        )
    window = settling or timing.number("window", None)
    sample = timing.number("sample", window / 60)
    settle = timing.number("settle", window, "of at least 0")
    timeout = timing.number("timeout", settle + 10 * window)
    stale = timing.number("stale", window / 4, "above 0, or inf")
    if window < 2 * MIN_SAMPLES * sample * (1 - 1e-9):
        raise ValueError(
            f"[timing] {'settling' if settling else 'window'} must hold {2 * MIN_SAMPLES} samples. "
            "Lengthen it or shorten sample."
        )
    if timeout <= settle + window:
        least = "twice settling" if settling else "settle + window"
        raise ValueError(f"[timing] timeout must be longer than {least}, or every trial would fail.")

    inputs = _sections(table, "inputs", "node readback rate tolerance low high scale offset")
    outputs = _sections(table, "outputs", "node tolerance stale scale offset")
    disturbances = (
        _sections(table, "disturbances", "node stale scale offset") if "disturbances" in table else {}
    )
    settings = Settings(
        inputs={name: _set_point(section) for name, section in inputs.items()},
        outputs={name: _sensor(section, stale) for name, section in outputs.items()},
        disturbances={name: _sensor(section, stale) for name, section in disturbances.items()},
        mode=_mode(table["mode"], timeout) if "mode" in table else None,
        heartbeat=_heartbeat(table["heartbeat"], sample) if "heartbeat" in table else None,
        security=_security(table["security"], folder) if "security" in table else None,
        url=_url(top.text("url")),
        window=window,
        sample=sample,
        settle=settle,
        confirm=timing.number("confirm", 5 * sample),
        timeout=timeout,
        settling=settling,
    )
    require_own_nodes(settings, lambda address: address)
    return settings


def require_own_nodes(settings: Settings, node_at: Callable[[Address], Hashable]) -> None:
    """Only an output may share its node, with an input. Two spellings of one node show once they are resolved."""
    nodes = {name: node_at(address) for name, address in settings.addresses().items()}
    others = {
        name: nodes[name] for name in (*settings.disturbances, "[mode]", "[heartbeat]") if name in nodes
    }
    for tags in (settings.inputs, settings.outputs):
        require_distinct({name: node_at(tag.node) for name, tag in tags.items()} | others)


def _sections(table: dict[str, Any], kind: str, keys: str) -> dict[str, _Section]:
    if not (isinstance(table.get(kind), dict) and table[kind]):
        raise ValueError(f"There are no {kind}. Give each a table [{kind}.NAME] with its node.")
    return {name: _Section(entry, f"[{kind}.{name}]", keys) for name, entry in table[kind].items()}


def _set_point(section: _Section) -> SetPoint:
    tag = SetPoint(
        node=section.node("node"),
        readback=section.node("readback" if "readback" in section.table else "node"),
        scaling=section.scaling(),
        rate=section.number("rate", math.inf, "above 0, or inf"),
        tolerance=section.number("tolerance", 0, "of at least 0"),
        low=section.number("low", -math.inf, "in the input's units"),
        high=section.number("high", math.inf, "in the input's units"),
    )
    if tag.low >= tag.high:
        raise ValueError(f"{section.name}: low must be below high.")
    return tag


def _sensor(section: _Section, stale: float) -> Sensor:
    return Sensor(
        node=section.node("node"),
        scaling=section.scaling(),
        tolerance=section.number("tolerance", 0, "of at least 0"),
        stale=section.number("stale", stale, "above 0, or inf"),
    )


def _mode(table: Any, timeout: float) -> ModeTag:
    section = _Section(table, "[mode]", f"node timeout {' '.join(MODES)}")
    codes = {mode: table[mode] for mode in MODES if mode in table}
    if not all(isinstance(code, int | float | str) for code in codes.values()):
        raise ValueError("[mode] needs one value of the tag for each of off, advise and write.")
    if len(set(codes.values())) < len(codes):
        raise ValueError("[mode] needs different values for off, advise and write.")
    return ModeTag(section.node("node"), codes, section.number("timeout", timeout, "above 0, or inf"))


def _heartbeat(table: Any, sample: float) -> Heartbeat:
    section = _Section(table, "[heartbeat]", "node period")
    return Heartbeat(section.node("node"), section.number("period", sample))


def _url(url: str) -> str:
    """No message here quotes the URL, which might hold a password."""
    if "@" in url:
        raise ValueError(
            "url must hold no user or password. Give username and password_env under [security]."
        )
    try:
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return url
    except ValueError:
        pass
    raise ValueError("url must have the form opc.tcp://HOST:PORT.")


def _security(table: Any, folder: Path) -> Security:
    files = ("certificate", "private_key", "server_certificate")
    section = _Section(
        table, "[security]", f"policy mode {' '.join(files)} username password_env private_key_password_env"
    )
    certificate, key, server = ((folder / Path(section.text(name)).expanduser()).absolute() for name in files)
    username, password_env = section.optional("username"), section.optional("password_env")
    mode = section.text("mode", SECURITY_MODES)
    if (username is None) != (password_env is None):
        raise ValueError("[security] needs both username and password_env, or neither.")
    if username and mode != "SignAndEncrypt":
        raise ValueError(
            "[security] needs mode SignAndEncrypt with a password, which could otherwise be overheard."
        )
    key_env = section.optional("private_key_password_env")
    return Security(
        section.text("policy", POLICIES), mode, certificate, key, server, username, password_env, key_env
    )
