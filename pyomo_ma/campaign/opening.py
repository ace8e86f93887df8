"""Begin a campaign, or take one up from its store."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from pyomo_ma.campaign.arguments import read_noise
from pyomo_ma.campaign.storage import identity
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.store import Checkpoint, Store
from pyomo_ma.modeling.block import block_of, named
from pyomo_ma.problem.checkpoint import checkpoint_of
from pyomo_ma.problem.implied import with_implied_parameters
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.start import new_problem, read_start, resumed_problem
from pyomo_ma.schemes.auto.scheme import Auto
from pyomo_ma.schemes.base import Scheme, optional_method
from pyomo_ma.schemes.files import load_scheme
from pyomo_ma.schemes.registry import describe, find_preset, options_under, rebuild
from pyomo_ma.transformation import transform_again
from pyomo_ma.validation import require_count


@dataclass(frozen=True)
class Arguments:
    """The arguments of `Campaign`, which explains them. Each that the user has left out is None.

    Attributes:
        header: Further entries for the header of a new campaign. It is not an argument of `Campaign`: only the
            library's other layers give it.
    """

    model: Any
    scheme: Scheme | str | None = None
    start: Mapping[str, float] | None = None
    noise: Mapping[str, float] | float | None = None
    seed: int | None = None
    store: str | os.PathLike[str] | None = None
    header: Mapping[str, Any] = field(default_factory=dict)
    settling: float | timedelta | None = None


@dataclass(frozen=True)
class Opened:
    """The parts of a campaign that has just been opened.

    Attributes:
        problem: The model, prepared for the scheme.
        scheme: The scheme that was given, or else the stored one or the default.
        ledger: The header, and the events so far.
        store: The open store, which the receiver must close, or None if the campaign has none.
    """

    problem: Problem
    scheme: Scheme
    ledger: Ledger
    store: Store | None


def open_campaign(given: Arguments) -> Opened:
    """Resume the campaign in the given store, or begin a new one if there is none.

    No file is made or changed unless the arguments and the model are in order. On an error the store is closed again.
    """
    scheme, preset_name = _read_scheme(given.scheme)
    require_count("seed", given.seed, 0, optional=True)
    block = block_of(given.model)
    settings = {
        "scheme": describe(scheme),
        "noise": read_noise(named(block, block.corrected), given.noise),
        "seed": None if given.seed is None else int(given.seed),
    }
    with ExitStack() as undo:
        # A file that exists is opened now. A new one is only made once the model has proved usable.
        store = None
        if given.store is not None and Path(given.store).expanduser().exists():
            store = Store(given.store)
            undo.callback(store.close)
        if store and store.content and not (preset_name or "command" in given.header):
            preset_name = store.content[0].header.get("preset")
        _set_up_for(preset_name, given.model, undo)
        if store and store.content:
            opened = _resume(given, scheme, settings, store, *store.content)
        else:
            scheme = scheme or Auto()
            problem = _prepared_for(scheme, new_problem(given.model, given.start))
            header = _header(problem, scheme, settings) | dict(given.header)
            header |= {"preset": preset_name} if preset_name else {}
            if store is None and given.store is not None:
                store = Store(given.store)
                undo.callback(store.close)
            if store:
                store.begin(header, checkpoint_for_store(problem))
            opened = Opened(problem, scheme, Ledger(header), store)
        undo.pop_all()
    return opened


def _read_scheme(given: Any) -> tuple[Scheme | None, str | None]:
    """Return the scheme that a user gives, and the name of its preset if it is given by one."""
    scheme = load_scheme(given)
    if isinstance(scheme, str):
        return find_preset(scheme).scheme, scheme
    if scheme is not None and (isinstance(scheme, type) or not hasattr(scheme, "propose")):
        raise ValueError(
            f'scheme must be a name such as "may", or an object such as ModifierAdaptation(), not {given!r}.'
        )
    return scheme, None


def _set_up_for(preset_name: str | None, model: Any, undo: ExitStack) -> None:
    """Give the model's block the options of a preset, or else the user's own. `undo` learns how to take that back."""
    declaration = block_of(model).declaration
    own = declaration.own_options
    options = options_under(find_preset(preset_name), preset_name, own, {}) if preset_name else own
    options["active_set"] = options["active_set"] or []

    def differs(first: Any, second: Any) -> bool:
        is_plain = isinstance(first, (str, int)) or (isinstance(first, list) and not first)
        return first is not second and not (is_plain and type(first) is type(second) and first == second)

    def set_up(new: dict[str, Any]) -> None:
        transform_again(model, new)
        block_of(model).declaration.overruled = {key: own[key] for key in own if differs(own[key], new[key])}

    if any(differs(value, options[key]) for key, value in declaration.options.items()):
        set_up(options)
        undo.callback(set_up, declaration.options)


def checkpoint_for_store(problem: Problem) -> Checkpoint:
    """Return what a store has to keep of a problem, for a later process to go on exactly as this one would."""
    return Checkpoint(checkpoint_of(problem), problem.conditions)


def _prepared_for(scheme: Scheme, problem: Problem) -> Problem:
    """Return the problem as the scheme needs it, or raise the scheme's ValueError if it cannot work on it."""
    if isinstance(scheme, Auto):
        problem = with_implied_parameters(problem)
    if check := optional_method(scheme, "check", arguments=1):
        check(problem)
    return problem


def _header(problem: Problem, scheme: Scheme, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the header of a new campaign: the problem's identity, the arguments, and the model as it is now."""
    return identity.declaration_of(problem.block) | {
        "scheme": describe(scheme),
        "noise": settings["noise"],
        "seed": settings["seed"] or 0,
        "start": problem.start.tolist(),
        "start_given": problem.start_given,
        "low": problem.region.low.tolist(),
        "high": problem.region.high.tolist(),
        "disturbances": problem.conditions_on_model,
        "revision": problem.revision,
        "response": identity.response_of(problem, {}),
    }


def _resume(
    given: Arguments,
    scheme: Scheme | None,
    settings: Mapping[str, Any],
    store: Store,
    ledger: Ledger,
    checkpoint: Checkpoint,
) -> Opened:
    """Return the stored campaign. Raises StoreError if the given model or arguments are not those of that campaign.

    `settings` has the given scheme, noise and seed in the form in which a header stores them.
    """
    header = ledger.header
    identity.require_same_problem(store.path, header, block_of(given.model))
    problem = resumed_problem(given.model, header, checkpoint.data, checkpoint.conditions)
    start = None if given.start is None else read_start(problem, given.start).tolist()
    identity.require_same_arguments(store.path, header, {**settings, "start": start}, problem)
    scheme = scheme or rebuild(header["scheme"])
    problem = _prepared_for(scheme, problem)
    identity.require_same_equations(store.path, header, problem)
    return Opened(problem, scheme, ledger, store)
