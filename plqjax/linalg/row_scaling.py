"""Any design, with each row multiplied by a factor."""

from jaxtyping import Array, Float

from .design import Design, Explicit


def scale_rows(design: Design, factor: Float[Array, " m"]) -> Design:
    return design.scale_rows(factor) if isinstance(design, Explicit) else _Scaled(design, factor)


class _Scaled(Design):
    design: Design
    factor: Float[Array, " m"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape

    def mv(self, x: Array) -> Array:
        return self.factor * self.design.mv(x)

    def rmv(self, u: Array) -> Array:
        return self.design.rmv(self.factor * u)

    def gram(self, d: Array, signed: bool = False) -> Array:
        return self.design.gram(self.factor**2 * d, signed)

    def gram_diagonal(self, d: Array) -> Array:
        return self.design.gram_diagonal(self.factor**2 * d)
