"""The subcommands of `probkv`. These files are what they share."""
