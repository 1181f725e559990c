"""Another package's proposals, which the tests install."""

from vllm.distributed import get_tensor_model_parallel_rank

from probkv_vllm.proposals import Proposal, Reads


class ValueSpread(Proposal, name="value_spread"):
    """Values far from their head's mean are the hardest to stand in for."""

    reads = Reads.VALUES

    def log_score(self, entries):
        mean = entries.values.sum(-2, keepdim=True) / entries.lengths[..., None]
        return (entries.values - mean).norm(dim=-1).log()


class Fickle(Proposal, name="fickle"):
    """It passes the trial at start-up, and fails on a real prompt."""

    def log_score(self, entries):
        if entries.tokens > 100:
            raise RuntimeError("too many")
        return entries.attention.log()


class OneSided(Proposal, name="one_sided"):
    """By the prompt's length, the second rank fails, skips the call that joins them, or is fine."""

    def log_score(self, entries):
        if entries.tokens >= 100 and get_tensor_model_parallel_rank():
            if entries.tokens >= 200:
                raise RuntimeError("too many")
            return entries.attention.log()
        return (
            entries.all_heads(entries.attention).mean(1, keepdim=True).log() + 0 * entries.attention
        )
