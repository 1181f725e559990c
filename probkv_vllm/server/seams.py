"""What the frontend patches or reads in vLLM. `compat.py` has the patches."""

from probkv_vllm.seams import Seams

_OPENAI = "vllm.entrypoints.openai"
_HANDLER = ("engine_client", "models", "renderer", "enable_prompt_tokens_details")
_CHAT = "conversations, chat_params, tok_params"

SEAMS: Seams = {
    "vllm.v1.engine.input_processor:InputProcessor": [
        "__init__(vllm_config)",
        "process_inputs(request_id, prompt, params)",
        "renderer",
        "vllm_config",
    ],
    "vllm.v1.engine.core_client:MPClient": ["_apply_ready_response(payload)", "vllm_config"],
    "vllm.v1.engine.async_llm:AsyncLLM": [
        "generate(prompt, sampling_params)",
        "check_health_generate(timeout_s)",
        "input_processor",
    ],
    "vllm.v1.engine.exceptions": ["EngineDeadError", "EngineSleepingError", "EngineUnhealthyError"],
    "vllm.renderers.base:BaseRenderer": [
        f"render_chat({_CHAT})",
        f"render_chat_async({_CHAT})",
        "render_messages(messages, params)",
        "tokenize_prompt(prompt, params)",
        "_executor",
        "config",
    ],
    "vllm.v1.engine.output_processor:OutputProcessor": [
        "process_outputs(engine_core_outputs)",
        "update_scheduler_stats(scheduler_stats)",
        "request_states",
    ],
    "vllm.v1.engine.output_processor:RequestState": ["_new_completion_output()"],
    "vllm.outputs:RequestOutput": ["add(next_output, aggregate)"],
    "vllm.outputs:CompletionOutput": ["finished()"],
    "vllm.entrypoints.generate.beam_search.offline:BeamSearchOfflineMixin": ["beam_search()"],
    f"{_OPENAI}.chat_completion.serving:OpenAIServingChat": [
        "create_chat_completion(request)",
        *_HANDLER,
    ],
    f"{_OPENAI}.chat_completion.batch_serving:OpenAIServingChatBatch": [
        "create_batch_chat_completion(request)"
    ],
    f"{_OPENAI}.completion.serving:OpenAIServingCompletion": [
        "create_completion(request)",
        *_HANDLER,
    ],
    f"{_OPENAI}.responses.serving:OpenAIServingResponses": [
        "create_responses(request)",
        "responses_full_generator()",
        "_generate_with_builtin_tools(request_id, engine_input, sampling_params)",
        *_HANDLER,
    ],
    f"{_OPENAI}.responses.utils": ["_construct_message_from_response_item(item, prev_msg)"],
    f"{_OPENAI}.responses.protocol:ResponsesRequest": ["_agent_message_to_user_message(item)"],
    f"{_OPENAI}.models.serving:OpenAIServingModels": [
        "show_available_models()",
        "engine_client",
        "lora_requests",
    ],
    "vllm.entrypoints.anthropic.serving:AnthropicServingMessages": [
        "messages_full_converter(generator)",
        "to_chat_completion_request(anthropic_request, merge_inline_system)",
        "_merge_inline_system",
    ],
    "vllm.entrypoints.launchers.app": ["register_api_routers(args, app)"],
    "vllm.entrypoints.serve.middleware.authenticate:AuthenticationMiddleware": [
        "__call__(scope, receive, send)",
        "verify_token(headers)",
    ],
}
