"""The general figures, drawn from plain xarray objects. `bamcafe_ext.plots` makes them public."""
