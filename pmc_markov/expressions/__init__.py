"""The language in which users write rates: its parser, its derivatives and its generated code."""
