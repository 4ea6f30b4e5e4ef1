# One value per time step. trainer.interpolation says how it is read between steps.
{}
