"""The solver of bioenergetic food webs: one run at a time, vectorised across its species."""
