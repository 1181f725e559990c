"""The kernel benchmark's tables: a CPU's of speeds, and a GPU's of times beside vLLM's own."""

from collections.abc import Callable
from functools import partial

from probkv_vllm.tools.bench.attention import Measurement
from probkv_vllm.tools.tables import Table

_Cells = dict[str, Callable[[Measurement], str]]


def speeds(rows: list[Measurement], dtype: str) -> Table:
    cells: _Cells = {
        "KV heads × group × size": _shape,
        "packed": lambda m: f"{m.packed:.1f}",
        "paged": lambda m: f"{m.paged:.1f}",
        "gather + SDPA": lambda m: f"{m.gather_sdpa:.1f}",
        "memory read": lambda m: f"{m.memory_read:.1f}",
        "packed ÷ torch": lambda m: (
            f"{m.microseconds['gather_sdpa'] / m.microseconds['packed']:.1f}×"
        ),
        "packed ÷ read": lambda m: f"{m.packed / m.memory_read:.0%}",
        "2 threads, even": lambda m: f"{m.even_two_threads:.1f}",
        "uneven ÷ even": lambda m: f"{m.uneven_two_threads / m.even_two_threads:.0%}",
        "chained ÷ uneven": lambda m: f"{m.microseconds['uneven'] / m.microseconds['chained']:.0%}",
    }
    return _table(f"Decode attention on cpu, {dtype}, in GB/s of keys and values read", cells, rows)


def times(rows: list[Measurement], dtype: str) -> Table:
    rival, variants = rows[0].rival, [name for name in rows[0].microseconds if "=" in name]
    cells: _Cells = {
        "Rows × queries × entries": lambda m: " × ".join(f"{size:,}" for size in m.step),
        **({rival: partial(_time, "vllm")} if rival else {}),
        **{
            name: partial(_time, name)
            for name in ("paged", "packed", "uneven", "chained", "quantised", *variants, "score")
        },
        "memory read": lambda m: f"{m.microseconds['memory_read']:,.1f}",
    }
    title = f"Attention over {_shape(rows[0])} in {dtype}, in µs a layer"
    return _table(f"{title}, and as a multiple of {rival}'s" if rival else title, cells, rows)


def _time(name: str, row: Measurement) -> str:
    if name not in row.microseconds:
        return "–"
    own, rival = row.microseconds[name], row.microseconds.get("vllm")
    return f"{own:,.1f} ({own / rival:.2f}×)" if rival and name != "vllm" else f"{own:,.1f}"


def _shape(row: Measurement) -> str:
    return f"{row.kv_heads} × {row.group} × {row.head_size}"


def _table(title: str, cells: _Cells, rows: list[Measurement]) -> Table:
    return Table(title, {heading: list(map(cell, rows)) for heading, cell in cells.items()})
