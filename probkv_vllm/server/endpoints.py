"""The endpoint plugin."""


class Endpoints:
    name = "probkv"
