"""What is optimised: schedules u(t) and policies u(t, x)."""
