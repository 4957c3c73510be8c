"""What the config adds to the settings in a row: the names of files and models, which the objects do not keep."""

from torch import nn

from unfolded.cli.builders.link import LABELS
from unfolded.cli.builders.receivers import SHARED_KEYS, SHIPPED, UNTRAINED
from unfolded.cli.job import Config, checksums, group_option
from unfolded.evaluation.results.description import (
    CHECKSUM_DIGITS,
    Columns,
    describe_link,
    describe_receiver,
    flattened,
)
from unfolded.link import Simulator


def link_columns(config: Config, simulator: Simulator) -> Columns:
    """`config` has the waveform of this simulator."""
    return describe_link(simulator, config) | {"seed": config["seed"]}


def receiver_columns(config: Config, name: str, receiver: nn.Module, coded: bool) -> Columns:
    """`name` ends in @ and a checkpoint if the run has several of one receiver."""
    kind = name.partition("@")[0]
    keys = config["receiver"] if config["receiver"]["name"] == kind else group_option("receiver", kind)
    if "_target_" in keys:
        keys = keys | {key: config["receiver"][key] for key in SHARED_KEYS if config["receiver"].get(key) is not None}
    known = (*LABELS, "turbo") if "_target_" in keys else (*LABELS, *SHARED_KEYS)  # the receiver tells these itself
    columns = flattened("receiver", {key: value for key, value in keys.items() if key not in known})
    columns |= describe_receiver(name, receiver, coded)
    if source := vars(receiver)["weights_source"]:
        columns["weights"] = source
        if source not in (SHIPPED, UNTRAINED):
            columns["weights_sha256"] = checksums({"weights": source})["weights"][:CHECKSUM_DIGITS]
    return columns
