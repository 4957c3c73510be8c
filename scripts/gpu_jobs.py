"""What `gpu_report.py` runs in processes of their own, as a fault on a GPU can spoil all later work in its process."""

import dataclasses
import importlib.util
import json
import os
import sys
from pathlib import Path
from typing import Any

MARK = "@report "  # leads the lines that are meant for the report's process


def tell(**message: Any) -> None:
    print(f"\n{MARK}{json.dumps(message)}", flush=True)


def lacking(error: BaseException | None) -> str | None:
    """The package that this machine does not have, if that is what the error is about."""
    package = (error.name or "").partition(".")[0] if isinstance(error, ModuleNotFoundError) else ""
    try:
        return package if package and importlib.util.find_spec(package) is None else None
    except ImportError:
        return package


def benchmark(first: int, keys: dict[str, Any]) -> int:
    """The steps from this one on. The first that fails ends the process."""
    import torch

    from unfolded.evaluation.benchmark import FULL, QUICK, has_sionna, suite
    from unfolded.evaluation.benchmark.timing import Bench

    bench = Bench(torch.device(keys["device"]), QUICK if keys["quick"] else FULL)
    steps = suite.steps(bench, keys["sionna"] and has_sionna(), keys["torch_compile"])
    tell(steps=list(steps))
    for index, (name, step) in list(enumerate(steps.items()))[first:]:
        tell(step=index)
        try:
            for row in suite.run_step(step):
                tell(row=dataclasses.asdict(row))
        except ModuleNotFoundError as error:
            if not lacking(error):
                raise
            tell(line=f"skipped, as {lacking(error)} is not installed: {name}")
    return 0


def tests(root: Path) -> int:
    """Only the files with such tests are read, as others need Hydra and more."""
    import pytest

    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"  # the tests need none, and a machine's own may be broken

    class SkipWhatIsLacking:
        @pytest.hookimpl(wrapper=True)
        def pytest_runtest_call(self) -> Any:
            try:
                return (yield)
            except ModuleNotFoundError as error:
                if lacking(error):
                    pytest.skip(f"{lacking(error)} is not installed")
                raise

    files = [str(path) for path in sorted(root.glob("tests/**/test_*.py")) if "mark.cuda" in path.read_text("utf-8")]
    options = ["-m", "cuda", "-q", "-rs", "--tb=short", "-p", "no:cacheprovider", "--continue-on-collection-errors"]
    return pytest.main([*options, *files], plugins=[SkipWhatIsLacking()])


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    sys.exit(tests(Path(arguments[0])) if job == "tests" else benchmark(int(arguments[0]), json.loads(arguments[1])))
