"""Background work that keeps the data safe. Each job runs on the one coordinator that holds its lease."""
