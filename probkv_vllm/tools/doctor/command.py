"""`probkv doctor`: prove the kernels on the device at hand.

Torch, Triton and vLLM are imported on use, since `probkv --help` should not wait for them.
"""

import argparse
import platform
from importlib.metadata import PackageNotFoundError, version

PACKAGES = ("probkv-vllm", "vllm", "torch", "triton", "numba")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--interpret",
        action="store_true",
        help="check the GPU kernels on the CPU, in Triton's interpreter",
    )
    mode.add_argument(
        "--compile",
        nargs="*",
        metavar="TARGET",
        help="only compile the GPU kernels, which needs no GPU, and print the registers and "
        "shared memory that they use (default: sm_80 sm_90 sm_100 gfx942)",
    )
    parser.add_argument(
        "--quick", action="store_true", help="try one shape and type, and time nothing"
    )


def run(args: argparse.Namespace) -> int:
    """0 if all is well, 1 if a check failed, and 2 for a bad argument."""
    print(f"Versions  python {platform.python_version()}, {', '.join(map(_version, PACKAGES))}")
    if args.compile is not None:
        from probkv_vllm.tools.doctor.compiling import print_resources

        return print_resources(args.compile, args.quick)

    from probkv_vllm.tools.doctor.examination import examine

    return examine(args.interpret, args.quick)


def _version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"
