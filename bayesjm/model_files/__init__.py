"""Analyses written as TOML files."""
