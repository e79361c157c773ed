"""NumPyro's distributions as arguments of a kept kernel. Their own leaves change order between processes."""

from dataclasses import dataclass, field
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Packed:
    kind: Any = field(metadata={"static": True})
    fixed: tuple[tuple[str, Any], ...] = field(metadata={"static": True})
    parameters: dict[str, Any]


def _is_distribution(value: Any) -> bool:
    return type(value).__module__.startswith("numpyro.") and hasattr(value, "gather_pytree_data_fields")


def packed(tree: Any) -> Any:
    """The tree, with each distribution's parts in the order of their names."""

    def pack(value: Any) -> Any:
        if not _is_distribution(value):
            return value
        kind, (parameters, fixed) = type(value), value.tree_flatten()
        names = kind.gather_pytree_data_fields(), kind.gather_pytree_aux_fields()
        if tuple(map(len, names)) != (len(parameters), len(fixed or ())):
            return value  # it is flattened in a way of its own
        by_name = dict(zip(names[0], parameters, strict=True))
        return _Packed(kind, tuple(sorted(zip(names[1], fixed, strict=True))), packed(by_name))

    return jax.tree.map(pack, tree, is_leaf=_is_distribution)


def unpacked(tree: Any) -> Any:
    def unpack(value: Any) -> Any:
        if not isinstance(value, _Packed):
            return value
        kind, fixed, parameters = value.kind, dict(value.fixed), unpacked(value.parameters)
        return kind.tree_unflatten(
            tuple(fixed[name] for name in kind.gather_pytree_aux_fields()),
            tuple(parameters[name] for name in kind.gather_pytree_data_fields()),
        )

    return jax.tree.map(unpack, tree, is_leaf=lambda value: isinstance(value, _Packed))
