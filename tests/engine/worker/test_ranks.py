"""What the ranks of a pipeline say to one another. Here each is a thread, over real gloo groups."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from functools import partial
from threading import Event

import pytest
import torch
import torch.distributed as dist
from vllm.distributed.utils import init_gloo_process_group
from vllm.sequence import IntermediateTensors

from probkv_vllm.engine.worker.pipeline import SplitPipeline
from probkv_vllm.protocol.answers import ArenaSummary

RANKS, PATIENCE = 3, 20


@pytest.fixture
def ranks(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    # These groups are in no world.
    monkeypatch.setattr(dist.distributed_c10d, "get_global_rank", lambda group, rank: rank)
    store, timeout = dist.HashStore(), timedelta(seconds=PATIENCE)

    def connect(rank):
        groups = [
            init_gloo_process_group(dist.PrefixStore(name, store), rank, RANKS, timeout)
            for name in ("passes", "answers")
        ]
        return SplitPipeline(*groups, torch.device("cpu"), speaks=True)

    with ThreadPoolExecutor(RANKS) as threads:
        return list(threads.map(connect, range(RANKS)))


def answering(pipeline, ticket, ready=lambda: None):
    def answer():
        ready()
        return ArenaSummary([[ticket, pipeline.rank]], None, 0.0)

    return pipeline.join(lambda: {ticket: answer})


def fail(*_):
    raise MemoryError("no room")


def test_each_rank_can_finish_several_steps_before_the_next_begins_any(ranks):
    """Were one to wait for a later rank, this single thread would hang."""
    seen, answers = [], {}

    def layers(rank, step, buffer, hidden):
        seen.append(hidden and hidden["x"].item())
        return IntermediateTensors({"x": buffer.fill_(10 * rank + step)})

    for pipeline in ranks:
        buffer = torch.zeros(1)
        for step in range(3):
            pipeline.pass_through(partial(layers, pipeline.rank, step, buffer))
            answers |= answering(pipeline, step)
    assert seen == [None, None, None, 0, 1, 2, 10, 11, 12]
    kept = [answers[step]().kept_per_head for step in range(3)]
    assert kept == [[[step, rank] for rank in range(RANKS)] for step in range(3)]


def test_a_slow_device_holds_up_no_worker(ranks):
    done = Event()
    *earlier, last = (answering(each, 7, partial(done.wait, PATIENCE)) for each in ranks)
    with ThreadPoolExecutor(1) as output_thread:
        summary = output_thread.submit(last[7])
        with pytest.raises(TimeoutError):
            summary.result(0.1)
        done.set()
    assert earlier == [{}, {}]
    assert summary.result().kept_per_head == [[7, 0], [7, 1], [7, 2]]


def test_an_eviction_that_fails_on_an_earlier_rank_fails_the_last_ones_output(ranks):
    answering(ranks[0], 1)
    with pytest.raises(MemoryError):
        ranks[1].join(fail)
    with pytest.raises(RuntimeError, match="On rank 1 of the pipeline: no room"):
        answering(ranks[2], 1)[1]()


def test_a_pass_that_fails_on_the_first_rank_fails_on_the_others(ranks):
    with pytest.raises(MemoryError):
        ranks[0].pass_through(fail)
    for pipeline in ranks[1:]:
        with pytest.raises(RuntimeError, match="failed on an earlier rank"):
            pipeline.pass_through(lambda hidden: hidden)
