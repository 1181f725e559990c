import pytest

# Their asserts deserve pytest's explanations too.
pytest.register_assert_rewrite("tests.server.calls")
