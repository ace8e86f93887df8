"""The `ma.directional` transformation.

Importing the package registers it, so the numerical code is imported only when it is first applied.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from numbers import Integral, Real
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue
from pyomo.core.base.transformation import ReverseTransformationToken, Transformation, TransformationFactory

from pyomo_ma.logs import working

logger = logging.getLogger(__name__)

COMPONENT_OPTIONS = (
    "inputs",
    "outputs",
    "uncertain",
    "disturbances",
    "balances",
    "overshoot",
    "active_set",
    "resolution",
    "units",
)
GLOBAL_OPTIONS = ("samples", "sampling", "reoptimize")


def _domain(expected: str, accepts: Callable[[Any], bool]) -> Callable[[Any], Any]:
    """A domain that refuses a wrong value. Pyomo's own would cast it, and take 2.5 for the count 2."""

    def check(value: Any) -> Any:
        if not accepts(value):
            raise ValueError(f"must be {expected}, not {value!r}.")
        return value

    check.domain_name = expected  # type: ignore[attr-defined]
    return check


def _one_of(*choices: Any) -> Callable[[Any], Any]:
    def accepts(value: Any) -> bool:
        plain = value.item() if getattr(value, "ndim", None) == 0 else value  # a NumPy scalar
        return isinstance(plain, (str, bool)) and plain in choices

    return _domain(" or ".join(map(repr, choices)), accepts)


def _declared_options() -> ConfigDict:
    config = ConfigDict("ma.directional")

    def declare(name: str, description: str, default: Any = None, domain: Any = None) -> None:
        config.declare(name, ConfigValue(default, domain, description))

    declare(
        "inputs",
        "The set points: Vars or mutable Params, or (component, low, high) to give bounds. Required. "
        "Here, and in `outputs`, `uncertain` and `disturbances`, a dict gives each entry a name of your own.",
    )
    declare(
        "resolution", "{input name: step} for set points that the plant takes only in multiples of a step."
    )
    declare("outputs", "What the plant measures. By default the objective and each inequality.")
    declare("uncertain", "(component, low, high) for the mutable Params or fixed Vars that may be wrong.")
    declare("disturbances", "(component, low, high) for those that the plant measures and nobody sets.")
    declare("units", '{name: unit} in which you give and get a value, such as "t/h", "degC" or "barg".')
    declare("balances", "Equality Constraints that hold exactly in the plant, such as its mass balances.")
    declare("overshoot", "{limit: amount} by which a run may go beyond it, in its units. 0 means never.")
    declare(
        "active_set", 'Constraints or inputs known to be at a bound. (component, "lower") names the side.'
    )
    declare(
        "formulation",
        "What the modifiers correct: the outputs, the cost and the limits, or the Lagrangian.",
        "output",
        _one_of("output", "standard", "lagrangian"),
    )
    declare("directions", 'None for all, a number of dominant ones, "auto", or an array of columns.')
    declare(
        "sensitivity",
        "Whether directions are found at the nominal parameters, or over their ranges.",
        "local",
        _one_of("local", "global"),
    )
    declare(
        "trust_region",
        "The longest step, in scaled inputs. None for no limit.",
        0.25,
        _domain("a positive radius or None", lambda value: isinstance(value, Real) and float(value) > 0),
    )
    declare("scale_inputs", "Measure steps and directions in each input's range.", True, _one_of(True, False))
    declare(
        "solver",
        "A Pyomo NLP solver for the model's optimum and the modified problem. By default the bundled one. "
        "Schemes that search over the inputs simulate the model themselves.",
        domain=_domain('the name of a solver, such as "ipopt"', lambda value: isinstance(value, str)),
    )
    declare(
        "solver_options",
        "Options for that solver.",
        domain=_domain("a dict", lambda value: isinstance(value, Mapping)),
    )
    declare(
        "simulator",
        "A function that gives starting values for the states of a stiff model.",
        domain=_domain("a function (inputs, parameters) -> {Var name: values}", callable),
    )
    declare("sipopt", "An ipopt_sens executable for local directions. By default they are found in process.")
    declare(
        "samples",
        "How many parameter values the global sensitivity averages over.",
        256,
        _domain("a positive whole number", lambda value: isinstance(value, Integral) and int(value) > 0),
    )
    declare(
        "sampling",
        "Scrambled Sobol points, the same on every call, or the largest tensor Gauss-Legendre rule within `samples`, "
        "which needs at least 2**n of them for n parameters.",
        "sobol",
        _one_of("sobol", "gauss"),
    )
    declare(
        "reoptimize",
        "Take each sample at its own optimum, multipliers and active set.",
        True,
        _one_of(True, False),
    )
    return config


