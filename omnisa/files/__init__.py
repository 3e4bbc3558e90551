"""Reading files in whatever dialect people save them, and writing without destroying any."""
