"""The language of rates: its whitelist, its derivatives, and the modules written from it."""
