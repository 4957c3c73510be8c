"""From files and typed keys to a job's config, and from a job to its saved config. Nothing here imports torch."""
