"""Links with a delay, bandwidth and loss in; veth pairs that behave so out."""
