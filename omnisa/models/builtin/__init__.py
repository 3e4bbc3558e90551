"""The models of the four papers. Each file here is registered under its own name."""
