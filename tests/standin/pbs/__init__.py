"""TORQUE and PBS Pro: a module per command."""
