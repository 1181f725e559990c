"""What a server stored in its quantised arenas, and the check of an answer against that."""

from base64 import b64decode, b64encode
from collections import defaultdict
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch


class Recorder:
    """A worker extension. Between its two calls, it copies each quantised arena as it is packed."""

    def record_arenas(self):
        self._recorded, evict_all = [], self._store.evict_all

        def recording(orders, indices, pool, waiting):
            answers = evict_all(orders, indices, pool, waiting)
            arenas = (self._store._chains[request][-1] for request in orders)
            self._recorded += [
                (pool.entries.flatten(1).view(torch.uint8)[arena.blocks], arena.lengths)
                for arena in arenas
                if arena.bits
            ]
            return answers

        self._store.evict_all = recording

    def recorded_arenas(self):
        del self._store.evict_all
        pool, shard = self._builder.pool, self._shard()
        arenas = [
            (len(blocks), b64encode(blocks.cpu().numpy()).decode(), lengths.tolist())
            for blocks, lengths in self._recorded
        ]
        first = shard.layers.start, shard.heads.start
        return {"first": first, "basis": pool.basis.tolist(), "arenas": arenas}


@contextmanager
def recording(server):
    """Around one quantised request. Afterwards, by (layer, head), each of its arenas' runs."""
    runs = defaultdict(list)
    server.post("/collective_rpc", {"method": "record_arenas"}).raise_for_status()
    try:
        yield runs
    finally:
        ranks = server.post("/collective_rpc", {"method": "recorded_arenas"}).json()["results"]
    for rank in ranks:
        first_layer, first_head = rank["first"]
        for arena in rank["arenas"]:
            for (layer, head), run in _runs(*arena, np.array(rank["basis"])):
                runs[first_layer + layer, first_head + head].append(run)


def _runs(count, text, lengths, basis):
    from tests.support import decoder  # A worker has no need of SciPy.

    blocks = np.frombuffer(b64decode(text), np.uint8).reshape(count, -1)
    codes, positions, log_weights = decoder.read(blocks, basis.shape[-1])
    ends = np.cumsum(lengths).reshape(basis.shape[:2])
    for head, end in np.ndenumerate(ends):
        own = slice(end - lengths[head[0]][head[1]], end)
        decoded = decoder.decode(*(field[own] for field in codes), basis[head])
        yield head, (positions[own].tolist(), decoded, log_weights[own], torch.tensor(basis[head]))


def stored(runs, slack=1e-3):
    """For the reference's `quantised`. Each entry is also compared with the exact one, in every
    arena that holds it."""
    return partial(_stored, runs, slack)


def _stored(runs, slack, layer, exact):
    from tests.support import decoder

    found = torch.full_like(exact, torch.nan)
    for head in range(len(exact)):
        for positions, decoded, _, basis in runs[layer, head]:
            assert decoder.within_steps(decoded, exact[head, positions], basis, slack)
            earlier, new = found[head, positions], decoded.entries.to(found)
            assert (earlier.isnan() | earlier.isclose(new)).all(), "it has changed since"
            found[head, positions] = new
    return found.nan_to_num()
