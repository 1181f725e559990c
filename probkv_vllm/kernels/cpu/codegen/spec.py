"""What a kernel is compiled for. To Numba a spec is a type, whose attributes are constants."""

from typing import Any, NamedTuple

from llvmlite import binding
from numba import types
from numba.core import config
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

LINE_BYTES = 64


def _cpu_features() -> list[str]:
    """Those that Numba compiles for, which a user can override."""
    chosen = config.CPU_FEATURES
    return (binding.get_host_cpu_features().flatten() if chosen is None else chosen).split(",")


FEATURES = _cpu_features()
NATIVE_LANES = 16 if "+avx512f" in FEATURES else 8 if "+avx" in FEATURES else 4
# SSE4a marks AMD's cores, the only ones on which these dot products have been measured to pay.
DOTS_BFLOAT16 = {"+avx512bf16", "+sse4a"} <= set(FEATURES)


class Spec(NamedTuple):
    dtype: str
    head_size: int
    lanes: int  # float32s in a register
    packing: int  # factors in an operand: see `operands`
    group: int = 1  # Only `decode` is specialised for it.
    fp8: str = ""  # the pool's type, where it is not the queries' `dtype`

    @property
    def itemsize(self) -> int:
        return 4 if self.dtype == "float32" else 2

    @property
    def row_bytes(self) -> int:
        """The size of a query or an output."""
        return self.head_size * self.itemsize

    @property
    def key_bytes(self) -> int:
        """The size of a key or a value in the pool."""
        return self.head_size if self.fp8 else self.row_bytes

    @property
    def operands(self) -> int:
        """In a key or a query."""
        return self.head_size // self.packing

    @property
    def row_lanes(self) -> int:
        """The widest vectors of which a row holds a whole number of pairs."""
        return min(self.lanes, (self.head_size & -self.head_size) // 2)

    @property
    def tile(self) -> int:
        """Entries that `decode` takes at once, while the next tile joins them in the L1 cache."""
        return 64 if self.key_bytes <= 128 else 32

    @property
    def panel(self) -> int:
        """Queries that `prefill`, `score` and `probe` multiply at once, one in a lane."""
        return 3 * self.lanes

    @property
    def band(self) -> int:
        """Tokens that a linear layer multiplies at once. One more would spill a register."""
        return 6 if self.lanes == 16 else 2

    @property
    def label(self) -> str:
        return "_".join(map(str, self))


class SpecType(types.Dummy):
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        super().__init__(f"Spec_{spec.label}")


register_model(SpecType)(models.OpaqueModel)


@infer_getattr
class _SpecAttributes(AttributeTemplate):
    key = SpecType

    def generic_resolve(self, spec_type: SpecType, name: str) -> Any:
        return types.int64


@lower_getattr_generic(SpecType)
def _spec_attribute(context: Any, builder: Any, spec_type: SpecType, value: Any, name: str) -> Any:
    return context.get_constant(types.int64, getattr(spec_type.spec, name))
