"""`difffilter check`: whether the back ends give the right numbers on this machine."""

import platform
import time
import warnings
from typing import TYPE_CHECKING, Annotated

import typer

from difffilter import InputError, __version__

if TYPE_CHECKING:
    import torch

    from tuning.cli.check_models import Case

_TIMED_STEPS = 200


def check(
    device: Annotated[str, typer.Option(metavar="cpu|cuda", help="Where to run the filters.")] = "cpu",
) -> None:
    """Test the back ends on this machine against plain torch."""
    from importlib import metadata

    from difffilter._lab import machine_report
    from tuning.cli.check_models import cases

    where = _device(device)
    versions = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("torch", "numpy", "scipy", "llvmlite")
    )
    print(f"difffilter {__version__}, Python {platform.python_version()}, {versions}")
    print(f"System: {platform.platform()}")
    lines, can_fuse = machine_report(where)
    print("\n".join(lines), end="\n\nValues and gradients against eager:\n", flush=True)

    backends, failures = ["fused", "torch"] if can_fuse else ["torch"], []
    for name, (flt, y) in cases().items():
        problems = {backend: _problem((flt.to(where), y.to(where)), backend) for backend in backends}
        verdicts = (f"{backend} {'FAILS' if problem else 'agrees'}" for backend, problem in problems.items())
        print(f"  {name:30}{'   '.join(verdicts)}", flush=True)
        failures += [f"{name}, {backend}: {problem}" for backend, problem in problems.items() if problem]
    if not can_fuse:
        failures.append(f"The fused back end does not run on {where}.")
    if failures:
        print("\n" + "\n".join(failures))
        raise typer.Exit(1)
    if where.type == "cuda":
        _print_speeds(where)
    print("\nAll back ends agree.")


def _device(name: str) -> "torch.device":
    import torch

    kind, _, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or not (name == "cuda" or index.isdecimal())):
        raise InputError(f"--device is {name!r}; expected cpu, cuda, or a numbered one such as cuda:1.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"--device {name}: torch sees {torch.cuda.device_count()} CUDA devices here.")
    return torch.device(name)


def _problem(case: "Case", backend: str) -> str:
    import difffilter as df

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", df.DifffilterWarning)
        try:
            report = df.check(*case, backend=backend)
        except Exception as error:  # whatever goes wrong is the finding, and the other filters still run
            return f"{type(error).__name__}: {error}"
    return "" if report and report.backend == backend else str(report)


def _print_speeds(gpu: "torch.device") -> None:
    import torch

    from tuning.cli.check_models import pendulum

    print("\nLog-likelihood and gradient of a two-state EKF, in ns a run-step:")
    trials = [("fused", gpu, 1024), ("fused", gpu, 32768), ("torch", gpu, 1024), ("fused", "cpu", 1024)]
    for backend, device, runs in trials:
        flt = pendulum().to(str(device))
        y = 0.5 + 0.2 * torch.randn(runs, _TIMED_STEPS, 2, dtype=torch.float64, device=str(device))
        for _ in range(2):  # the first call compiles
            torch.cuda.synchronize(gpu)
            began = time.perf_counter()
            flt(y, backend=backend).log_likelihood.sum().backward()
            torch.cuda.synchronize(gpu)
        nanoseconds = (time.perf_counter() - began) * 1e9 / (runs * _TIMED_STEPS)
        print(f"  {backend} on {device}, {runs} runs: {nanoseconds:.1f}")
