"""The posterior of a hidden process, and the samplers that suit a particle filter."""
