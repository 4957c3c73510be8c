_target_: lightning.pytorch.loggers.MLFlowLogger
