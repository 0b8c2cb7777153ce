"""`make bench`: per-kernel timings, peers and growth. docs/performance.md explains the figures."""
