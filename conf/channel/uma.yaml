name: uma
_target_: unfolded.link.clustered.UMa
cutoff_ns: 10000  # later paths are left out
