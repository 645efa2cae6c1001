"""The equipment from which `[plant.parts]` builds a plant. Flows are in L/min, pressures in bar."""
