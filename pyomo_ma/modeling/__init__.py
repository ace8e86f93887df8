"""Read the user's Pyomo model, and add the modified problem to it as the block `ma`.

Nothing in this package solves the model. The transformation goes through three stages:

1. It reads the options. `declaration` turns the user's spellings into components, `options`, `resolution` and
   `overshoot` check them against the model, `naming` and `units` read the plant's own names and units, the latter
   by the table in `plant_units`, and `set_points` puts a Var in the place of each Param that is an input.
2. It analyses the model. `equations` matches each state with an equality, `copies` finds the other names of
   each measured quantity, `conversions` the states that it gives in other units, and `flow` follows the
   measurements to the cost and the limits. `balances` finds what ties the measurements together. `analysis` runs
   these steps and returns a `structure.Structure`. `reach_warnings` tells the user what stays uncorrected.
3. It builds the block. `building` adds and removes it, `consistency` gives its components their units, and
   `block` defines its class.

Later layers use `edits` and `upstream` to inspect a transformed model. `formulas`, `graphs`, `linear`
and `unit_factors` are tools for the second stage.

Terms:
    input: A set point of the plant, and so a decision variable of the optimization.
    state: A free Var, other than an input, that the model's equalities determine.
    output: A Var, named Expression, objective or inequality that the plant measures.
    limit: An inequality, or the bounds of a Var, that the plant must meet and the model may misjudge.
    component: One member of a Pyomo component, which Pyomo calls component data, such as `m.flow[2]`.

Sets and dicts of components are keyed by `id`, because Pyomo's variables are not hashable and their `==` builds an
expression.
"""
