"""Ways to decide a run before it has arrived. `shortcuts = false` turns them all off."""
