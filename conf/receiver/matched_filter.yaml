# The matched-filter bound.
name: matched_filter
