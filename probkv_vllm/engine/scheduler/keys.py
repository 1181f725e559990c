"""Names what a compressed request computes, so that only a request that agrees with it finds it."""

from collections.abc import Callable
from hashlib import sha256

from vllm.utils.hashing import sha256_cbor
from vllm.v1.core.kv_cache_utils import generate_block_hash_extra_keys
from vllm.v1.request import Request

from probkv_vllm.planning.plan import Plan
from probkv_vllm.planning.spans import within


class Digests:
    """Of a plan's evictions. Each stands for one and for all before it, but for no tokens."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._known: list[bytes] = []

    def __getitem__(self, number: int) -> bytes:
        while len(self._known) <= number:
            eviction = self.plan.evictions[len(self._known)]
            protected = within(eviction.protected, eviction.tail_start, eviction.point)
            fields = vars(eviction) | {"spec": vars(eviction.spec), "protected": protected}
            self._known.append(sha256_cbor(fields | {"earlier": self._known[-1:]}))
        return self._known[number]


class CacheKeys:
    """Entries computed after an eviction are approximate. So from the block that holds its point
    on, the request's block hashes mix it in, and its tail is cached where no plain request looks.
    """

    def __init__(self, request: Request, digests: Digests) -> None:
        self._digests, self.plan = digests, digests.plan
        self._size = self.plan.geometry.block_size
        self._hasher: Callable[[Request], list[bytes]] = request._block_hasher
        self.plain_hashes: list[bytes] = request.block_hashes
        self._arena_keys: list[bytes] = []
        request.block_hashes = self._mixed(first=0)
        request._block_hasher = self._hash_new_blocks

    @staticmethod
    def of(request: Request) -> "CacheKeys | None":
        """Those that it hashes by, which it keeps when it has finished."""
        keys = getattr(request._block_hasher, "__self__", None)
        return keys if isinstance(keys, CacheKeys) else None

    def remove(self, request: Request) -> None:
        """Its hashes are plain again."""
        request.block_hashes, request._block_hasher = self.plain_hashes, self._hasher

    def knows(self, request: Request, point: int) -> bool:
        """Whether the tokens up to there exist. With a draft model, hashes lag a token behind."""
        return point <= request.num_tokens and point // self._size <= len(self.plain_hashes)

    def arena(self, request: Request, wanted: int) -> bytes:
        """The key of the arena with this number, whose tokens must be known."""
        lora = request.lora_request
        for number in range(len(self._arena_keys), wanted + 1):
            point = self.plan.evictions[number].point
            full_blocks, rest = divmod(point, self._size)
            fields = {
                "evictions": self._digests[number],
                "blocks": self.plain_hashes[full_blocks - 1] if full_blocks else None,
                "tokens": list(request.all_token_ids[point - rest : point]),
                # The tokens of one image are the same as another's.
                "media": generate_block_hash_extra_keys(request, point - rest, point, 0)[0],
                # Block hashes cover these two, but a prefix shorter than a block has no hash.
                "salt": request.cache_salt,
                "adapter": lora and (lora.lora_name, lora.lora_path),
            }
            self._arena_keys.append(sha256_cbor(fields))
        return self._arena_keys[wanted]

    def _hash_new_blocks(self, request: Request) -> list[bytes]:
        """vLLM's hasher goes on from the request's last hash, which has to be the plain one."""
        if request.num_tokens < (len(request.block_hashes) + 1) * self._size:
            return []
        mixed, request.block_hashes = request.block_hashes, self.plain_hashes
        self.plain_hashes += self._hasher(request)
        request.block_hashes = mixed
        return self._mixed(first=len(mixed))

    def _mixed(self, first: int) -> list[bytes]:
        hashes, evictions = self.plain_hashes[first:], self.plan.evictions
        for index, plain in enumerate(hashes):
            if passed := evictions.up_to((first + index + 1) * self._size - 1):
                hashes[index] = sha256(plain + self._digests[passed - 1]).digest()
        return hashes
