"""Many runs of one model, solved on demand for the outputs."""
