"""Where nodes live: Docker containers, or plain network namespaces."""
