"""The functions that `import fastbms` offers."""
