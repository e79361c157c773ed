"""The components' covariance, a sum of one block for each study: two cells covary only if they share one.

`Blocks` keeps those apart, so that memory follows them. `Dense` adds them into a matrix, for the few cells
of a simulation and for the bootstrap, whose covariance has no zeros. Both have the same methods.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from scipy.sparse import coo_array, csr_array

NOWHERE = 2**30  # the place of a block's row that belongs to no component


def _scaled(blocks: Array, factors: Array) -> Array:
    """A factor of zero also clears what is not a number."""
    left, right = factors[..., :, None], factors[..., None, :]
    return jnp.where((left == 0) | (right == 0), 0, blocks * left * right)


class Dense(NamedTuple):
    matrix: Array

    def plus(self, places: Array, blocks: Array) -> "Dense":
        """Add each of the `blocks` at the components that a row of `places` lists.

        Where a row lists a component twice, one of the two must hold zeros.
        """
        return Dense(self.matrix.at[places[:, :, None], places[:, None, :]].add(blocks, mode="drop"))

    def diagonal(self) -> Array:
        return jnp.diag(self.matrix)

    def scaled(self, factors: Array) -> "Dense":
        return Dense(_scaled(self.matrix, factors))

    def beside(self, other: "Dense") -> "Dense":
        """With more components, which are independent of these."""
        return Dense(block_diag(self.matrix, other.matrix))

    def sparse(self) -> csr_array:
        return csr_array(np.asarray(self.matrix))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    size: int = field(metadata={"static": True})
    parts: tuple[tuple[Array, Array], ...] = ()

    def plus(self, places: Array, blocks: Array) -> "Blocks":
        return Blocks(self.size, (*self.parts, (places, blocks)))

    def diagonal(self) -> Array:
        total = jnp.zeros(self.size)
        for places, blocks in self.parts:
            total = total.at[places].add(jnp.diagonal(blocks, axis1=1, axis2=2), mode="drop")
        return total

    def scaled(self, factors: Array) -> "Blocks":
        parts = ((at, _scaled(blocks, factors.at[at].get(mode="clip"))) for at, blocks in self.parts)
        return Blocks(self.size, tuple(parts))

    def beside(self, other: "Blocks") -> "Blocks":
        moved = ((places + self.size, blocks) for places, blocks in other.parts)
        return Blocks(self.size + other.size, (*self.parts, *moved))

    def sparse(self) -> csr_array:
        total = csr_array((self.size, self.size))
        for places, blocks in jax.device_get(self.parts):
            real = places < self.size
            kept = real[:, :, None] & real[:, None, :] & (blocks != 0)
            at = (np.broadcast_to(side, kept.shape)[kept] for side in (places[:, :, None], places[:, None]))
            total += coo_array((blocks[kept], tuple(at)), total.shape).tocsr()
        return total


Covariance = Dense | Blocks


def of_contrasts(cov: Any, plus: Any, minus: Any) -> Any:
    """From a matrix, dense or sparse, that of the components at `plus` less any at `minus`."""
    among = cov[plus][:, plus]
    if minus is not None:
        cross = cov[plus][:, minus]
        among = among + cov[minus][:, minus] - cross - cross.T
    return (among + among.T) / 2
