"""How orders reach the workers, and their answers the scheduler, on vLLM's own messages."""

from dataclasses import dataclass, field, fields
from typing import Any

from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.outputs import AsyncModelRunnerOutput, ModelRunnerOutput

from probkv_vllm.protocol.answers import Answer, ArenaSummary
from probkv_vllm.protocol.orders import Orders

_ATTRIBUTE = "probkv_orders"
_NO_ORDERS = Orders()


def send_orders(step: SchedulerOutput, orders: Orders) -> None:
    if orders != _NO_ORDERS:
        setattr(step, _ATTRIBUTE, orders)


def orders_of(step: SchedulerOutput) -> Orders:
    return getattr(step, _ATTRIBUTE, _NO_ORDERS)


@dataclass
class _AnsweredOutput(ModelRunnerOutput):
    answers: dict[int, ArenaSummary] = field(default_factory=dict)


@dataclass
class _AnsweredLater(AsyncModelRunnerOutput):
    output: AsyncModelRunnerOutput
    answers: dict[int, Answer]

    def get_output(self) -> ModelRunnerOutput:
        return with_answers(self.output.get_output(), self.answers)

    def get_kv_connector_output(self) -> Any:
        return self.output.get_kv_connector_output()


def with_answers(
    output: ModelRunnerOutput | AsyncModelRunnerOutput, answers: dict[int, Answer]
) -> Any:
    """A copy, as vLLM's class has no room for another attribute."""
    if isinstance(output, AsyncModelRunnerOutput):
        return _AnsweredLater(output, answers)
    values = {each.name: getattr(output, each.name) for each in fields(output)}
    return _AnsweredOutput(**values, answers={ticket: get() for ticket, get in answers.items()})


def answers_of(output: ModelRunnerOutput) -> dict[int, ArenaSummary]:
    """By ticket."""
    return output.answers if isinstance(output, _AnsweredOutput) else {}
