"""This machine: its files, memory and cores, the cache, the terminal, signals, and native code that may crash."""
