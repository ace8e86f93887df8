"""What is wrong: with the model's parameters, and with the plant's meters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pyomo_ma.estimation.biases import BalanceCheck
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.labels import Label
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import listing

UNTOLD = 0.7  # of a parameter's prior standard deviation: the runs have not even halved its variance


def parameters(estimate: PlantEstimate) -> pd.DataFrame:
    """Return the table of `Campaign.parameters`."""
    problem, calibration = estimate.problem, estimate.calibration
    deviations = np.sqrt(np.diag(calibration.covariance))
    columns = {
        "nominal": problem.nominal,
        "estimate": calibration.mean,
        "std": deviations,
        "identified": deviations < UNTOLD * problem.parameter_deviations,
    }
    return pd.DataFrame(columns, pd.Index(problem.parameters, name="parameter"))


def meter_biases(checks: Sequence[BalanceCheck], count: int) -> tuple[Array, Array, Array]:
    """Return the columns "bias", "bias_std" and "suspect" of `Campaign.sensors`, for `count` outputs."""
    bias, deviation = np.full((2, count), np.nan)
    is_suspect = np.zeros(count, dtype=bool)
    for biases in (check.biases for check in checks):
        is_tied = np.isfinite(biases.resolution)
        # A later check sees values from which the biases of an earlier one have been removed.
        bias[is_tied] = (np.nan_to_num(bias) + biases.by_run[-1])[is_tied]
        doubt = np.hypot(np.sqrt(np.diag(biases.covariance)), biases.resolution)
        deviation[is_tied] = np.fmax(deviation, doubt)[is_tied]
        is_suspect[biases.suspects] = True
    return bias, deviation, is_suspect


def sensors(estimate: PlantEstimate, checks: Sequence[BalanceCheck]) -> pd.DataFrame:
    """Return the table of `Campaign.sensors`. The estimate must be that of every output."""
    problem = estimate.problem
    is_known = estimate.posterior.observed.any(axis=1) | (problem.noise is not None)
    noise = np.where(is_known, estimate.quantity_noise(), np.nan)
    if check := estimate.context.reconciliation:
        # The estimate sees reconciled values, which lack the part of the noise that closing the balances has removed.
        removed = check.corrections + check.biases.by_run
        is_measured = np.isfinite([run.outputs for run in check.runs])
        variances = (removed**2).sum(axis=0, where=is_measured) / np.maximum(is_measured.sum(axis=0), 1)
        noise = np.sqrt(noise**2 + variances) if problem.noise is None else np.maximum(noise, problem.noise)
    bias, deviation, is_suspect = meter_biases(checks, len(noise))
    columns = {"noise": noise, "bias": bias, "bias_std": deviation, "suspect": is_suspect}
    return pd.DataFrame(columns, pd.Index(problem.outputs, name="output"))


def open_balances(context: Context, checks: Sequence[BalanceCheck]) -> Iterator[tuple[str, str]]:
    """Yield (topic, message) for each check whose balances do not close. The topic changes with the suspects."""
    labels = context.problem.named(context.problem.outputs).labels
    outputs = [label.name for label in labels]
    for check in checks:
        biases = check.biases
        if not biases.suspects:
            continue
        names = [outputs[meter] for meter in biases.suspects]
        balances = dict.fromkeys(name for meter in biases.suspects for name in check.balances.names[meter])
        if biases.is_singled_out:
            errors = [f"{outputs[meter]} {_error(check, meter, labels[meter])}" for meter in biases.suspects]
            cause = f"It seems that {listing(errors)}."
        else:
            cause = (
                f"The wrong meter is among {listing(names, len(names))}, and the balances cannot tell which."
            )
        if check is context.reconciliation:
            are_corrected = len(check.failed) < 2
            remedy = "The values are corrected for it. " * are_corrected + "Have the meter checked."
        else:
            remedy = (
                "Or a stream is missing from the model, or a set point is not met. The values are used as they are, "
                "so a limit may be missed. If the balance holds in the plant, declare it in `balances`."
            )
        # Whoever has named the meters knows a balance better by them than by the model's equations.
        if context.problem.labels.has_own_names:
            tied = [name for name, own in zip(outputs, check.balances.names) if balances.keys() & own]
            balances = dict.fromkeys(tied)
        yield (
            f"balance {names}",
            f"The measurements do not close the balance of {listing(balances)}. {cause} {remedy}",
        )


def _error(check: BalanceCheck, meter: int, label: Label) -> str:
    """Return what is wrong with a meter, in words. A bias is given as a share of the true value, up to twice it."""
    bias = check.biases.by_run[-1, meter]
    true = abs(check.readings[meter] - bias)
    is_share = abs(bias) < 2 * true and not label.offset  # a share of a temperature in degC would mislead
    size = (
        f"{round(100 * abs(bias) / true, 1):g} %"
        if is_share
        else f"{label.of_changes.text(abs(bias), 3)} too"
    )
    return f"reads {size} {'high' if bias > 0 else 'low'}"
