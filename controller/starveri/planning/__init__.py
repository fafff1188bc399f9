"""A `Snapshot` and flows in; a `Plan` of path, relays and thresholds for each flow out."""
