"""What a coordinator knows of the cluster right now: who is up, where to write, and what it is itself doing."""
