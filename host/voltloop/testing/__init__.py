"""The pytest plugin: fixtures that put boards in the loop. See docs/testing.md."""
