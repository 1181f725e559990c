"""A probe that fails only when a restart would help.

vLLM's /health passes while the engine hangs, and its /health_generate fails while the engine
sleeps or is paused. The engine answers between two steps, so a queue does not delay it.
"""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from vllm.v1.engine.exceptions import EngineDeadError, EngineSleepingError, EngineUnhealthyError

from probkv_vllm.engine.config import is_selected

LIVENESS = "/health_live"

router = APIRouter()


@router.get(LIVENESS, include_in_schema=False)
async def health_live(request: Request, timeout_s: Annotated[float, Query(gt=0)] = 120) -> Response:
    """`timeout_s` is the longest that one step may take."""
    state = request.app.state
    if not is_selected(state.vllm_config):
        raise HTTPException(404)
    try:
        if state.engine_client:  # A server that only renders has none.
            await state.engine_client.check_health_generate(timeout_s)
    except EngineSleepingError:
        pass  # It was the engine itself that said so.
    except (EngineDeadError, EngineUnhealthyError) as error:
        raise HTTPException(503, str(error)) from None
    return Response()
