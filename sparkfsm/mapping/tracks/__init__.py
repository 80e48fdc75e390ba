"""Track generation (paper 4.1). A track goes through `matches`, `routing`, `union_find` and `ownership`."""
