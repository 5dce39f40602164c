"""Rare events, by multilevel splitting with forced moves. "Rare events" in docs/simulation.md gives the method."""
