"""The Trainer, its step rules and callbacks, and what a fit returns."""
