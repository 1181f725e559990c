"""The machinery that turns Python into vector code, through Numba and LLVM."""
