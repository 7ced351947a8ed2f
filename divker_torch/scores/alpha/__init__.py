"""Schedules and gains, given or fitted."""
