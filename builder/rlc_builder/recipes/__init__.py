"""A folder for each recipe, and beside them what the fitted ones share."""
