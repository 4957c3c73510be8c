name: umi
_target_: unfolded.link.clustered.UMi
cutoff_ns: 10000  # later paths are left out
