model_list:
  # probkv/MODEL and probkv/MODEL:preset reach the server without the prefix.
  - model_name: probkv/*
    litellm_params:
      model: hosted_vllm/*
      api_base: os.environ/PROBKV_URL
      api_key: os.environ/VLLM_API_KEY

litellm_settings:
  callbacks: [probkv_fields.forwarder]

general_settings:
  master_key: os.environ/LITELLM_MASTER_KEY
