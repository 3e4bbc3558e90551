"""Parallel work through joblib: on threads, forks, loky, Dask or the user's own backend."""
