"""`unfolded export`."""

from omegaconf import DictConfig

from unfolded.cli.builders.link import build_code, build_frame, precision_of
from unfolded.cli.builders.receivers import build_receivers
from unfolded.cli.job import claim_output, note, refuse_overwriting, resolved
from unfolded.errors import UnfoldedError
from unfolded.exporting.files import RESULTS, convert
from unfolded.exporting.program import NO_DECODER


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    precision = precision_of(config)
    if config["device"] not in ("auto", "cpu"):
        raise UnfoldedError("the files are made on the CPU, and moved once they are loaded: leave device out")
    note("device", "cpu")
    if config["receiver"].get("turbo"):  # checked first, or the error would ask for code=ldpc
        raise UnfoldedError(NO_DECODER)
    frame, name = build_frame(config), config["receiver"]["name"] or "unfolded_net"
    receiver = build_receivers(config, frame, [name], code=build_code(config, frame))[name]
    refuse_overwriting(config, RESULTS)
    exported = convert(receiver, config["rx"], config["domain"], precision)
    paths = exported.save(claim_output(config, RESULTS, spared=RESULTS))
    print("wrote", " and ".join(map(str, paths)))
    print(f"{name} takes [batch, {', '.join(map(str, exported.shape))}] and gives LLRs [batch, {frame.bits}]")
