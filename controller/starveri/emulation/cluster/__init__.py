"""Several machines as one `Host`: its calls in; each worker's share of them out, over TLS."""
