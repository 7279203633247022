"""The web console, under `/ui`: static files that use the native API."""
