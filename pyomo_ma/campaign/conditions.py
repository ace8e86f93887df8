"""The conditions that each run was made under: declared disturbances, and constants that turn out to change."""

from __future__ import annotations

import logging
from collections.abc import Mapping

import numpy as np

from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.times import time_in_numbers
from pyomo_ma.modeling.upstream import upstream_of_outputs
from pyomo_ma.nlp.pyomo_private import stored_value
from pyomo_ma.problem.disturbances import doubts, has_changed
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.recompiling import with_undeclared_conditions
from pyomo_ma.validation import is_finite

logger = logging.getLogger(__name__)

Values = Mapping[str, float]


def follow_constants(problem: Problem, ledger: Ledger, earlier: Values) -> tuple[Problem, dict[str, float]]:
    """Make a condition of each constant that has changed and that moves a measured output.

    Such a constant was part of the plant's state. To simulate the earlier runs again at its new value would invent a
    mismatch, so it varies like a disturbance from then on.

    Args:
        problem: The problem at the Pyomo model's present values.
        ledger: The campaign's events.
        earlier: Each constant's value in the runs that do not record it, as far as it is known.

    Returns:
        The problem with those conditions, and `earlier` with a value for every constant.
    """
    constants = {constant.name: constant for constant in problem.layout.constants}
    stored = {name: stored_value(constant) for name, constant in constants.items()}
    now = {
        name: float(value) for name, value in stored.items() if is_finite(value)
    } | problem.conditions_on_model
    has_runs = ledger.results or ledger.constants
    earlier = now | dict(earlier if has_runs else {})
    recorded = recorded_conditions(ledger)
    changed = [name for name in now if name in constants and (now[name] != earlier[name] or name in recorded)]
    upstream = upstream_of_outputs(problem.declaration.structure) if changed else set()
    conditions = [constants[name] for name in changed if id(constants[name]) in upstream]
    return with_undeclared_conditions(problem, conditions) if conditions else problem, earlier


def recorded_conditions(ledger: Ledger) -> list[str]:
    """Return the names of the undeclared constants that the ledger knows to be conditions."""
    return ledger.constants["conditions"] if ledger.constants else []


def unrecorded_constants(problem: Problem, ledger: Ledger, earlier: Values) -> list[Event]:
    """Return the event that a later process needs to go on like this one, unless the ledger has it."""
    undeclared = problem.conditions[len(problem.disturbances) :]
    if ledger.constants and set(undeclared) <= set(recorded_conditions(ledger)):
        return []
    return [{"type": "constants", "values": earlier, "conditions": undeclared}]


def overruled_on_model(problem: Problem, given: Values) -> dict[str, float]:
    """Return the Pyomo model's own values of the disturbances for which others are `given`."""
    on_model = problem.conditions_on_model
    return {name: on_model[name] for name in given}


def credible(problem: Problem, ledger: Ledger, values: Values, warns: bool = False) -> dict[str, float]:
    """Return these values of conditions without those of disturbances that are wild, such as -9999.

    If it `warns`, it logs each that is left out, and each that is kept although it is doubtful.
    """
    if not values:
        return {}
    earlier = _last_asked(problem, ledger)
    old = np.array([earlier[name] for name in problem.conditions])
    new = np.array([values.get(name, earlier[name]) for name in problem.conditions])
    declared = problem.declaration.structure.disturbances
    kept = dict(values)
    for item, is_doubtful, is_wild in zip(declared, *doubts(problem, old, new)):
        name = item.component.name
        if warns and is_doubtful:
            label = problem.labels[name]
            logger.warning(
                "The disturbance %s is %s, far outside its declared range of %g to %s, so %s. If it is right, widen "
                "that range.",
                *(label.name, label.text(values[name]), label.shown(item.low), label.text(item.high)),
                "it is not used" if is_wild else "it is followed with care",
            )
        if is_wild:
            del kept[name]
    return kept


def _last_asked(problem: Problem, ledger: Ledger) -> dict[str, float]:
    """Return the conditions of the last trial that was asked. Where it has none, they are the Pyomo model's."""
    asked = next(reversed(ledger.asked.values()), {})
    return problem.conditions_on_model | asked.get("disturbances", {})


def latest_conditions(problem: Problem, ledger: Ledger) -> dict[str, float]:
    """Return the latest value of each condition, by name.

    That of a disturbance is the one of the last trial, or of a run with a later time that has been imported since.
    But if the Pyomo model's value has been set since that trial, it is the latest. A wild value is passed over.
    """
    on_model = problem.conditions_on_model
    if not (ledger.asked and problem.disturbances):
        return on_model
    number, asked = next(reversed(ledger.asked.items()))
    last_trial = ledger.results.get(number, asked)
    on_model_then = asked.get("on_model", {}) | last_trial.get("on_model", {})
    imported = [ledger.results[k] for k in range(number + 1, ledger.next_trial) if k in ledger.results]
    # An unknown time compares as neither earlier nor later, which leaves the trial in its place.
    latest = max([last_trial, *imported], key=lambda event: time_in_numbers(event.get("at")))
    last_asked = _last_asked(problem, ledger)
    given = last_asked | credible(problem, ledger, latest.get("disturbances", {}))
    newly_set = {name: value for name, value in on_model.items() if on_model_then.get(name) != value}
    kept = {name: given[name] for name in problem.disturbances}
    return on_model | kept | credible(problem, ledger, newly_set)


def has_staled(problem: Problem, asked: Event, earlier: Values) -> bool:
    """Return whether the problem's conditions are so far from those of a trial that another would be proposed.

    `earlier` has the values of the conditions that the trial's `asked` event does not record.
    """
    now = problem.conditions_by_name
    then = {name: earlier.get(name, value) for name, value in now.items()} | asked.get("disturbances", {})
    return has_changed(problem, np.array([then[name] for name in now]), np.array(asked["inputs"]))
