"""A `Scenario` and a time in; a `Snapshot` of positions, links and risk satellites out."""
