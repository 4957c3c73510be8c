"""The CUDA tests and the benchmark, in one text that can be sent in. `scripts/gpu-report` runs it."""

import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path

import torch

from unfolded.atomic import atomic_path
from unfolded.cli.device import select_device

ROOT = Path(__file__).resolve().parent.parent


def run(command: Sequence[object], folder: Path | None = None) -> tuple[bool, str]:
    """Whether it succeeded, and all that it printed."""
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, check=False)
    return not done.returncode, (done.stdout + done.stderr).strip()


def machine() -> str:
    lines = [f"unfolded {metadata.version('unfolded')}, Python {platform.python_version()}, {platform.platform()}"]
    lines.append(f"torch {torch.__version__}, CUDA {torch.version.cuda}, built for {torch.cuda.get_arch_list()}")
    if shutil.which("git") and (commit := run(["git", "describe", "--always", "--dirty"], ROOT))[0]:
        lines.append(f"commit {commit[1]}")
    if shutil.which("nvidia-smi"):
        lines.append(run(["nvidia-smi", "--query-gpu=name,driver_version,memory.total", "--format=csv"])[1])
    return "\n".join(lines)


def sections(out: Path, keys: Sequence[str]) -> Iterator[tuple[str, bool, str]]:
    """The title, the success and the text of each. One that fails does not stop the next."""
    yield "Machine", True, machine()
    device, choice = select_device("auto")
    if device.type != "cuda":
        yield "GPU", False, f"{choice}\nPyTorch has no GPU to use, so nothing was run: see docs/gpu.md"
        return
    yield "GPU", True, choice
    tests = ["pytest", "-m", "cuda", "-q", "--tb=short", "-p", "no:cacheprovider"]
    yield "CUDA tests", *run([sys.executable, "-m", *tests], ROOT)
    benchmark = ["unfolded", "benchmark", "device=cuda", "progress=false", f"out='{out / 'benchmark'}'"]
    yield "Benchmark", *run([sys.executable, "-m", *benchmark, *keys])


def main(arguments: Sequence[str]) -> int:
    keys = [argument for argument in arguments if "=" in argument]
    folders = [argument for argument in arguments if "=" not in argument] or ["gpu-report"]
    out = Path(folders[0])
    if len(folders) > 1 or folders[0].startswith("-"):
        print("usage: scripts/gpu-report [DIR] [keys of unfolded benchmark]", file=sys.stderr)
        return 2
    if (out / "benchmark").exists() and "overwrite=true" not in keys:
        print(f"{out} holds an earlier report: name another folder, or add overwrite=true", file=sys.stderr)
        return 2
    texts, failures = [], 0
    for title, passed, text in sections(out, keys):
        texts.append(f"## {title}{'' if passed else ': FAILED'}\n\n{text}\n".replace(f"{Path.home()}/", "~/"))
        failures += not passed
        print(texts[-1], flush=True)
        with atomic_path(out / "report.txt") as scratch:  # after each, so that an interruption loses little
            scratch.write_text("\n".join(texts), "utf-8")
    print(f"wrote {out / 'report.txt'}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
