"""Work in chunks, on all the cores or on a cluster."""
