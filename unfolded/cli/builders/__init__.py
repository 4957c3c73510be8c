"""From a job's config to the package's objects."""
