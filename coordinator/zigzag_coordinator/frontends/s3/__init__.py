"""The S3 API, at every path that the native API and the console leave free."""
