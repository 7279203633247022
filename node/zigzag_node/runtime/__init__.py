"""What the node and the coordinator both need to run as services: settings, logs, loops and the HTTP server."""
