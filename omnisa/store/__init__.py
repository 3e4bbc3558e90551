"""A study's runs, and what describes them, in memory and on disk."""
