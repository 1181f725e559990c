"""Why a request did not get all of the compression that applied to it."""

from enum import StrEnum
from typing import NamedTuple


class ReasonCode(StrEnum):
    """The report's `reason_code`, and a label of the metrics. These never change their meaning."""

    SHORT_PROMPT = "short_prompt"
    NOTHING_TO_EVICT = "nothing_to_evict"
    WITHIN_BUDGET = "within_budget"
    UNDER_CAP = "under_cap"
    FREES_NO_BLOCK = "frees_no_block"
    DOES_NOT_FIT = "does_not_fit"
    UNSUPPORTED_REQUEST = "unsupported_request"
    UNSUITED_OPTION = "unsuited_option"
    PROPOSAL_FAILED = "proposal_failed"
    METHOD_CHANGED = "method_changed"
    BUDGET_RAISED = "budget_raised"
    ENOUGH_MEMORY = "enough_memory"
    SHARED_PREFIX = "shared_prefix"


class Reason(NamedTuple):
    code: ReasonCode
    text: str
