"""The TOML configuration: from bytes to tables, to a checked schema, to a model and a forecaster's arguments."""
