"""The update rules. Each is written once, against `Geometry`, and knows no manifold."""
