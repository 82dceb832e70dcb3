"""From a diagram to a program: its netlist, widths, loops, traces and Jacobians."""
