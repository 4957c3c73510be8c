"""`unfolded decode`."""

from pathlib import Path

from omegaconf import DictConfig

from unfolded.cli.builders.link import build_code, decoding_bytes, precision_of
from unfolded.cli.builders.receivers import build_receivers, tune
from unfolded.cli.builders.recording import describe_frame, input_paths, open_input, path_of
from unfolded.cli.job import check_memory, choose_device, claim_output, note, refuse_overwriting, resolved
from unfolded.decoding import decode
from unfolded.decoding.pipeline import CPU_BATCH
from unfolded.decoding.results import FORMATS, RESULTS, spare_input
from unfolded.errors import check_name

CUTTING = ("sync", "max_cfo", "period", "start")
CONVERSION = ("swap_iq", "resample", "input_rate", "offset_hz", "centre_hz")


def run(hydra_config: DictConfig) -> None:
    config = resolved(hydra_config)
    config["track_cfo"] |= config["sync"]
    check_name("format", config["format"], FORMATS)
    precision, device, out = precision_of(config), choose_device(config["device"]), Path(str(config["out"]))
    frame, name = describe_frame(config), config["receiver"]["name"] or "informed"
    code = build_code(config, frame)
    receiver = build_receivers(config, frame, [name], code=code)[name]
    link = f"{config['waveform']['name'].upper()}, {frame.constellation.name.upper()}"

    with open_input(config, frame) as recording:
        check_memory(decoding_bytes(frame, recording.rx, precision), device, "decode fewer antennas")
        tune(receiver, config["compiled"], recording.batch * (recording.length // frame.length), recording.rx, device)
        note("rx", recording.rx)
        spare_input(out, recording)
        # Claim the folder only after decoding, so that a fault late in the file deletes no earlier result.
        refuse_overwriting(config, RESULTS)
        result = decode(
            recording,
            frame,
            receiver,
            code=code,
            sequence=path_of(config, "sequence"),
            truth=path_of(config, "truth"),
            device=device,
            precision=precision,
            batch_values=CPU_BATCH if device.type == "cpu" else None,
            scratch=out,
            title=f"{input_paths(config)[0].name}: {link}, {name}",
            **{key: config[key] for key in (*CUTTING, *CONVERSION, "progress")},
        )
    path = result.save(claim_output(config, RESULTS), config["format"], overwrite=True)
    if len(result.trusted):
        print(result)
    print(f"wrote {path} and the report beside it")
