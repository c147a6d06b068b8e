"""Decide when an explicit H is worth factorising."""

from .._engines.subspace.spaces import Spaces
from .._linalg.cholesky import Price, price
from .._linalg.lazy import lazy
from .._linalg.operators import Operator

# All empirical. Up to this n, an eigendecomposition beats a few Lanczos steps.
SMALL_ORDER = 32
# Where the shift and λ₁ are both under this share of ‖H‖, products are likely to crawl.
_ILL_CONDITIONED = 1e-3
# A dense factorisation is then tried this many times sooner.
_HASTE = 8
# The fewest products before a factorisation. Pricing a sparse one takes some fifty.
_LEAST_DENSE, _LEAST_SPARSE, _LEAST_SPARSE_CRAWLING = 64, 1000, 200


class Budget:
    """Factorise once the products have cost about as much as that would.

    `spare` vectors of length n are free. `habit`: the last subproblem was factorised.
    """

    def __init__(self, H: Operator, spare: int, habit: bool) -> None:
        self._H, self._spare, self._habit = H, spare, habit

    def due(self, spaces: Spaces, multiplier: float) -> bool:
        H = self._H
        if H.count < _LEAST_DENSE / _HASTE:
            return False
        level = max(abs(multiplier), abs(spaces.lowest()))
        crawl = self._habit or level < _ILL_CONDITIONED * H.norm
        if H.storage == "dense":
            spent = H.count * (_HASTE if crawl else 1)
            due = spent >= max(self._price.steps, _LEAST_DENSE)
        else:
            least = _LEAST_SPARSE_CRAWLING if crawl else _LEAST_SPARSE
            due = H.count >= least and H.count >= self._price.steps
        return due and self._price.vectors <= self._spare - spaces.stored

    @lazy
    def _price(self) -> Price:
        assert self._H.matrix is not None
        return price(self._H.matrix)
