"""An ODE whose parameters walk: its steps are integrated out, drawn, or sampled."""
