"""How `AdaptiveGrowth` decides: a window measures the steps, and the rule judges them."""