@TransformationFactory.register(
    "ma.directional", doc="Directional modifier adaptation for real-time optimization."
)
class DirectionalTransformation(Transformation):
    """Prepare a model for modifier adaptation. `CONFIG` declares the options.

    One block, `ma`, is added:

    - mutable Params `zeroth_order[name]`, `first_order[name, input]`, `center[input]` and `radius`;
    - mutable Params `basis[input, j]` and `null_space[input, j]`, orthonormal in scaled inputs;
    - Vars `corrected[output]` and `carried[name]`, defined by `correction` and `accounting`;
    - `objective` and `limits[name]`, the modified objective and inequalities;
    - `trust_region` and `held[name]` (the active set as equalities), both off until a centre is set;
    - Vars `set_point[name]`, if inputs are Params, whose place they take;
    - Expressions `extra[name]` and `curvature`, zero unless a scheme adds terms.

    The block has the model's own names and units. The modifiers start at zero.
    If the transformation fails, the model is as it was.
    The original objective and plant limits are deactivated. Inputs are unfixed and given their bounds, and
    the bounds of measured Vars move to `limits`. `apply_to(model, reverse=token)` undoes all of it.
    """

    CONFIG = _declared_options()

    def _apply_to(self, model: Any, reverse: Any = None, **given: Any) -> Any:
        from pyomo_ma.modeling.block import block_of
        from pyomo_ma.modeling.building import remove_block

        if not reverse:
            _transform(model, _read_options(model, given))
            return ReverseTransformationToken(type(self), model, None, {"model": model})
        if isinstance(reverse, ReverseTransformationToken) and reverse.reverse_dict.get("model") is not model:
            raise ValueError("The token belongs to another model. For a copy, pass reverse=True.")
        remove_block(block_of(model))
        return None

    def _create_using(self, model: Any, **given: Any) -> Any:
        from pyomo_ma.modeling.options import in_copy

        # Slices and References do not survive cloning, so they are resolved on the original.
        options = given if given.get("reverse") else _read_options(model, given)
        copy = model.clone()
        moved = {key: in_copy(options.get(key), model, copy) for key in COMPONENT_OPTIONS}
        self._apply_to(copy, **{**options, **moved})
        return copy


DEFAULTS: dict[str, Any] = DirectionalTransformation.CONFIG.value()


def _read_options(model: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    from pyomo_ma.modeling.options import resolved

    config = DirectionalTransformation.CONFIG()
    if unknown := [name for name in given if name not in DEFAULTS]:
        raise ValueError(f"ma.directional has no option {', '.join(unknown)}. It has {', '.join(DEFAULTS)}.")
    for name, value in given.items():
        if value is None and name != "trust_region" and DEFAULTS[name] is not None:
            raise ValueError(f"{name} must be given a value, not None. Leave it out for {DEFAULTS[name]!r}.")
        try:
            config[name] = value
        except ValueError as error:  # Pyomo wraps the domain's message in four lines of its own
            raise ValueError(f"{name} {error.__context__}") from None
    options = config.value()
    unused = [name for name in GLOBAL_OPTIONS if options[name] != DEFAULTS[name]]
    if unused and options["sensitivity"] != "global":
        logger.warning('%s has no effect without sensitivity="global".', ", ".join(unused))
    return resolved(model, options)


def transform_again(model: Any, options: Mapping[str, Any]) -> None:
    """Replace the block of a transformed model by one with these options. If that fails, the old options hold again.

    The bounds that the user has given the inputs since the transformation are kept.
    """
    from pyomo_ma.modeling.building import remove_block, take_back_edited_bounds
    from pyomo_ma.nlp.pyomo_private import set_given_bounds

    old = model.ma.declaration
    edited = take_back_edited_bounds(old)
    remove_block(model.ma)
    try:
        _transform(model, _read_options(model, options))
    except BaseException:
        _transform(model, _read_options(model, old.options))
        model.ma.declaration.overruled = old.overruled
        raise
    finally:
        for var in model.ma.declaration.structure.inputs:
            if var.name in edited:
                set_given_bounds(var, *edited[var.name])


@working("transforming the model")
def _transform(model: Any, options: dict[str, Any]) -> None:
    """Add the block. If anything fails, the model is left as it was."""
    from pyomo_ma.modeling.building import build_block, remove_block
    from pyomo_ma.modeling.declaration import read_inputs
    from pyomo_ma.modeling.naming import entries
    from pyomo_ma.modeling.options import read_structure
    from pyomo_ma.modeling.reach_warnings import reach_warnings
    from pyomo_ma.modeling.set_points import as_variables, restore_parameters
    from pyomo_ma.problem.balances import balance_warnings
    from pyomo_ma.problem.bases import choose_bases
    from pyomo_ma.problem.directions import spectrum_of
    from pyomo_ma.problem.stakes import stakes_of

    with ExitStack() as undo:
        inputs, rewritten = as_variables(model, read_inputs(model, entries(options["inputs"])))
        undo.callback(restore_parameters, rewritten)
        structure = read_structure(model, inputs, options)
        block = build_block(model, structure, inputs, options, spectrum_of)
        block.declaration.rewritten = rewritten
        undo.callback(remove_block, block)
        choose_bases(block)
        messages = [*reach_warnings(block, stakes_of(block)), *balance_warnings(block)]
        undo.pop_all()
    for message in messages:
        logger.warning("%s", message)
