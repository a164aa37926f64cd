# Vessels in stacks, from the simulator alone.
extends: neuron3d
name: vessel3d
model:
  init_args:
    agent:
      init_args: {loops: true, evidence_factor: 0.3}
data:
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Mixture
      init_args:
        structures:
          - class_path: lightning_tracker.simulation.Vessel
            init_args: {size: 112, depth: 72, anisotropy: [1.3, 8], radius: [2.5, 26]}
          - class_path: lightning_tracker.simulation.Capillaries
            init_args: {size: 112, depth: 72, anisotropy: [1.3, 8], radius: [0.9, 5.5], meshes: 0.55}
          - class_path: lightning_tracker.simulation.Vessel # as the survey's coarser levels see the widest
            init_args: {size: 112, depth: 14, anisotropy: [1.4, 3], radius: [2.5, 10]}
        shares: [2, 4, 1.5]
    scenes: 144
trainer:
  max_epochs: 13
