"""The benchmark and the CUDA tests, in one text that can be sent in. `scripts/gpu-report` runs it."""

import importlib.util
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
JOBS = [sys.executable, str(ROOT / "scripts/gpu_jobs.py")]
MARK = "@report "
# In seconds from the start. With the search for a Python, all ends within eight minutes.
BENCHMARK_UNTIL, TESTS_UNTIL, GRACE = 200, 420, 15
KEYS = {"quick": False, "sionna": True, "torch_compile": False, "overwrite": False, "progress": False, "device": "auto"}
NEEDED, WANTED = ("torch", "numpy", "scipy"), ("triton", "pytest", "lightning", "safetensors", "matplotlib", "sionna")


class Report:
    """Written again after each line, so that an interruption loses nothing."""

    def __init__(self, path: Path) -> None:
        self.path, self.start = path, time.monotonic()
        self.sections: dict[str, list[str]] = {}
        self.failed: set[str] = set()

    def add(self, title: str, text: str, failed: bool = False) -> None:
        from unfolded.atomic import atomic_path

        text = text.replace(f"{Path.home()}/", "~/")
        print(text if title in self.sections else f"\n## {title}\n\n{text}", flush=True)
        self.sections.setdefault(title, []).append(text)
        self.failed |= {title} if failed else set()
        parts = (
            f"## {name}{': FAILED' * (name in self.failed)}\n\n" + "\n".join(lines) + "\n"
            for name, lines in self.sections.items()
        )
        with atomic_path(self.path) as scratch:
            scratch.write_text("\n".join(parts), "utf-8")

    def left(self, deadline: float) -> float:
        return deadline - (time.monotonic() - self.start)


