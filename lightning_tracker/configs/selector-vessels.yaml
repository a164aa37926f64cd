# A new selector for vessels. The recipes end with this, and with retinas.
extends: selector
name: selector-vessels
weights: vessel
data:
  init_args:
    structures:
      - class_path: lightning_tracker.simulation.Vessel
        init_args: {size: 288}
      - class_path: lightning_tracker.simulation.Capillaries
        init_args: {size: 288, meshes: 0.4}
      - class_path: lightning_tracker.simulation.Vessel
        init_args: {size: 112, depth: 72, anisotropy: [1.3, 8], radius: [2.5, 26]}
      - class_path: lightning_tracker.simulation.Capillaries
        init_args: {size: 112, depth: 72, anisotropy: [1.3, 8], radius: [0.9, 5.5], meshes: 0.55}
    scenes: [80, 140, 40, 80]
    views: 4
    textures: 120
    real_share: 0.3
    batches: 1000
