"""Tests that decide a run before it has arrived. `shortcuts = false` turns them all off."""

BACKOFF = 3  # after a trial has failed, the next waits for segments this many times as long
