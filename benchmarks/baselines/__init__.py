"""The joint model as a careful user would write it without bayesjm. Nothing here imports the package."""
