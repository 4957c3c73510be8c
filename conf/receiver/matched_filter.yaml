name: matched_filter
