"""The steps that turn a triangulated model into the final one. `passes` lists them."""
