"""Moving runs through time. Nothing here judges where they end up."""
