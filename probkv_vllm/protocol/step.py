"""How orders reach the workers, and their answers the scheduler, on vLLM's own messages."""

from dataclasses import dataclass, field, fields

from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.outputs import ModelRunnerOutput

from probkv_vllm.protocol.orders import Orders
from probkv_vllm.protocol.report import ArenaSummary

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


def with_answers(output: ModelRunnerOutput, answers: dict[int, ArenaSummary]) -> ModelRunnerOutput:
    """A copy, as vLLM's class has no room for another attribute."""
    values = {each.name: getattr(output, each.name) for each in fields(output)}
    return _AnsweredOutput(**values, answers=answers)


def answers_of(output: ModelRunnerOutput) -> dict[int, ArenaSummary]:
    """By ticket."""
    return output.answers if isinstance(output, _AnsweredOutput) else {}
