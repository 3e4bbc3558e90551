"""From where runs end up to numbers. Each file here holds one family of outputs."""