def run(command: Sequence[object], seconds: float = 20, heed: Callable[[Any], None] = print) -> tuple[int | None, str]:
    """Its exit status, or None if its time ran out, and what it printed. Marked lines go to `heed` as they come."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"} | {"PYTHONPATH": path}
    options: dict[str, Any] = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.STDOUT,
        "text": True,
        "errors": "replace",
    }
    lines, late = [], threading.Event()
    with subprocess.Popen(list(map(str, command)), cwd=ROOT, env=environment, **options) as process:
        # Interrupted, pytest still says what passed and what failed.
        interrupt = threading.Timer(max(seconds, 0), lambda: (late.set(), process.send_signal(signal.SIGINT)))
        timers = interrupt, threading.Timer(max(seconds, 0) + GRACE, process.kill)
        try:
            for timer in timers:
                timer.start()
            for line in process.stdout or ():
                heed(json.loads(line[len(MARK) :])) if line.startswith(MARK) else lines.append(line)
            process.wait()
        finally:
            for timer in timers:
                timer.cancel()
            process.kill()
    return None if late.is_set() else process.returncode, "".join(line for line in lines if line.strip()).rstrip()


def has(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except ImportError:
        return False


def select_device(name: str) -> tuple[Any, str]:
    from unfolded.cli import device

    return device.select_device(name)


def machine() -> str:
    import unfolded

    lines = [f"unfolded {unfolded.__version__}, Python {platform.python_version()}, {platform.platform()}"]
    if has("torch"):
        import torch

        lines.append(f"torch {torch.__version__}, CUDA {torch.version.cuda}, built for {torch.cuda.get_arch_list()}")
    versions = {own.name.lower(): own.version for own in metadata.distributions() if own.name}
    lines.append(", ".join(f"{name} {versions.get(name, '')}".strip() for name in WANTED if has(name)))
    if absent := [name for name in WANTED if not has(name)]:
        lines.append(f"not installed, so what needs them is skipped: {', '.join(absent)}")
    if not any(map(shutil.which, (os.environ.get("CC", "gcc"), "clang"))):
        lines.append("no C compiler, which Triton needs: install gcc")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        lines.append("no Python.h, which Triton needs: install Python's headers, such as python3-dev")
    if shutil.which("git") and (commit := run(["git", "describe", "--always", "--dirty"]))[0] == 0:
        lines.append(f"commit {commit[1]}")
    if shutil.which("nvidia-smi"):
        lines.append(run(["nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv"])[1])
    return "\n".join(lines)


def benchmark(report: Report, keys: dict[str, Any], out: Path) -> None:
    """After a step that fails, a new process goes on with the next."""
    import torch

    from unfolded.evaluation.benchmark.timing import HEADING, Measurement, describe_hardware, format_row
    from unfolded.io.results import save_figure, write_table

    title, rows, hardware = "Benchmark", [], describe_hardware(torch.device(keys["device"]))
    progress: dict[str, Any] = {"steps": [], "step": -1}
    report.add(title, f"{hardware}\n{HEADING}")

    def heed(message: dict[str, Any]) -> None:
        if "row" in message:
            rows.append(Measurement(**message["row"]))
            report.add(title, format_row(rows[-1]), rows[-1].agrees is False)
            write_table(out / "benchmark.csv", [vars(row) | {"device": "cuda", "hardware": hardware} for row in rows])
        elif "line" in message:
            report.add(title, message["line"])
        else:
            progress.update(message)

    while True:
        first = progress["step"] + 1
        status, printed = run([*JOBS, "benchmark", first, json.dumps(keys)], report.left(BENCHMARK_UNTIL), heed)
        steps, step = progress["steps"], progress["step"]
        if status is None:
            report.add(title, f"not finished in time: {'; '.join(steps[max(step, first) :])}", failed=not rows)
        elif status:
            report.add(title, f"FAILED, with status {status}: {steps[step] if step >= first else 'the start'}", True)
        if printed and status is not None:
            report.add(title, printed)
        if not status or step < first:
            break
    if status == 0 and title not in report.failed and has("matplotlib") and rows and rows[-1].section == "scaling":
        from unfolded.evaluation.plots.charts import plot_benchmark

        save_figure(plot_benchmark(rows, hardware), out / "benchmark")


def tests(report: Report) -> None:
    if not has("pytest"):
        report.add("CUDA tests", "skipped, as pytest is not installed")
        return
    status, printed = run([*JOBS, "tests", ROOT], report.left(TESTS_UNTIL))
    summary = printed.rpartition("\n")[2]
    unfinished = status is None and " passed" in summary and "failed" not in summary and "error" not in summary
    report.add("CUDA tests", printed + "\nnot finished in time" * (status is None), status != 0 and not unfinished)


def parse(arguments: Sequence[str]) -> tuple[Path, dict[str, Any]]:
    folders, keys = [argument for argument in arguments if "=" not in argument] or ["gpu-report"], dict(KEYS)
    for key, _, value in (argument.partition("=") for argument in arguments if "=" in argument):
        if key not in KEYS or (key != "device" and value.lower() not in ("true", "false")):
            raise ValueError(
                f"{key}={value} is not understood: give device, or true or false for {', '.join(list(KEYS)[:4])}"
            )
        keys[key] = value if key == "device" else value.lower() == "true"
    if len(folders) > 1 or folders[0].startswith("-"):
        raise ValueError("usage: scripts/gpu-report [DIR] [keys of unfolded benchmark]")
    if Path(folders[0], "benchmark").exists() and not keys["overwrite"]:
        raise ValueError(f"{folders[0]} holds an earlier report: name another folder, or add overwrite=true")
    return Path(folders[0]), keys


def main(arguments: Sequence[str]) -> int:
    try:
        out, keys = parse(arguments)
        absent = [name for name in NEEDED if not has(name)]
        device, choice = (
            (None, f"{sys.executable} lacks {', '.join(absent)}") if absent else select_device(keys["device"])
        )
    except ValueError as error:
        print(error, file=sys.stderr)
        return 2
    report = Report(out / "report.txt")
    report.add("Machine", machine())
    if device is None or device.type != "cuda":
        report.add("GPU", f"{choice}\nThere is no GPU to use, so nothing was run: see docs/speed.md", failed=True)
    else:
        report.add("GPU", choice)
        benchmark(report, keys | {"device": str(device)}, out / "benchmark")
        tests(report)
    print(f"\nwrote {report.path}")
    return 1 if report.failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
