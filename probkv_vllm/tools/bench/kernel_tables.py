"""The kernel benchmark's tables: a CPU's of speeds, and a GPU's of times beside vLLM's own."""

from probkv_vllm.tools.bench.attention import Measurement
from probkv_vllm.tools.tables import Table


def speeds(rows: list[Measurement], dtype: str) -> Table:
    columns = {
        "KV heads × group × size": [_shape(m) for m in rows],
        "packed": [f"{m.packed:.1f}" for m in rows],
        "paged": [f"{m.paged:.1f}" for m in rows],
        "gather + SDPA": [f"{m.gather_sdpa:.1f}" for m in rows],
        "memory read": [f"{m.memory_read:.1f}" for m in rows],
        "packed ÷ torch": [f"{_speedup(m, 'packed', over='gather_sdpa'):.1f}×" for m in rows],
        "packed ÷ read": [f"{m.packed / m.memory_read:.0%}" for m in rows],
        "2 threads, even": [f"{m.even_two_threads:.1f}" for m in rows],
        "uneven ÷ even": [f"{m.uneven_two_threads / m.even_two_threads:.0%}" for m in rows],
        "chained ÷ uneven": [f"{_speedup(m, 'chained', over='uneven'):.0%}" for m in rows],
    }
    return Table(f"Decode attention on cpu, {dtype}, in GB/s of keys and values read", columns)


def times(rows: list[Measurement], dtype: str) -> Table:
    rival, variants = rows[0].rival, [name for name in rows[0].microseconds if "=" in name]
    ours = ("paged", "packed", "uneven", "chained", "quantised", *variants, "score")
    columns = {
        "Rows × queries × entries": [" × ".join(f"{size:,}" for size in m.step) for m in rows],
        **({rival: [_time("vllm", m) for m in rows]} if rival else {}),
        **{name: [_time(name, m) for m in rows] for name in ours},
        "memory read": [f"{m.microseconds['memory_read']:,.1f}" for m in rows],
    }
    title = f"Attention over {_shape(rows[0])} in {dtype}, in µs a layer"
    return Table(f"{title}, and as a multiple of {rival}'s" if rival else title, columns)


def _speedup(row: Measurement, name: str, over: str) -> float:
    return row.microseconds[over] / row.microseconds[name]


def _time(name: str, row: Measurement) -> str:
    if name not in row.microseconds:
        return "–"
    own, rival = row.microseconds[name], row.microseconds.get("vllm")
    return f"{own:,.1f} ({own / rival:.2f}×)" if rival and name != "vllm" else f"{own:,.1f}"


def _shape(row: Measurement) -> str:
    return f"{row.kv_heads} × {row.group} × {row.head_size}"
