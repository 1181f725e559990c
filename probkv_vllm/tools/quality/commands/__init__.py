"""The subcommands of `probkv` that measure quality."""
