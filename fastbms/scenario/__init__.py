"""Typed settings, TOML loading and the built-in scenarios."""
