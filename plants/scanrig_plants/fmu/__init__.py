"""A co-simulation FMU as a plant."""

from scanrig_plants.fmu.plant import Fmu

__all__ = ["Fmu"]
