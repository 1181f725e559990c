"""The workers' answers, on vLLM's own outputs."""

import pickle
from types import SimpleNamespace

from vllm.distributed.kv_transfer.kv_connector.utils import KVOutputAggregator
from vllm.v1.outputs import KVConnectorOutput, ModelRunnerOutput
from vllm.v1.worker.iteration_timing import _WithIterationRecords

from probkv_vllm.protocol.answers import ArenaSummary, Entries
from probkv_vllm.protocol.step import answers_of, with_answers


def test_answers_ride_on_an_output_that_vllm_has_wrapped():
    """As it does on a GPU under --enable-logging-iteration-details."""
    pending = SimpleNamespace(get_output=lambda: ModelRunnerOutput(["request"], [[7]]))
    arrived = []
    later = with_answers(_WithIterationRecords(pending, ["record"]), {3: arrived.pop})
    arrived.append(summary := ArenaSummary([[5]], None))
    output = later.get_output()
    assert answers_of(output) == {3: summary}
    assert (output.sampled_token_ids, output.iteration_records) == ([[7]], ["record"])


def test_answers_survive_the_merging_of_all_workers_outputs_for_a_connector():
    """Two tensor-parallel ranks in each of two ranks of a pipeline. The third speaks for them."""
    done, summary = KVConnectorOutput(finished_sending={"sent"}), ArenaSummary([[5]], None)
    outputs = [ModelRunnerOutput(["request"], [[7]], kv_connector_output=done) for _ in range(4)]
    outputs[2] = with_answers(outputs[2], {3: lambda: summary})
    merged = KVOutputAggregator(4).aggregate(pickle.loads(pickle.dumps(outputs)), output_rank=2)
    assert answers_of(merged) == {3: summary}
    assert merged.kv_connector_output.finished_sending == {"sent"}


def test_a_pipelines_answer_has_every_ranks_layers_and_any_ranks_failure():
    first = ArenaSummary([[1]], 40, 0.5, Entries([[[7]]], [[[1]]], [[[0.0]]]))
    second = ArenaSummary([[2]], 41, 0.25, Entries([[[3, 9]]], [[[2, 1]]], [[[0.5, 0.0]]]), "Oh.")
    entries = Entries([[[7]], [[3, 9]]], [[[1]], [[2, 1]]], [[[0.0]], [[0.5, 0.0]]])
    whole = ArenaSummary([[1], [2]], None, 0.5, entries, "Oh.")
    assert ArenaSummary.of_pipeline([first, second]) == whole
    assert ArenaSummary.of_pipeline([first, first]).samples == 40
