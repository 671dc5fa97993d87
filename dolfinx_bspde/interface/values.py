"""A terminal or initial value that is given as a field, not as a callable."""

import ufl

from ..support.callables import UserFunction
from ..support.errors import InputError
from .types import Value


def as_callable(role: str, value: Value, components: int) -> tuple[UserFunction, dict[str, object]]:
    """The callable, and the coefficient through which it gets any field."""
    if isinstance(value, list | tuple) and any(hasattr(v, "ufl_shape") for v in value):
        value = ufl.as_vector(value)
    if not hasattr(value, "ufl_shape"):
        return value, {}  # type: ignore[return-value]
    if value.ufl_shape not in [(components,), *[()] * (components == 1)]:
        raise InputError(
            f"{role} has shape {value.ufl_shape}, but the equation has {components} components."
        )
    return lambda _given: _given, {"_given": value}
