"""From a study file to the problems that it asks for, checked before any work."""
