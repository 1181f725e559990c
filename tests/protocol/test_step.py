"""The workers' answers, on vLLM's own outputs."""

from types import SimpleNamespace

from vllm.v1.outputs import ModelRunnerOutput
from vllm.v1.worker.iteration_timing import _WithIterationRecords

from probkv_vllm.protocol.answers import ArenaSummary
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
