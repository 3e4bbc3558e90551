"""The outputs: numbers computed from each run. Each file here holds one family of them."""
