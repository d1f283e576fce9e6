"""Names for values whose layout is their owner's to choose, so that a signature says which one it takes.

A type checker lets any value pass for these. Where the layout is fixed, write the real type. This imports no JAX.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

# An array, or tuples, dicts and modules of arrays, nested to any depth.
PyTree: TypeAlias = Any
# What a process or a volatility model carries from one step to the next.
State: TypeAlias = PyTree
# What a process shows an asset in one step, such as a price or a dict of prices.
Observation: TypeAlias = PyTree
# The same along a leading axis of steps. Those of several paths have the axes (step, ..., path).
Observations: TypeAlias = PyTree
# What is known in advance, such as a calendar: of all steps along a leading axis, or one step's slice of that.
Inputs: TypeAlias = PyTree
# The real numbers that describe an asset's move, such as its MWh: of one move, or of each in a table.
Terms: TypeAlias = PyTree

# A value as a user gave it, in a case, a file or an argument, before it is checked.
Unchecked: TypeAlias = Any
# A case or one of its tables, as TOML reads it, before it is checked.
CaseTable: TypeAlias = Mapping[str, Unchecked]
# What JSON can hold, such as a result or a saved model.
Document: TypeAlias = dict[str, Any]
# Arguments by name, to be passed on with `**`.
Keywords: TypeAlias = dict[str, Any]
