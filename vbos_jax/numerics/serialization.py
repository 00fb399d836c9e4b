"""Telling `jax.export` and flax how to store the library's pytrees."""

import dataclasses
import functools
import json
import sys
from typing import Any

import jax

# Of the static fields inside a serialised export. In 1, a `Linear` kept the shapes that it was
# given only if they suited an episodic MDP. In 2 it also keeps those that suit a discounted one.
FORMAT_VERSION = 2


class _AnyShapes(str):
    """For a format 1 `Linear` that kept no shapes. Its program never reads them, so any match."""

    def __eq__(self, other: object) -> bool:
        return other is None or isinstance(other, str)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def register_for_export(cls: type) -> None:
    """Lets an `Exported` that takes or returns this class be serialised."""
    name = f"{cls.__module__}.{cls.__qualname__}"

    def to_bytes(static_fields: tuple[Any, ...]) -> bytes:
        try:
            return json.dumps([FORMAT_VERSION, *static_fields]).encode()
        except TypeError:
            raise TypeError(
                f"A {cls.__name__} holds a function, which cannot be serialised. Export a function "
                "that takes its arrays, and builds it inside."
            ) from None

    def from_bytes(stored: bytes) -> tuple[Any, ...]:
        version, *static_fields = json.loads(stored)
        if version not in range(1, FORMAT_VERSION + 1):
            raise ValueError(f"This {cls.__name__} has format {version}: it needs a newer vbos_jax")
        if (version, cls.__name__, static_fields) == (1, "Linear", [None]):
            return (_AnyShapes(),)
        return tuple(static_fields)

    jax.export.register_pytree_node_serialization(
        cls, serialized_name=name, serialize_auxdata=to_bytes, deserialize_auxdata=from_bytes
    )


def register_with_flax(cls: type) -> None:
    """Lets `flax.serialization` store this class, once the user has imported flax."""
    if hasattr(sys.modules.get("flax.serialization"), "to_bytes"):
        _register_with_flax(cls)


@functools.cache
def _register_with_flax(cls: type) -> None:
    flax = sys.modules["flax.serialization"]
    names = [field.name for field in dataclasses.fields(cls) if not field.metadata.get("static")]

    def save(node: Any) -> dict[str, Any]:
        return {name: flax.to_state_dict(getattr(node, name)) for name in names}

    def restore(node: Any, stored: dict[str, Any]) -> Any:
        if set(stored) != set(names):
            raise ValueError(f"A {cls.__name__} has the fields {names}, but got {list(stored)}")
        fields = {x: flax.from_state_dict(getattr(node, x), stored[x], name=x) for x in names}
        return node._replace(**fields)

    try:
        flax.register_serialization_state(cls, save, restore)
    except ValueError:  # the user has registered it, and their format has to stay
        return
