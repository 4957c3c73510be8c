"""`unfolded cost`."""

from omegaconf import DictConfig
from tqdm import tqdm

from unfolded.atomic import atomic_path
from unfolded.cli.builders.link import frame_bytes, level_key
from unfolded.cli.job import as_list, check_memory, choose_device, claim_output, request, resolved
from unfolded.cli.table import aligned
from unfolded.cli.verbs.evaluate import build_links
from unfolded.errors import UnfoldedError
from unfolded.evaluation.benchmark import describe_hardware
from unfolded.evaluation.cost.measuring import check_sizes, receiver_costs
from unfolded.evaluation.cost.table import caption, cells, latex, make_row
from unfolded.evaluation.monte_carlo import checked_levels
from unfolded.evaluation.results.description import levels
from unfolded.io.results import write_table

RESULTS = ("cost.csv", "cost.tex")


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    device, level = choose_device(config["device"]), level_key(config)
    sizes = {key: config[key] for key in ("frames", "seed", "batch")}
    check_sizes(**sizes)
    for key in () if config["latency"] else ("batch", "compiled"):
        if config[key] != request().defaults[key]:
            raise UnfoldedError(f"{key} only changes the latency: leave it out, or set latency=true")
    config[level] = checked_levels(level, as_list(config[level]))
    links = build_links(config, device)
    frames = config["frames"] + config["batch"] * config["latency"]
    check_memory(frames * max(frame_bytes(link.simulator) for link in links), device, "lower frames or batch")
    out = claim_output(config, RESULTS)

    rows, machine = [], {"device": device.type, "hardware": describe_hardware(device)}
    work = [(link, value, name) for link in links for value in config[level] for name in link.receivers]
    for link, value, name in tqdm(work, "measuring", unit=" rows", leave=False, disable=not config["progress"]):
        simulator, point = link.simulator.to(device), levels(link.simulator, level, value)
        receiver = link.receivers[name].to(device, simulator.anchor.dtype)
        cost = receiver_costs(simulator, {name: receiver}, point["snr_db"], **sizes, latency=config["latency"])[name]
        own = link.receiver_columns[name] | {"compiled": getattr(receiver, "compiled", False)}
        rows.append(make_row(point | sizes | link.columns | machine, own, cost))
    table, source = (out / name for name in RESULTS)
    write_table(table, rows)
    with atomic_path(source) as scratch:
        scratch.write_text(latex(rows), encoding="utf-8")
    print(aligned(cells(rows)), caption(rows), f"wrote {table} and {source}", sep="\n")
