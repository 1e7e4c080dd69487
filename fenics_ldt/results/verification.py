"""The result of `verify`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Verification:
    """True if it passed. An order is infinite where the remainder is a rounding error throughout."""

    gradient_order: float
    hessian_order: float
    asymmetry: float
    passed: bool

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return (
            f"gradient: order {self.gradient_order:.2f} (2 wanted); Hessian: order {self.hessian_order:.2f} "
            f"(3 wanted), asymmetry {self.asymmetry:.1e}; {'passed' if self.passed else 'FAILED'}"
        )
