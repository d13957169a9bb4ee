"""How good a result is: references, scores, areas and the simulation study."""
