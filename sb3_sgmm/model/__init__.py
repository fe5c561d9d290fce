"""The mathematics: observations, their scaling, the mixture, its manifold and its optimiser."""
