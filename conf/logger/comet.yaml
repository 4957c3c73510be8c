_target_: lightning.pytorch.loggers.CometLogger
