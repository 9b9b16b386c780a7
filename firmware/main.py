"""Starts the Volt/VAR controller at power-up. Ctrl-C stops it at zero vars."""

from voltnode import app, hw

app.run(hw.open_board())
