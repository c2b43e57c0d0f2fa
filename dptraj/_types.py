"""The array types of the annotations.

Axes have the same names throughout: M pieces, K coefficients a piece, D dimensions, N points,
P polytopes of F faces, and s for the order of the minimised derivative. ``*batch`` stands for the
axes that `jax.vmap` puts in front. Wherever an `ArrayLike` is taken, so are nested lists.
"""

from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Real

# A record's arrays stay in NumPy where JAX's float32 default would round them. Type checkers are
# told of JAX's alone, or every use of a field would need a cast.
if TYPE_CHECKING:
    Array: TypeAlias = jax.Array
else:
    Array = jax.Array | np.ndarray | np.number | np.bool_

Scalar: TypeAlias = Real[ArrayLike, ""]

# Whether input is sound: True if that is known already, else a traced scalar.
Flag: TypeAlias = bool | jax.Array
