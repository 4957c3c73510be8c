"""`unfolded benchmark`."""

import dataclasses

from omegaconf import DictConfig
from tqdm import tqdm

from unfolded.cli.job import choose_device, claim_output, resolved
from unfolded.errors import UnfoldedError
from unfolded.evaluation.benchmark import FULL, QUICK, Measurement, describe_hardware, has_sionna, measure
from unfolded.evaluation.benchmark.timing import AXES, HEADING, format_row, growth
from unfolded.evaluation.plots.charts import plot_benchmark
from unfolded.io.results import save_figure, write_table


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    device = choose_device(config["device"])
    out = claim_output(config, ["benchmark.csv", "benchmark.png", "benchmark.pdf"])
    hardware = describe_hardware(device)
    print(hardware)
    sionna = config["sionna"] and has_sionna()
    if config["sionna"] and not sionna:
        print("Sionna 2 is not installed, so its rows are skipped: pip install sionna-no-rt")

    measurements = measure(device, QUICK if config["quick"] else FULL, sionna, config["torch_compile"])
    rows = list(tqdm(measurements, "measuring", unit=" rows", leave=False, disable=not config["progress"]))
    table = out / "benchmark.csv"
    write_table(table, [dataclasses.asdict(row) | {"device": device.type, "hardware": hardware} for row in rows])
    save_figure(plot_benchmark(rows, hardware), out / "benchmark")
    print(_format(rows))
    print(f"wrote {table} and the plot beside it")
    for row in rows:
        if row.agrees is False:
            raise UnfoldedError(f"'{row.work}' disagrees with its reference ({row.check}): do not rely on that row")


def _format(rows: list[Measurement]) -> str:
    lines = [HEADING]
    for section in ("comparison", "compile", "latency"):
        lines += [format_row(row) for row in rows if row.section == section]
    for axis in AXES:
        points = [row for row in rows if (row.section, row.work) == ("scaling", axis)]
        lines.append(f"from {points[0].size} to {points[-1].size} {axis}, time grows as the power {growth(points):.2f}")
    return "\n".join(lines)
