"""Formulas to design matrices, with smooth terms and their penalties."""
