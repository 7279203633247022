"""Other object stores, installed from packages and run on 127.0.0.1, to be measured beside ours."""
