"""Device code for tables with a row for each request, which name its tensors by their addresses.

One launch then serves any number of requests, with no copy to bring their tensors together.
"""

import triton
import triton.language as tl


@triton.jit
def record(table: tl.tensor, row: tl.tensor, fields: tl.constexpr) -> tuple[tl.tensor, ...]:
    """A row's fields. The compiler drops those that go unused."""
    start = table + row * fields
    values = ()  # type: tuple[tl.tensor, ...]
    for field in tl.static_range(fields):
        values += (tl.load(start + field),)
    return values


@triton.jit
def at(address: tl.tensor, element: tl.constexpr) -> tl.tensor:
    return address.to(tl.pointer_type(element))
