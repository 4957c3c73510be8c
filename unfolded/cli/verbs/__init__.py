"""One module for each verb, whose `run` takes the job's config."""
