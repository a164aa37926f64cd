"""Simulated micrographs with exact centrelines. Subclass `Structure` to add a kind of fibre."""

from lightning_tracker.simulation import clutter
from lightning_tracker.simulation.angiograms import angiogram
from lightning_tracker.simulation.arterioles import Arterioles
from lightning_tracker.simulation.axon import Axon
from lightning_tracker.simulation.canvas import Canvas
from lightning_tracker.simulation.capillaries import Capillaries
from lightning_tracker.simulation.cords import Cords
from lightning_tracker.simulation.curves import log_uniform, random_curve, random_direction, smooth_noise, veer
from lightning_tracker.simulation.dense_axons import DenseAxons
from lightning_tracker.simulation.faults import Faults
from lightning_tracker.simulation.imaging import add_noise, compress
from lightning_tracker.simulation.mixture import Mixture
from lightning_tracker.simulation.neuron import Neuron
from lightning_tracker.simulation.neuropil import Neuropil
from lightning_tracker.simulation.reconstructions import Reconstructions
from lightning_tracker.simulation.scene import Fibre, Scene, Soma
from lightning_tracker.simulation.structure import Structure
from lightning_tracker.simulation.transmitted import Stained, Unstained
from lightning_tracker.simulation.vessel import Vessel

__all__ = [
    "Arterioles",
    "Axon",
    "Canvas",
    "Capillaries",
    "Cords",
    "DenseAxons",
    "Faults",
    "Fibre",
    "Mixture",
    "Neuron",
    "Neuropil",
    "Reconstructions",
    "Scene",
    "Soma",
    "Stained",
    "Structure",
    "Unstained",
    "Vessel",
    "add_noise",
    "angiogram",
    "clutter",
    "compress",
    "log_uniform",
    "random_curve",
    "random_direction",
    "smooth_noise",
    "veer",
]
