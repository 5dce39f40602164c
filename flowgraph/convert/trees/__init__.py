"""Fault trees in the formats of Open-PSA and Galileo, as parts on the standard blocks and a group for each gate."""
