"""How often a run with no options is right, on real sets and on changed copies of them."""
