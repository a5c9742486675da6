"""Arguments, progress and messages. Modules here import the heavy libraries only inside `run`."""
