"""One unit for each way to solve the lifted problem, behind `interface.Engine`."""
