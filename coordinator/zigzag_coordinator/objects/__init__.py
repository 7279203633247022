"""The read and write paths, behind the one object service that every front end calls."""
