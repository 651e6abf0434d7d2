"""The `wakeflow` command: one module per subcommand."""
