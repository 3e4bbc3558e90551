"""The sentences of the report and of the terminal."""
