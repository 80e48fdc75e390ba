"""This machine: its memory and cores, the cache, the terminal, and native code that may crash."""
