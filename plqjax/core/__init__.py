"""What every layer uses: input, precision, devices, control flow and compilation."""
