"""Configs, commands, progress and plots."""
