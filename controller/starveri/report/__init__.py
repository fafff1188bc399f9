"""Results in; maps, charts and pages out."""
